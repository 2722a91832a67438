"""`gridpact doctor`: what keeps a node from trading, and what to do about it."""

import asyncio
import json
import shutil
import socket
import ssl
import subprocess
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from deploy.bundles.node_configs import read_node_config
from deploy.certificates.authority import BACKDATING
from deploy.doctor.control_test import try_controls
from deploy.doctor.device_findings import device_findings
from deploy.doctor.findings import Finding as Finding
from deploy.doctor.findings import Verdict
from deploy.doctor.home_drivers import read_only, running_drivers
from deploy.doctor.recording import record
from gridpact.errors import InputError
from gridpact.files import new_folder
from gridpact.ledger.store import is_in_use
from gridpact.member.config import CustomerConfig
from gridpact.member.doctor_socket import Health, ask_health
from gridpact.mqtt.address import Broker
from gridpact.mqtt.tls import tls_context
from gridpact.node.certificate import authority_warning, expiry_warning, read_certificate
from gridpact.node.config import NodeConfig
from gridpact.node.updates.installation import Installation
from gridpact.node.updates.launcher import environment
from gridpact.node.updates.settings import read_authority_key
from gridpact.units import iso
from pcc_node.config import PccConfig

# Long enough for a register to move by a Wh at 720 W.
_WATCH_S = 5


@dataclass(frozen=True)
class Tasks:
    """What to do beyond looking. Each needs the node to be stopped."""

    test_control: bool = False
    record: Path | None = None


def examine_installed(patience_s: float) -> list[Finding]:
    """Each node is examined by its own gridpact, which alone has the packages that it needs."""
    findings = []
    # No node's id holds a dot, as the folders of earlier configurations do.
    for folder in sorted(path for path in Path("/etc/gridpact").glob("*") if "." not in path.name):
        options = ["--config", str(folder / "node.toml"), "--wait", str(patience_s), "--json"]
        try:
            command = [f"/opt/gridpact/{folder.name}/current/bin/gridpact", "doctor", *options]
            installation = Installation(folder / "node.toml")
            own = environment(installation, current) if (current := installation.current) else None
            answer = subprocess.run(command, capture_output=True, check=False, env=own).stdout
            findings += [Finding(**each) for each in json.loads(answer)["checks"]]
        except (OSError, ValueError):
            findings.append(Finding("software", "failed", f"that of {folder.name} is broken; install it again"))
    return findings


def examine(path: Path, patience_s: float, tasks: Tasks | None = None) -> list[Finding]:
    try:
        installation = Installation(path)
        path = installation.config_of(current) if (current := installation.current) else path
        config = _read_config(path)
    except InputError as error:
        return [Finding("config", "failed", str(error))]

    if tasks and not isinstance(config, CustomerConfig):
        raise InputError(f"{path}: only a home's node has devices to test or record")
    if tasks and is_in_use(path.parent / config.store):
        raise InputError(f"the node holds its devices; first run: systemctl stop gridpact@{config.id}")

    if tasks and tasks.record:
        new_folder(tasks.record)

    findings = [Finding("config", "ok", f"node {config.id} of the site {config.site}, from {path}")]
    if installation.stamp.number:
        try:
            read_authority_key(installation.config.parent)
        except InputError as error:
            findings.append(Finding("upkeep", "warning", str(error)))
    checks: dict[str, Callable[[NodeConfig, Path], Verdict]] = {
        "clock": _clock,
        "certificate": _certificate,
        "broker": lambda config, folder: _broker(
            _as_it_is_called(config.broker), folder, f"run gridpact provision with --renew {config.id}"
        ),
        "service": partial(_service, is_meant_to_rest=tasks is not None),
    }
    if isinstance(config, CustomerConfig) and (home := config.home_broker):
        checks["home broker"] = lambda _, folder: _broker(home, folder, "check home_broker")
    for name, check in checks.items():
        try:
            findings.append(Finding(name, *check(config, path.parent)))
        except InputError as error:
            findings.append(Finding(name, "failed", str(error)))
    if isinstance(config, CustomerConfig):
        findings += asyncio.run(_devices(config, path, patience_s, tasks or Tasks()))
    return findings


def _read_config(path: Path) -> NodeConfig:
    config = read_node_config(path)
    config.identity(path.parent)
    if isinstance(config, PccConfig):
        from pcc_node.site_files import SiteFiles

        SiteFiles(config, path.parent)
    return config


def _clock(config: NodeConfig, folder: Path) -> Verdict:
    now, advice = iso(time.time()), "let it reach a time server, then run: timedatectl set-ntp true"
    if config.broker.certificate:
        issued = read_certificate(folder / config.broker.certificate).not_valid_before_utc + BACKDATING
        if (issued - datetime.now(UTC)).total_seconds() > 300:
            return "failed", f"it reads {now}, before this node was provisioned; {advice}"

    answer = ""
    if shutil.which("timedatectl"):
        with suppress(subprocess.TimeoutExpired):
            command = ["timedatectl", "show", "--property=NTPSynchronized", "--value"]
            answer = subprocess.run(command, capture_output=True, text=True, timeout=10, check=False).stdout.strip()
    if answer == "yes":
        return "ok", f"{now}, synchronised"
    return "warning", f"{now}, but " + (f"not synchronised; {advice}" if answer else "nothing says that it is right")


