"""Reading a certificate, and saying in good time that it will expire."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from gridpact.errors import InputError
from gridpact.files import read_bytes

_NOTICE = timedelta(days=365)


def read_certificate(path: Path) -> x509.Certificate:
    data = read_bytes(path)
    try:
        return x509.load_pem_x509_certificate(data)
    except ValueError:
        raise InputError(f"{path}: is not a certificate; restore it from a backup") from None


def expiry_warning(certificate: x509.Certificate, name: str) -> str | None:
    end, now = certificate.not_valid_after_utc, datetime.now(UTC)
    if end - now > _NOTICE:
        return None
    tense = "expires" if end > now else "expired"
    return f"the certificate of {name} {tense} on {end:%Y-%m-%d}; run gridpact provision with --renew {name}"
