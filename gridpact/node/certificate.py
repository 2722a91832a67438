"""Reading a certificate, and saying in good time that it will expire."""

import re
from base64 import b64decode
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from gridpact.errors import InputError
from gridpact.files import read_bytes

if TYPE_CHECKING:
    from cryptography import x509

_NOTICE = timedelta(days=365)
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----([A-Za-z0-9+/=\s]+)-----END")
# RFC 5280: a sequence of two times, each with its tag and length. Until 2049 a year has two digits.
_VALIDITY = re.compile(rb"\x30[\x1e\x20\x22](?:(?:\x17\x0d|\x18\x0f)(\d{12}|\d{14})Z){2}")


def read_certificate(path: Path) -> "x509.Certificate":
    from cryptography import x509

    data = read_bytes(path)
    try:
        return x509.load_pem_x509_certificate(data)
    except ValueError:
        raise InputError(f"{path}: is not a certificate; restore it from a backup") from None


def read_expiry(path: Path) -> datetime:
    """Without cryptography, which a running node need not load for this alone."""
    with suppress(ValueError):
        if (pem := _PEM.search(read_bytes(path))) and (validity := _VALIDITY.search(b64decode(pem[1]))):
            digits = f"20{validity[1].decode()}"[-14:]
            return datetime.fromisoformat(f"{digits[:8]}T{digits[8:]}Z")
    return read_certificate(path).not_valid_after_utc


def expiry_warning(certificate: "x509.Certificate | datetime", name: str) -> str | None:
    """Of a certificate, or of its expiry."""
    end = certificate if isinstance(certificate, datetime) else certificate.not_valid_after_utc
    return _warning(end, name, f"run gridpact provision with --renew {name}")


def authority_warning(path: Path) -> str | None:
    return _warning(read_expiry(path), "the authority", "delete the fleet's authority/ca.crt, provision and roll out")


def _warning(end: datetime, name: str, advice: str) -> str | None:
    if end - (now := datetime.now(UTC)) > _NOTICE:
        return None
    return f"the certificate of {name} {'expires' if end > now else 'expired'} on {end:%Y-%m-%d}; {advice}"
