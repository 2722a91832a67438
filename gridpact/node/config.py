"""A node's configuration file. Paths in it are relative to the file."""

import re
from base64 import b64decode
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, model_validator

from gridpact.errors import InputError
from gridpact.files import read_bytes
from gridpact.mqtt.address import Broker, is_loopback
from gridpact.protocol.signing import Identity, PrivateKey, Seed, public_key
from gridpact.schema import Count, Id, Model

# RFC 8410: in PEM, an Ed25519 key is 16 fixed bytes and then its 32 own.
_PLAIN_KEY = re.compile(
    rb"-----BEGIN PRIVATE KEY-----\s+(MC4CAQAwBQYDK2VwBCIEI[A-P][A-Za-z0-9+/]{42})\s+-----END PRIVATE"
)


def _is_key(text: str) -> str:
    try:
        public_key(text)
    except ValueError:
        raise ValueError("it must be an Ed25519 public key in base64") from None
    return text


Key = Annotated[str, AfterValidator(_is_key)]
NodeName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")]


class Bench(Model):
    """The testbed, which stands in for the node's clock and devices."""

    port: Annotated[Count, Field(gt=0, lt=2**16)]
    foresight: bool = False


class Listener(Model):
    """Where a node serves a page."""

    listen: str = "127.0.0.1"
    token: Annotated[str, Field(repr=False)] = ""

    @model_validator(mode="after")
    def _check_token(self) -> Self:
        if not (self.token or is_loopback(self.listen)):
            raise InputError(f"listen is {self.listen}, beyond loopback; set a token too")
        if self.token and not re.fullmatch(r"[A-Za-z0-9_-]{16,200}", self.token):
            raise InputError("token must be 16 or more letters, digits, - and _")
        return self


class NodeConfig(Model):
    version: Literal[1] = 1
    site: Id
    id: NodeName
    signing_key: str = "signing.key"
    store: str = "store.sqlite"
    broker: Broker
    testbed: Bench | None = None

    def identity(self, folder: Path) -> Identity:
        return Identity(self.site, self.id, read_signing_key(folder / self.signing_key))


def read_signing_key(path: Path) -> PrivateKey:
    """One as `provision` writes it needs no cryptography."""
    if plain := _PLAIN_KEY.match(read_bytes(path)):
        _check_is_private(path)
        return Seed(b64decode(plain[1])[-32:])
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    return read_private_key(path, Ed25519PrivateKey)  # type: ignore[type-abstract]


K = TypeVar("K")


def read_private_key(path: Path, kind: type[K]) -> K:
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    data = read_bytes(path)
    try:
        key = load_pem_private_key(data, password=None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, kind):
        raise InputError(f"{path}: is not the private key that belongs there; restore it from a backup")
    _check_is_private(path)
    return key


def _check_is_private(path: Path) -> None:
    if path.stat().st_mode & 0o077:
        raise InputError(f"{path}: other users can read this private key; run chmod 600 on it")
