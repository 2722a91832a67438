"""A site's certificate authority, for mutual TLS between the nodes and Mosquitto."""

import ipaddress
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_AUTHORITY_LIFE = timedelta(days=30 * 365)
_CERTIFICATE_LIFE = timedelta(days=10 * 365)
# A board with no real-time clock boots at the date of its image.
BACKDATING = timedelta(days=3 * 365)


def new_tls_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


@dataclass(frozen=True)
class Authority:
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def create(cls, site: str, key: ec.EllipticCurvePrivateKey) -> "Authority":
        name = _name(f"{site} authority")
        return cls(key, _draft(name, name, key, key, _AUTHORITY_LIFE, is_authority=True).sign(key, SHA256()))

    def issue(self, name: str, key: ec.EllipticCurvePrivateKey, *, hosts: Sequence[str] = ()) -> x509.Certificate:
        """Certify a node or, given its hosts, the broker. Neither certificate can pass for the other."""
        draft = _draft(_name(name), self.certificate.subject, key, self.key, _CERTIFICATE_LIFE, is_authority=False)
        use = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        draft = draft.add_extension(x509.ExtendedKeyUsage([use]), critical=False)
        if hosts:
            draft = draft.add_extension(x509.SubjectAlternativeName(map(_host, hosts)), critical=False)
        return draft.sign(self.key, SHA256())

    def has_issued(self, certificate: x509.Certificate) -> bool:
        try:
            certificate.verify_directly_issued_by(self.certificate)
        except (ValueError, TypeError, InvalidSignature):
            return False
        return True

    def revocation_list(self, serials: Iterable[int]) -> x509.CertificateRevocationList:
        """It lasts as long as the authority, because an expired list would lock everyone out."""
        since = datetime.now(UTC) - BACKDATING
        draft = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(self.certificate.subject)
            .last_update(since)
            .next_update(self.certificate.not_valid_after_utc)
        )
        for serial in serials:
            entry = x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(since)
            draft = draft.add_revoked_certificate(entry.build())
        return draft.sign(self.key, SHA256())

    def still_stands_by(self, revoked: x509.CertificateRevocationList, serials: Sequence[int]) -> bool:
        """Whether a new list would say the same."""
        return (
            [each.serial_number for each in revoked] == [*serials]
            and revoked.issuer == self.certificate.subject
            and revoked.next_update_utc == self.certificate.not_valid_after_utc
            and revoked.is_signature_valid(self.key.public_key())
        )


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    signer: ec.EllipticCurvePrivateKey,
    life: timedelta,
    *,
    is_authority: bool,
) -> x509.CertificateBuilder:
    """Python 3.13 refuses a chain that lacks any of these extensions."""
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - BACKDATING)
        .not_valid_after(now + life)
        .add_extension(x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False)
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