def _certificate(config: NodeConfig, folder: Path) -> Verdict:
    if not (config.broker.uses_tls and config.broker.certificate):
        return "warning", "the node has none, so the broker cannot tell who it is"
    tls_context(config.broker, folder)
    certificate = read_certificate(folder / config.broker.certificate)
    if (owner := certificate.subject.rfc4514_string()) != f"CN={config.id}":
        return "failed", f"it is that of {owner}; install this node's own bundle"
    if warning := expiry_warning(certificate, config.id):
        return "warning" if certificate.not_valid_after_utc > datetime.now(UTC) else "failed", warning
    if config.broker.ca == "ca.crt" and (warning := authority_warning(folder / "ca.crt")):
        return "warning", warning
    return "ok", f"valid until {certificate.not_valid_after_utc:%Y-%m-%d}"


def _service(config: NodeConfig, folder: Path, *, is_meant_to_rest: bool) -> Verdict:
    if not is_in_use(folder / config.store):
        text = f"the node is not running; see why with: journalctl -u gridpact@{config.id}"
        is_only_a_bundle = not ((folder / config.store).exists() or folder.absolute().is_relative_to("/etc"))
        return "warning" if is_meant_to_rest or is_only_a_bundle else "failed", text
    if isinstance(config, CustomerConfig):
        health = asyncio.run(ask_health(folder / config.store))
        return ("failed", health.obstacle) if health and health.obstacle else ("ok", "the node is running")
    if isinstance(config, PccConfig) and config.dashboard.enabled:
        from pcc_node.dashboard.client import fetch_live

        host = config.dashboard.listen.replace("0.0.0.0", "127.0.0.1")
        live = asyncio.run(fetch_live(f"http://{host}:{config.dashboard.port}", config.dashboard.token))
        if obstacles := live.problems[: len(live.problems) - sum(live.stuck.values())]:
            return "failed", "; ".join(obstacles)
    return "ok", "the node is running"


def _as_it_is_called(broker: Broker) -> Broker:
    for host in broker.hosts:
        with suppress(socket.gaierror):
            socket.getaddrinfo(host, broker.port)
            return broker.at(host)
    return broker


def _broker(broker: Broker, folder: Path, if_refused: str) -> Verdict:
    """It stops short of an MQTT connection, which would take the running node's place."""
    tls, where = tls_context(broker, folder), f"{broker.host}:{broker.port}"
    try:
        line = socket.create_connection((broker.host, broker.port), timeout=5)
    except socket.gaierror:
        return "failed", f"the name {broker.host} is unknown; check the network, or give the broker's address"
    except OSError as error:
        return "failed", f"nothing answers at {where} ({error}); check the network, and that the broker is running"

    with line:
        if not tls:
            return "ok", f"{where} answers"
        try:
            # Under TLS 1.3 a refusal arrives only after the handshake, so silence means welcome.
            with tls.wrap_socket(line, server_hostname=broker.host) as secure, suppress(TimeoutError):
                secure.settimeout(1)
                if not secure.recv(1):
                    raise ConnectionResetError("it hung up")
        except ssl.SSLCertVerificationError as error:
            return "failed", f"{where} is not trusted ({error.verify_message}); check the clock, and provision again"
        except OSError as error:
            cause = getattr(error, "reason", error)
            return "failed", f"{where} refuses this node ({cause}); {if_refused}"
    return "ok", f"{where} accepts this node's certificate"


async def _devices(config: CustomerConfig, path: Path, patience_s: float, tasks: Tasks) -> list[Finding]:
    """A running node is asked. Otherwise the devices are read, and nothing is written to them."""
    store = path.parent / config.store

    async def watch(look: Callable[[], Awaitable[Health | None]]) -> list[Finding]:
        first, since = await look(), time.monotonic()
        if first and first.meter and not first.meter.is_summed:
            await asyncio.sleep(min(_WATCH_S, patience_s))
        last = await look() or first
        return [*device_findings(config, first, last, time.monotonic() - since)] if first and last else []

    async def own_health() -> Health:
        return drivers.health

    try:
        if not (findings := await watch(lambda: ask_health(store))):
            async with running_drivers(read_only(config), path, patience_s) as drivers:
                findings = await watch(own_health)
    except InputError as error:
        return [Finding("meter", "failed", str(error))]

    if tasks.record:
        findings += await record(config, path, tasks.record, patience_s)
    if tasks.test_control:
        findings += await try_controls(config, path, patience_s)
    return findings
