"""Mosquitto's configuration and access rules for a site."""

import os
import shutil
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path

from gridpact.mqtt.address import Broker
from gridpact.protocol import wire
from gridpact.site import PCC, Site

# All that a home behind a bridge says to the PCC itself.
_FOR_THE_PCC = (
    "offer",
    "plan-iterate",
    "consent",
    "refusal",
    "metered",
    "receipt",
    "hello",
    "recall",
    "status",
    "fetch",
)
_PLUGIN_FOLDERS = "usr/lib", "usr/lib/*", "usr/lib/*/mosquitto", "usr/local/lib"


def find_mosquitto() -> str | None:
    """Debian keeps it in /usr/sbin, which an ordinary user's PATH leaves out."""
    return shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")


def configuration(*, port: int, listen: str | None) -> str:
    """Its paths are relative, so Mosquitto must start in the folder that holds it."""
    return f"""\
listener {port}{f" {listen}" if listen else ""}
cafile ca.crt
certfile tls.crt
keyfile tls.key
crlfile revoked.crl
acl_file access.acl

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


def for_version(text: str, version: tuple[int, ...]) -> str:
    """Version 2.1 deprecates `acl_file` for a plugin, which a system may or may not have."""
    plugin = next((path for each in _PLUGIN_FOLDERS for path in Path("/").glob(f"{each}/mosquitto_acl_file.so")), None)
    if version < (2, 1) or not plugin:
        return text
    return text.replace("\nacl_file ", f"\nplugin {plugin}\nplugin_opt_acl_file ")


def bridge(site: Site, region: str, nodes: Collection[str], hub: Broker) -> str:
    """What joins a region's broker to the PCC's."""
    root = wire.root(site.id)
    topics = [f"topic {root}/from/{region}/+ out 0", *(f"topic {root}/from/+/{kind} out 0" for kind in _FOR_THE_PCC)]
    topics += [f"topic {root}/all/+ in 0", *(f"topic {root}/to/{name}/+ in 0" for name in sorted(nodes))]
    return f"""
connection {region}
address {hub.host}:{hub.port}
bridge_cafile ca.crt
bridge_certfile bridge/tls.crt
bridge_keyfile bridge/tls.key
bridge_protocol_version mqttv311
cleansession true
notifications false
keepalive_interval 20
restart_timeout 2
""" + "\n".join([*topics, ""])


def access_rules(
    site: Site, nodes: Collection[str], bridges: Mapping[str, Collection[str]], shut_out: Collection[str] | None = None
) -> str:
    """A bridge speaks for the nodes behind it, and for no others.

    Given those who are `shut_out`, whoever else the authority certifies may speak for itself, so that a newcomer need
    not wait for the broker. Taking a node out silences even its open connection.
    """
    root = wire.root(site.id)
    by_region = defaultdict(list)
    for name in site.customer:
        by_region[site.region(name)].append(name)

    lines = []
    if PCC in nodes:
        lines += [f"user {PCC}", f"topic read {root}/from/#", f"topic write {root}/to/#", f"topic write {root}/all/#"]
    for user, names in sorted({**{name: [name] for name in nodes if name != PCC}, **bridges}.items()):
        lines += ["", f"user {user}", f"topic read {root}/all/+"]
        for name in sorted(names):
            lines += [f"topic write {root}/from/{name}/+", f"topic read {root}/to/{name}/+"]
        if user in site.behind_bridge:
            lines.append(f"topic read {wire.topic(site.id, '+', PCC, 'reading')}")

        # A cluster's bounds move with the sun, but never beyond its branch.
        if site.control.controller == "cbsc" and user in site.customer and site.customer[user].is_controlled:
            others = [other for other in by_region[site.region(user)] if other != user]
            lines += [f"topic read {wire.topic(site.id, other, PCC, 'reading')}" for other in others]
    if shut_out is not None:
        lines += [line for name in sorted(shut_out) for line in ("", f"user {name}", "topic deny #")]
        lines += ["", f"pattern write {root}/from/%u/+", f"pattern read {root}/to/%u/+", f"pattern read {root}/all/+"]
    return "\n".join(lines) + "\n"
