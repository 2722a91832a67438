"""Ed25519 signatures, in base64, and the text that a party signs to agree to a contract.

libsodium does the arithmetic, in about half of OpenSSL's time. Every message of every round is signed.
"""

from base64 import b64decode, b64encode
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Protocol

from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

from gridpact.market.contracts import Contract


class PrivateKey(Protocol):
    """A `Seed`, or an Ed25519 key of the package cryptography, which would cost a home's node 9 MB."""

    def private_bytes_raw(self) -> bytes: ...


@dataclass(frozen=True)
class Seed:
    raw: bytes = field(repr=False)

    def private_bytes_raw(self) -> bytes:
        return self.raw


@dataclass(frozen=True)
class Identity:
    site: str
    name: str
    private_key: PrivateKey = field(repr=False)

    @cached_property
    def key(self) -> str:
        return b64encode(bytes(self._signer.verify_key)).decode()

    def sign(self, text: bytes) -> str:
        return b64encode(self._signer.sign(text).signature).decode()

    def accepts(self, text: bytes, signature: str, key: str) -> bool:
        return is_signed(text, signature, key)

    @cached_property
    def _signer(self) -> SigningKey:
        return SigningKey(self.private_key.private_bytes_raw())


class SimulatedIdentity(Identity):
    """A node of `gridpact simulate`. Its peers share its process, so it signs nothing and asks for no signature."""

    def sign(self, text: bytes) -> str:
        return ""

    def accepts(self, text: bytes, signature: str, key: str) -> bool:
        return True


def is_signed(text: bytes, signature: str | bytes, key: str) -> bool:
    try:
        public_key(key).verify(text, b64decode(signature, validate=True))
    except (BadSignatureError, ValueError):
        return False
    return True


@lru_cache(maxsize=2**14)
def public_key(key: str) -> VerifyKey:
    return VerifyKey(b64decode(key, validate=True))


def contract_text(site: str, slot: int, attempt: int, signer: str, contract: Contract) -> bytes:
    terms = f"{contract.energy_wh} {contract.price_micro} {contract.discount_micro} {contract.fee_micro}"
    return f"gridpact-contract-1 {site} {slot} {attempt} {signer} {contract.seller} {contract.buyer} {terms}".encode()
