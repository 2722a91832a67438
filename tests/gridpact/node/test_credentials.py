"""A node reads its key and its certificate's end by itself, and must agree with the package cryptography."""

import random
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from deploy.certificates.authority import new_tls_key
from gridpact.errors import InputError
from gridpact.files import write_file
from gridpact.node.certificate import expiry_warning, read_expiry
from gridpact.node.config import read_signing_key
from gridpact.protocol.signing import Seed


def pem(key):
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def test_a_signing_key_is_read_whatever_its_bytes_and_however_it_was_saved(tmp_path):
    path = tmp_path / "signing.key"
    for seed in bytes(32), b"\xff" * 32, *(random.Random(each).randbytes(32) for each in range(50)):
        write_file(path, text := pem(Ed25519PrivateKey.from_private_bytes(seed)), private=True)
        assert read_signing_key(path) == Seed(seed)
        for saved in text.replace(b"\n", b"\r\n"), b"A note\n" + text:
            write_file(path, saved, private=True)
            assert read_signing_key(path).private_bytes_raw() == seed

    path.chmod(0o644)
    path.write_bytes(text)
    with pytest.raises(InputError, match="chmod 600"):
        read_signing_key(path)
    for wrong in b"", text[:60], pem(new_tls_key()):
        write_file(path, wrong, private=True)
        with pytest.raises(InputError, match="is not the private key"):
            read_signing_key(path)


@pytest.mark.parametrize(("first", "last"), [(2023, 2036), (2040, 2049), (2046, 2050), (2051, 2101)])
def test_a_certificates_end_is_read_on_either_side_of_2050(tmp_path, first, last):
    key, name = new_tls_key(), x509.Name.from_rfc4514_string("CN=near")
    end = datetime(last, 12, 31, 9, 8, 7, tzinfo=UTC)
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, end.replace(year=first), end)
    (path := tmp_path / "tls.crt").write_bytes(text := draft.sign(key, SHA256()).public_bytes(Encoding.PEM))
    assert read_expiry(path) == end

    for wrong in b"", text[:100], text[:45] + text[-27:]:
        path.write_bytes(wrong)
        with pytest.raises(InputError, match="is not a certificate"):
            read_expiry(path)


def test_a_warning_comes_a_year_before_the_end():
    now = datetime.now(UTC)
    assert expiry_warning(now + timedelta(366), "near") is None
    assert "expires on" in expiry_warning(now + timedelta(364), "near")
    assert "expired on" in expiry_warning(now - timedelta(1), "near")
