"""Topics, and the signed JSON that travels on them.

A payload is `{"signature":"…","message":{…}}`, byte for byte in that layout. The signature covers the
message's exact bytes, so it is checked before anything is parsed and no canonical form is needed.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, ValidationError

from gridpact.errors import PeerError
from gridpact.mqtt.packet import Packet
from gridpact.protocol.messages import Data, Message
from gridpact.protocol.signing import Identity, is_signed
from gridpact.site import PCC

EVERYONE = "*"
MAX_PAYLOAD_BYTES = 2**20

_HEAD = b'{"signature":"'
_MIDDLE = b'","message":'
_SIGNATURE_LENGTH = 88  # 64 bytes in base64
_SIGNATURE_END = len(_HEAD) + _SIGNATURE_LENGTH
_MESSAGE_START = _SIGNATURE_END + len(_MIDDLE)
_UNSIGNED_HEAD = _HEAD + _MIDDLE


class Envelope(Data):
    version: Literal[1] = 1
    site: str
    sender: str
    to: str
    body: Annotated[Message, Field(discriminator="kind")]


@dataclass(slots=True)
class LocalMessage:
    """A message of `gridpact simulate`, which is handed over as it is, with no signature."""

    sender: str
    to: str
    body: Message
    payload: bytes  # empty but for an offer, which replay needs from the ledger


def root(site: str) -> str:
    return f"gridpact/v1/{site}"


def topic(site: str, sender: str, to: str, kind: str) -> str:
    if sender != PCC:
        return f"{root(site)}/from/{sender}/{kind}"
    return f"{root(site)}/all/{kind}" if to == EVERYONE else f"{root(site)}/to/{to}/{kind}"


def sender_of(topic: str) -> str:
    levels = topic.split("/", 5)
    return levels[4] if len(levels) > 4 and levels[3] == "from" else PCC


def seal(identity: Identity, to: str, body: Message) -> Packet:
    envelope = Envelope(site=identity.site, sender=identity.name, to=to, body=body)
    message = envelope.model_dump_json().encode()
    payload = b"".join([_HEAD, identity.sign(message).encode(), _MIDDLE, message, b"}"])
    return Packet(topic(identity.site, identity.name, to, body.kind), payload)


def hand_over(identity: Identity, to: str, body: Message) -> LocalMessage:
    if body.kind != "offer":
        return LocalMessage(identity.name, to, body, b"")
    envelope = Envelope(site=identity.site, sender=identity.name, to=to, body=body)
    return LocalMessage(identity.name, to, body, _UNSIGNED_HEAD + envelope.model_dump_json().encode() + b"}")


def unseal(payload: bytes, *, site: str, sender: str, key: str, to: str) -> Message:
    """Return the body if `sender` signed it for this site and receiver."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PeerError("oversized")
    if not (payload.startswith(_HEAD) and payload[_SIGNATURE_END:_MESSAGE_START] == _MIDDLE):
        raise PeerError("malformed")
    signature, message = payload[len(_HEAD) : _SIGNATURE_END], payload[_MESSAGE_START:-1]
    if not (payload.endswith(b"}") and is_signed(message, signature, key)):
        raise PeerError("wrongly signed")

    envelope = peek(payload)
    if (envelope.site, envelope.sender) != (site, sender) or envelope.to not in (to, EVERYONE):
        raise PeerError("misaddressed")
    return envelope.body


def peek(payload: bytes) -> Envelope:
    """Parse a payload without checking who signed it."""
    start = len(_UNSIGNED_HEAD) if payload.startswith(_UNSIGNED_HEAD) else _MESSAGE_START
    try:
        return Envelope.model_validate_json(payload[start:-1])
    except ValidationError as error:
        raise PeerError("malformed", error.errors()[0]["type"]) from None
