"""A fleet's keys and certificates on disk. What exists is kept, and what is missing is made."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from broker.authority import Authority, new_tls_key
from gridpact.errors import InputError
from gridpact.files import read_bytes, write_file
from gridpact.node.config import read_private_key

K = TypeVar("K", EllipticCurvePrivateKey, Ed25519PrivateKey)


class Credentials:
    def __init__(self, folder: Path, site: str) -> None:
        self._folder = folder
        key = _key(folder / "ca.key", EllipticCurvePrivateKey, new_tls_key)  # type: ignore[type-abstract]
        if not (folder / "ca.crt").exists():
            write_file(folder / "ca.crt", Authority.create(site, key).certificate.public_bytes(Encoding.PEM))
        self._authority = Authority(key, read_certificate(folder / "ca.crt"))

    def signing_key(self, bundle: Path) -> Ed25519PrivateKey:
        return _key(bundle / "signing.key", Ed25519PrivateKey, Ed25519PrivateKey.generate)  # type: ignore[type-abstract]

    def certify(self, bundle: Path, name: str, *, hosts: Sequence[str] = ()) -> None:
        """A broker's certificate is issued afresh, since its hosts may have changed."""
        key = _key(bundle / "tls.key", EllipticCurvePrivateKey, new_tls_key)  # type: ignore[type-abstract]
        if hosts or not (bundle / "tls.crt").exists():
            write_file(bundle / "tls.crt", self._authority.issue(name, key, hosts=hosts).public_bytes(Encoding.PEM))
        write_file(bundle / "ca.crt", self._authority.certificate.public_bytes(Encoding.PEM))

    def revoke(self, bundle: Path, name: str) -> None:
        write_file(
            self._folder / "revoked" / f"{name}.{read_certificate(bundle / 'tls.crt').serial_number:x}.crt",
            read_bytes(bundle / "tls.crt"),
        )

    def is_revoked(self, bundle: Path) -> bool:
        return (bundle / "tls.crt").exists() and read_certificate(bundle / "tls.crt").serial_number in self._revoked()

    def revocation_list(self) -> bytes:
        return self._authority.revocation_list(self._revoked()).public_bytes(Encoding.PEM)

    def _revoked(self) -> set[int]:
        return {read_certificate(path).serial_number for path in self._folder.glob("revoked/*.crt")}


def read_certificate(path: Path) -> x509.Certificate:
    data = read_bytes(path)
    try:
        return x509.load_pem_x509_certificate(data)
    except ValueError:
        raise InputError(f"{path}: is not a certificate; restore it from a backup") from None


def _key(path: Path, kind: type[K], make: Callable[[], K]) -> K:
    if not path.exists():
        write_file(path, make().private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), private=True)
    return read_private_key(path, kind)
