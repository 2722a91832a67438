"""A bundle's settings: which files they are, how they travel, and how two sets of them differ."""

import hashlib
import io
import tomllib
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from gridpact.errors import InputError
from gridpact.files import read_text
from gridpact.protocol.signing import PrivateKey, public_key
from gridpact.units import DAY_S, iso

STAMP = "bundle.toml"
# The public key that the site's changes are signed with.
AUTHORITY_KEY = "ca.pub"
# A folder beside settings that came by a change: the node's earlier configurations, named by when each ended.
FORMER = "former"
# Long enough to put right a rollout that did not reach the PCC.
FORMER_S = 7 * DAY_S
_PATTERNS = "*.toml", "*.crt", "*.key", "*.pub", "prices/*", "bridge/*", "keeper/*", "mosquitto.conf", "*.acl", "*.crl"
_SECRET = "token", "key", "url"

Files = Mapping[str, bytes]
# By "FILE KEY": each value in a TOML file. Any other file, and a secret, is known only by a digest.
Values = dict[str, str]
Difference = tuple[str, str | None, str | None]


def read_settings(folder: Path) -> Files:
    paths = {path.relative_to(folder).as_posix(): path for each in _PATTERNS for path in folder.glob(each)}
    return {name: paths[name].read_bytes() for name in sorted(paths.keys() - {STAMP})}


def read_authority_key(folder: Path) -> str:
    try:
        public_key(key := read_text(folder / AUTHORITY_KEY).strip())
    except (InputError, ValueError):
        raise InputError(f"{AUTHORITY_KEY} is lost or damaged, so no change is taken; install the bundle") from None
    return key


def formers(folder: Path) -> dict[Path, int]:
    """Each with the time until which it still counts."""
    return {path: int(path.name.partition(".")[0]) + FORMER_S for path in sorted(folder.glob(f"{FORMER}/[0-9]*.toml"))}


def values_of(files: Files) -> Values:
    values: Values = {}
    for name, data in files.items():
        try:
            table = tomllib.loads(data.decode()) if name.endswith(".toml") else None
        except ValueError:
            table = None
        values |= {f"{name} {key}": value for key, value in _flat("", table)} if table else {name: _digest(data)}
    return values


def differences(before: Values, after: Values) -> list[Difference]:
    return [
        (key, before.get(key), after.get(key)) for key in sorted({*before, *after}) if before.get(key) != after.get(key)
    ]


def seal(files: Files, key: PrivateKey) -> bytes:
    from nacl.public import SealedBox
    from nacl.signing import SigningKey

    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    public = SigningKey(key.private_bytes_raw()).verify_key.to_curve25519_public_key()
    return bytes(SealedBox(public).encrypt(packed.getvalue()))


def unseal(sealed: bytes, key: PrivateKey) -> Files:
    from nacl.exceptions import CryptoError
    from nacl.public import SealedBox
    from nacl.signing import SigningKey

    try:
        packed = SealedBox(SigningKey(key.private_bytes_raw()).to_curve25519_private_key()).decrypt(sealed)
    except CryptoError:
        raise InputError("its settings are for other keys; install its bundle") from None
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _flat(key: str, value: object) -> Iterator[tuple[str, str]]:
    """The tables of a list go by their id, so that a newcomer does not move the others."""
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        value = {each.get("id", number): each for number, each in enumerate(value, 1)}
    if isinstance(value, dict):
        for name, each in value.items():
            yield from _flat(f"{key}.{name}" if key else name, each)
    elif key.endswith(".since") and isinstance(value, int):
        yield key, iso(value)
    else:
        yield key, _digest(str(value).encode()) if key.endswith(_SECRET) and isinstance(value, str) else str(value)


def _digest(data: bytes) -> str:
    return f"#{hashlib.sha256(data).hexdigest()[:12]}"
