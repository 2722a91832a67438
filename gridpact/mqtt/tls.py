"""How a node checks its broker, and shows its own certificate."""

import ssl
from pathlib import Path

from gridpact.errors import InputError
from gridpact.mqtt.address import Broker


def tls_context(broker: Broker, folder: Path) -> ssl.SSLContext | None:
    if not broker.uses_tls:
        return None
    try:
        context = ssl.create_default_context(cafile=broker.ca and folder / broker.ca)
        if broker.certificate:
            context.load_cert_chain(folder / broker.certificate, broker.private_key and folder / broker.private_key)
    except OSError as error:
        files = ", ".join(name for name in (broker.ca, broker.certificate, broker.private_key) if name)
        raise InputError(f"{folder}: cannot load {files} ({error.strerror}); restore the node's bundle") from None
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context
