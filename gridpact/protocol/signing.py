"""Ed25519 signatures, in base64, and the text that a party signs to agree to a contract."""

from base64 import b64decode, b64encode
from dataclasses import dataclass, field
from functools import lru_cache

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from gridpact.market.contracts import Contract


@dataclass(frozen=True)
class Identity:
    site: str
    name: str
    private_key: Ed25519PrivateKey = field(repr=False)

    @property
    def key(self) -> str:
        return b64encode(self.private_key.public_key().public_bytes_raw()).decode()

    def sign(self, text: bytes) -> str:
        return b64encode(self.private_key.sign(text)).decode()


def is_signed(text: bytes, signature: str | bytes, key: str) -> bool:
    try:
        public_key(key).verify(b64decode(signature, validate=True), text)
    except (InvalidSignature, ValueError):
        return False
    return True


@lru_cache(maxsize=2**14)
def public_key(key: str) -> Ed25519PublicKey:
    return Ed25519PublicKey.from_public_bytes(b64decode(key, validate=True))


def contract_text(site: str, slot: int, attempt: int, signer: str, contract: Contract) -> bytes:
    terms = contract.energy_wh, contract.price_micro, contract.discount_micro, contract.fee_micro
    parts = "gridpact-contract-1", site, slot, attempt, signer, contract.seller, contract.buyer, *terms
    return " ".join(map(str, parts)).encode()
