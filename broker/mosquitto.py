"""Mosquitto's configuration and access rules for a site."""

import os
import shutil
from collections import defaultdict
from collections.abc import Collection
from pathlib import PurePath

from gridpact.protocol import wire
from gridpact.site import PCC, Site


def find_mosquitto() -> str | None:
    """Debian keeps it in /usr/sbin, which an ordinary user's PATH leaves out."""
    return shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")


def configuration(folder: PurePath, *, port: int, listen: str) -> str:
    return f"""\
listener {port} {listen}
cafile {folder / "ca.crt"}
certfile {folder / "tls.crt"}
keyfile {folder / "tls.key"}
crlfile {folder / "revoked.crl"}
acl_file {folder / "access.acl"}

# A client is the name in its certificate, and cannot take over another's session.
require_certificate true
use_identity_as_username true
use_username_as_clientid true
allow_anonymous false

set_tcp_nodelay true
max_packet_size {wire.MAX_PAYLOAD_BYTES + 1024}
# The broker is not a store.
persistence false
retain_available false
max_queued_messages 50000
max_queued_bytes {32 * wire.MAX_PAYLOAD_BYTES}
"""


def access_rules(site: Site, nodes: Collection[str]) -> str:
    """Each node is named, with no patterns, so that taking it out silences even its open connection."""
    root = wire.root(site.id)
    by_region = defaultdict(list)
    for name in site.customer:
        by_region[site.region(name)].append(name)

    lines = [
        f"user {PCC}",
        f"topic read {root}/from/#",
        f"topic write {root}/to/#",
        f"topic write {root}/all/#",
    ]
    for name in sorted(set(nodes) - {PCC}):
        lines += ["", f"user {name}", f"topic write {root}/from/{name}/+"]
        lines += [f"topic read {root}/to/{name}/+", f"topic read {root}/all/+"]

        # A cluster's bounds move with the sun, but never beyond its branch.
        if site.control.controller == "cbsc" and name in site.customer and site.customer[name].is_controlled:
            others = [other for other in by_region[site.region(name)] if other != name]
            lines += [f"topic read {wire.topic(site.id, other, PCC, 'reading')}" for other in others]
    return "\n".join(lines) + "\n"
