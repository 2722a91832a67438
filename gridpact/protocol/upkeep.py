"""What is said to keep a site running: each node's status, and the changes that the site's authority signs for it.

The PCC holds and relays a change, but has no part in its signature, and cannot read the settings in it.
"""

from typing import Annotated, Literal

from pydantic import Field, ValidationError, computed_field

from gridpact.errors import PeerError
from gridpact.protocol.bodies import Body, Data, Time, Whole
from gridpact.protocol.signing import Identity, is_signed

Digest = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
Text = Annotated[str, Field(max_length=300)]
Stage = Literal["", "fetching", "waiting", "trying"]
Program = Literal["pcc_node", "der_node", "load_node", "broker"]

# In base64, and signed, this stays far below the largest payload.
CHUNK_BYTES = 192 * 1024
# Among a node's troubles, this one says why it takes no change. No device has such a name.
CANNOT_UPDATE = "its bundle"
_PURPOSE = b"gridpact-change-1 "


class Parcel(Data):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.+!-]{0,200}$")]
    digest: Digest
    size: Annotated[int, Field(gt=0, le=2**30)]


class Change(Data):
    """All that one node is to run. It takes the place of any with a lower number."""

    site: str
    node: str
    number: Whole
    program: Program
    settings: Parcel  # sealed to the node's own key
    software: Digest  # of gridpact and its requirements
    wheels: list[Parcel]  # for a node that runs other software
    requirements: str = ""  # a digest of those that the wheels take to be installed, if they bring none

    @property
    def parcels(self) -> list[Parcel]:
        return [self.settings, *self.wheels]


class SignedChange(Data):
    change: str
    signature: str

    @classmethod
    def of(cls, change: Change, authority: Identity) -> "SignedChange":
        text = change.model_dump_json()
        return cls(change=text, signature=authority.sign(_PURPOSE + text.encode()))

    def verified(self, authority_key: str, site: str) -> Change:
        if not is_signed(_PURPOSE + self.change.encode(), self.signature, authority_key):
            raise PeerError("wrongly signed", "the site's authority did not sign this change")
        try:
            change = Change.model_validate_json(self.change)
        except ValidationError:
            raise PeerError("malformed") from None
        if change.site != site:
            raise PeerError("misaddressed")
        return change


class Status(Body):
    """From a node: every few minutes, and when it changes."""

    kind: Literal["status"] = "status"
    time: float = 0  # by its device's own clock; it comes back in the answer
    version: Text
    platform: Text  # its Python and its processor
    number: Time  # of its settings, which is when they were provisioned
    software: Text
    requirements: Text  # a digest of those that it was installed with
    stage: Stage = ""  # of a change that is on its way
    failed: Whole = 0  # the number of the last change that it undid
    failure: Text = ""
    takes_upgrades: bool = True
    free_bytes: Whole = 0
    troubles: Annotated[dict[Text, Text], Field(max_length=12)] = {}  # by device; empty where one is well


class Update(Body):
    """The PCC's answer to a status or, with no `time`, a request for one. From `site.admin`, a change to hold."""

    kind: Literal["update"] = "update"
    time: float | None = None
    change: SignedChange | None = None
    left_out: Text = ""  # why, if it was left out of the last market


class Fetch(Body):
    kind: Literal["fetch"] = "fetch"
    digest: Digest
    offset: Whole


class Chunk(Body):
    kind: Literal["chunk"] = "chunk"
    digest: Digest
    offset: Whole
    data: str  # in base64


class Survey(Body):
    kind: Literal["survey"] = "survey"
    asks_nodes: bool = False  # for a fresh status


class NodeView(Data):
    status: Status | None = None  # None if it has never sent one, as a node of release 0.1.0 does not
    heard_at: float = 0
    clock_offset_s: float = 0
    is_online: bool = False
    left_out: str = ""
    held: Whole = 0  # the number of the change that the PCC has for it

    @computed_field  # type: ignore[prop-decorator]
    @property
    def notes(self) -> list[str]:
        """What a person should know of it."""
        notes = [*([] if self.is_online else ["offline"]), *([f"left out: {self.left_out}"] if self.left_out else [])]
        if not (status := self.status):
            return [*notes, "needs one last install" if self.is_online else "has never reported"]
        notes += [f"{device}: {trouble}" for device, trouble in status.troubles.items() if trouble]
        if status.failed:
            notes.append(f"has undone a change, because {status.failure}")
        elif self.held > status.number or status.stage:
            notes.append("a change is on its way")
        return notes if status.takes_upgrades else [*notes, "takes no upgrades"]


class Surveyed(Body):
    kind: Literal["surveyed"] = "surveyed"
    time: float
    nodes: dict[str, NodeView] = {}
    refusal: Text = ""


Upkeep = Status | Update | Fetch | Chunk | Survey | Surveyed
