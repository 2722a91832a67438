"""A fleet's keys and certificates on disk. What exists is kept, and what never existed is made."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from deploy.certificates.authority import Authority, new_tls_key
from gridpact.errors import InputError
from gridpact.files import write_file
from gridpact.node.certificate import read_certificate
from gridpact.node.config import read_private_key
from gridpact.node.updates.settings import AUTHORITY_KEY
from gridpact.protocol.signing import Identity, Seed

K = TypeVar("K", EllipticCurvePrivateKey, Ed25519PrivateKey)


class Credentials:
    """The authority keeps a copy of each certificate, in issued/NAME or, once revoked, in revoked/NAME."""

    def __init__(self, folder: Path, site: str) -> None:
        self._folder = folder
        is_new = not (folder / "ca.crt").exists()
        key = _key(folder / "ca.key", EllipticCurvePrivateKey, new_tls_key if is_new else None)  # type: ignore[type-abstract]
        if is_new:
            write_file(folder / "ca.crt", Authority.create(site, key).certificate.public_bytes(Encoding.PEM))
        self._authority = Authority(key, read_certificate(folder / "ca.crt"))
        if self._authority.certificate.public_key() != key.public_key():
            raise InputError(f"{folder}: ca.key is not the key of ca.crt; restore both from one backup")
        self._changes_key = read_signer(folder, site).key

    def signing_key(self, bundle: Path, name: str) -> Ed25519PrivateKey:
        """A lost key is not made again in silence, since that would lock out the device that holds it."""
        make = None if self._copies("issued", name) else Ed25519PrivateKey.generate
        return _key(bundle / "signing.key", Ed25519PrivateKey, make)  # type: ignore[type-abstract]

    def certify(
        self, bundle: Path, name: str, *, hosts: Sequence[str] = (), aliases: Sequence[str] = (), afresh: bool = False
    ) -> None:
        """Give a bundle its certificate, unless it has one for this key and these hosts. A new one has the aliases."""
        key = _key(bundle / "tls.key", EllipticCurvePrivateKey, new_tls_key)  # type: ignore[type-abstract]
        old = read_certificate(bundle / "tls.crt") if (bundle / "tls.crt").exists() else None

        fits = old and old.public_key() == key.public_key() and {*_hosts(old)} - {*aliases} == {*hosts}
        if afresh or not (old and fits and self._authority.has_issued(old)):
            new = self._authority.issue(name, key, hosts=[*hosts, *aliases])
            write_file(self._folder / "issued" / name / f"{new.serial_number:x}.crt", new.public_bytes(Encoding.PEM))
            write_file(bundle / "tls.crt", new.public_bytes(Encoding.PEM))
        write_file(bundle / "ca.crt", self._authority.certificate.public_bytes(Encoding.PEM))
        write_file(bundle / AUTHORITY_KEY, f"{self._changes_key}\n")

    def revoke(self, bundle: Path, name: str) -> None:
        """Revoke every certificate that a name ever had, and drop its keys, which are no longer secret."""
        (self._folder / "revoked" / name).mkdir(parents=True, exist_ok=True)
        for path in self._copies("issued", name):
            path.replace(self._folder / "revoked" / name / path.name)
        for file in "signing.key", "tls.key", "tls.crt":
            (bundle / file).unlink(missing_ok=True)

    def is_revoked(self, name: str) -> bool:
        return (self._folder / "revoked" / name).exists() and not self._copies("issued", name)

    @property
    def names(self) -> set[str]:
        """All that have ever had a certificate."""
        return {path.name for state in ("issued", "revoked") for path in self._folder.glob(f"{state}/*")}

    def revocation_list(self) -> bytes:
        """It is written only where it would differ, since a broker starts again for each new one."""
        serials = sorted(int(path.stem, 16) for path in self._folder.glob("revoked/*/*.crt"))
        kept = self._folder / "revoked.crl"
        with suppress(FileNotFoundError, ValueError):
            if self._authority.still_stands_by(x509.load_pem_x509_crl(kept.read_bytes()), serials):
                return kept.read_bytes()
        write_file(kept, self._authority.revocation_list(serials).public_bytes(Encoding.PEM))
        return kept.read_bytes()

    def _copies(self, state: str, name: str) -> list[Path]:
        return list((self._folder / state / name).glob("*.crt"))


def read_signer(folder: Path, site: str) -> Identity:
    """Who signs a site's changes. That key follows from the authority's, so every backup of the fleet has it."""
    secret = read_private_key(folder / "ca.key", EllipticCurvePrivateKey).private_numbers().private_value  # type: ignore[type-abstract]
    return Identity(site, "authority", Seed(hashlib.sha256(f"gridpact-changes-1 {secret:x}".encode()).digest()))


def _hosts(certificate: x509.Certificate) -> list[str]:
    names = [each.value for each in certificate.extensions if isinstance(each.value, x509.SubjectAlternativeName)]
    return [str(host.value) for each in names for host in each]


def _key(path: Path, kind: type[K], make: Callable[[], K] | None) -> K:
    if not path.exists():
        if not make:
            raise InputError(f"{path}: is missing; restore it from a backup or, for a node, --revoke and --renew it")
        write_file(path, make().private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), private=True)
    return read_private_key(path, kind)
