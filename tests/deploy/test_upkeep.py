"""What keeps a street of Pis from being stranded."""

import asyncio
import re
import socket

import pytest
import yaml

from broker import mosquitto
from deploy.bundles.provisioning import provision_fleet
from deploy.bundles.software import closure, pack_wheel
from gridpact import __version__
from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.member.config import CustomerConfig
from gridpact.mqtt.reconnecting import Link
from gridpact.mqtt.tls import tls_context
from gridpact.protocol.upkeep import NodeView, Status
from gridpact.runtime import cancel_all
from pcc_node.dashboard.live import Live
from pcc_node.dashboard.metrics import Metrics
from testbed.brokers import start_broker
from testbed.processes import Children, free_port

from helpers import gridpact, needs, needs_mosquitto, street, write_site
from support.cards import sh
from support.wall_clock import until


def test_the_version_has_risen_and_help_groups_every_command():
    assert gridpact("--version").stdout == f"gridpact {__version__}\n" and __version__ > "0.1.0"
    assert re.search(r"For whoever runs the devices:\n +provision .*rollout ", gridpact("--help").stdout, re.DOTALL)


@needs("promtool")
def test_each_alert_fires_on_what_the_pcc_really_says(tmp_path):
    provision_fleet(write_site(tmp_path, street()), tmp_path / "fleet")
    rules = tmp_path / "fleet/alerts.yml"
    sh("promtool", "check", "rules", rules)

    status = Status(slot=0, version="1", platform="", number=1, software="", requirements="", free_bytes=10**10)
    ailing = status.model_copy(update={"free_bytes": 1, "failed": 2, "troubles": {"meter": "no data"}})
    nodes = {
        "well": NodeView(status=status.model_copy(update={"troubles": {"meter": ""}}), is_online=True),
        "off": NodeView(status=status, left_out="silent"),
        "ill": NodeView(status=ailing, is_online=True, left_out='it said "no"', clock_offset_s=-90),
    }
    text = Metrics(Live(problems=["something"], nodes=nodes), {}).text().decode()
    samples = [
        line.rpartition(" ") for line in [*text.splitlines(), 'up{job="gridpact"} 0'] if not line.startswith("#")
    ]
    series = [{"series": name, "values": f"{float(value):.0f}+0x500"} for name, _, value in samples]

    names = [each["alert"] for each in yaml.safe_load(rules.read_text())["groups"][0]["rules"]]
    whose = {name: "" if "Pcc" in name else "off" if "Offline" in name else "ill" for name in names}
    firing = [
        {"labels": f'{{alertname="{name}", node="{node}"}}' if node else f'{{alertname="{name}"}}', "value": 1}
        for name, node in whose.items()
    ]
    check = {
        "expr": 'count by (alertname, node) (ALERTS{alertstate="firing"})',
        "eval_time": "8h",
        "exp_samples": firing,
    }
    test = {
        "rule_files": [str(rules)],
        "tests": [{"interval": "1m", "input_series": series, "promql_expr_test": [check]}],
    }
    (tmp_path / "test.yml").write_text(yaml.safe_dump(test))
    sh("promtool", "test", "rules", tmp_path / "test.yml")


@needs_mosquitto
async def test_a_broker_that_avahi_has_renamed_is_found(tmp_path, monkeypatch):
    port, resolve = free_port(), socket.getaddrinfo
    network = {"broker": f"street-pcc.local:{port}", "listen": "127.0.0.1"}
    provision_fleet(write_site(tmp_path, street(network=network)), tmp_path / "fleet")

    def only_the_new_name(host, *rest, **more):
        if host != "street-pcc-3.local":
            raise socket.gaierror("unknown")
        return resolve("127.0.0.1", *rest, **more)

    with Children(tmp_path / "logs") as children:
        start_broker(children, "mosquitto", tmp_path / "fleet/broker", port)
        monkeypatch.setattr(socket, "getaddrinfo", only_the_new_name)
        broker = read_toml((bundle := tmp_path / "fleet/nodes/near") / "node.toml", CustomerConfig).broker
        link = Link(broker, tls_context(broker, bundle), longest_pause_s=0.1)
        task = asyncio.create_task(link.run())
        await until(lambda: link.is_online)
        await cancel_all([task])


def test_wheels_must_hold_all_that_is_needed_in_turn(tmp_path):
    def add(name, version, *requires):
        metadata = "".join(f"Requires-Dist: {each}\n" for each in requires)
        file, wheel = pack_wheel(name, version, {}, {"METADATA": f"Name: {name}\n{metadata}".encode()})
        (tmp_path / file).write_bytes(wheel)

    add("top", "2", "Low-Level>=2", "serial; extra == 'serial'", "old; python_version < '3.12'", "win; os_name == 'nt'")
    for missing, version in ("Low-Level", "1"), ("Low-Level>=2", "2"):
        with pytest.raises(InputError, match=f"lacks {missing}"):
            closure(["top>=2"], tmp_path, "3.13")
        (tmp_path / "low_level-1-py3-none-any.whl").unlink(missing_ok=True)
        add("low_level", version)
    assert len(closure(["top>=2"], tmp_path, "3.13")) == 2
    for needed, python, missing in ("top[serial]", "3.13", "serial"), ("top", "3.11", "old"):
        with pytest.raises(InputError, match=f"lacks {missing}"):
            closure([needed], tmp_path, python)

    pure = tmp_path / "low_level-2-py3-none-any.whl"
    kinds = ("311", "aarch64"), ("313", "aarch64"), ("311", "x86_64")
    tags = {(python, machine): f"cp{python}-cp{python}-linux_{machine}" for python, machine in kinds}
    for tag in tags.values():
        (tmp_path / f"low_level-2-{tag}.whl").write_bytes(pure.read_bytes())
    for (python, machine), tag in tags.items():
        (found,) = closure(["low-level"], tmp_path, f"3.{python[1:]}", machine)
        assert tag in found.name


def test_two_usb_ports_by_number_get_a_warning(tmp_path):
    sun, *others = street()["customers"]
    devices = {
        "meter": {"driver": "p1", "address": "/dev/ttyUSB0"},
        "inverter": {"driver": "sunspec", "address": "/dev/ttyUSB1"},
    }
    warnings = provision_fleet(
        write_site(tmp_path, street(customers=[sun | devices, *others])), tmp_path / "fleet"
    ).warnings
    assert any("/dev/serial/by-id" in each for each in warnings)


def test_mosquitto_2_1_gets_its_access_rules_by_the_plugin_where_that_is_installed(tmp_path, monkeypatch):
    text = mosquitto.configuration(port=1, listen=None)
    monkeypatch.setattr(mosquitto, "_PLUGIN_FOLDERS", [str(tmp_path).lstrip("/")])
    assert mosquitto.for_version(text, (2, 1)) == text
    (plugin := tmp_path / "mosquitto_acl_file.so").touch()
    assert mosquitto.for_version(text, (2, 0)) == text
    assert f"\nplugin {plugin}\nplugin_opt_acl_file access.acl\n" in mosquitto.for_version(text, (2, 1))
