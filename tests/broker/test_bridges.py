"""Regions on Mosquittos of their own, bridged to the PCC's."""

import asyncio
import re
from contextlib import ExitStack
from itertools import product

import pytest

from deploy.bundles.fleet import Fleet, broker_bundle, provision
from deploy.bundles.node_configs import Placement, with_certificate
from gridpact.files import read_toml
from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Committed, Settled
from gridpact.site import PCC, Site
from pcc_node.config import CoordinatorConfig, Dashboard, Members
from testbed.brokers import start_broker
from testbed.faults.relays import Relay
from testbed.processes import Children, free_ports, is_listening

from helpers import gridpact_json, needs_mosquitto, street, write_site
from support.clients import Clients, heard, publish
from support.wall_clock import QUICK, nodes_of, until

pytestmark = needs_mosquitto
DISTRICT = {"market": {"method": "regional"}, "network": {"bridged": True}}


@pytest.fixture
def district(tmp_path):
    """Starts the three brokers of the street, with a relay in the bridge of the far region."""

    async def start(listener=None):
        fleet, relay = Fleet(tmp_path / "fleet", Site.model_validate(street(**DISTRICT, timing=QUICK))), Relay()
        with free_ports(3) as ports:
            detours = {"region-b3.bridge": await relay.start(ports[0])}
        hub, *own = [with_certificate(f"mqtts://127.0.0.1:{port}") for port in ports]
        regions = dict(zip(fleet.site.coordinators, own, strict=True))
        placement = Placement(hub, regions, detours=detours, dashboard=Dashboard(enabled=False))
        provision(fleet, tmp_path, placement)
        if listener:
            fleet.credentials.certify(fleet.bundle(listener), listener)
            with (fleet.broker / "access.acl").open("a") as rules:
                rules.write(f"\nuser {listener}\ntopic read #\n")

        for host, port in zip([PCC, *regions], ports, strict=True):
            start_broker(children, "mosquitto", broker_bundle(fleet.folder, host), port, host)
            await until(lambda port=port: is_listening(port))
        return fleet, placement, relay

    with ExitStack() as stack:
        children = stack.enter_context(Children(tmp_path / "logs"))
        yield start


async def test_when_a_bridge_is_cut_the_other_regions_go_on_and_it_returns_by_itself(district):
    fleet, _, relay = await district()

    def last_buyers():
        with open_ledger(fleet.bundle(PCC)) as ledger:
            commits = [each for each in ledger.entries(Committed) if each.method == "regional"]
        return commits and {signed.contract.buyer for signed in commits[-1].contracts}

    async with nodes_of(fleet):
        await until(lambda: last_buyers() == {"near", "far"})
        relay.cut()
        await until(lambda: last_buyers() == {"near"})
        relay.mend()
        await until(lambda: last_buyers() == {"near", "far"})
    relay.remove()


async def test_only_the_coordinators_messages_and_the_ledgers_leave_a_region(district):
    fleet, placement, relay = await district(listener="watcher")
    crossed = set()
    expected = {
        *product(fleet.site.coordinators, ["iterate", "region-reading"]),
        *product(fleet.site.customer, ["offer", "consent", "metered", "receipt", "hello"]),
    }

    async def watch(client):
        async for message in client.messages:
            *_, way, name, kind = message.topic.value.split("/")
            crossed.update([(name, kind)] if way == "from" else [])

    def is_billed():
        with open_ledger(fleet.bundle(PCC)) as ledger:
            bills = [bill for each in ledger.entries(Settled) for bill in each.bills if bill.deliveries]
        return {bill.customer for bill in bills} == fleet.site.customer.keys()

    async with Clients(fleet, placement.broker) as clients, asyncio.TaskGroup() as tasks:
        watching = tasks.create_task(watch(await clients.join("watcher")))
        async with nodes_of(fleet) as (parts, runners):
            await until(lambda: is_billed() and any(parts["sun"].inverter.commands))
            await until(lambda: runners[PCC].machine.dispatcher.readings.fresh.keys() == fleet.site.customer.keys())
            # The watcher can be behind the PCC.
            await until(lambda: expected <= crossed)
        watching.cancel()
    relay.remove()

    assert {each for each in crossed if each[1] != "refusal"} == expected


async def test_a_refusal_crosses_the_bridge(district):
    fleet, placement, relay = await district()
    async with Clients(fleet, placement.broker) as hub, Clients(fleet, placement.regions["region-b3"]) as region:
        pcc, far = await hub.join(PCC), await region.join("far")
        hearing = asyncio.create_task(heard(pcc, until_topic="from/far/refusal"))
        # Nothing crosses until the bridge is up.
        while not hearing.done():
            await publish(far, "from/far/reading", "from/far/refusal")
            await asyncio.wait([hearing], timeout=0.1)
        assert hearing.result() == []
    relay.remove()


async def test_a_region_hears_nothing_of_another_and_its_bridge_speaks_only_for_its_own(district):
    fleet, placement, relay = await district()
    relay.remove()
    bridge = broker_bundle(fleet.folder, "region-b3") / "bridge"
    async with Clients(fleet, placement.broker) as clients:
        pcc, rogue = await clients.join(PCC), await clients.join(bridge)
        await publish(rogue, "from/sun/offer", "to/far/bill", "from/far/offer", "from/far/end")
        await publish(pcc, "to/sun/bill", "to/far/bill", "all/end")
        async with asyncio.timeout(20):
            assert await heard(pcc, until_topic="from/far/end") == ["from/far/offer"]
            assert await heard(rogue, until_topic="all/end") == ["to/far/bill"]


def test_the_testbed_runs_a_district_through_chaos(testbed, tmp_path):
    run, output = testbed(write_site(tmp_path, street(**DISTRICT)), "--slots", 4, "--chaos", 3)
    assert "Regions: 2" in output and "broke no promise" in output
    assert gridpact_json("report", run)["traded_kwh"] > 0


def test_provision_gives_each_coordinators_card_its_broker(run, tmp_path):
    network = {"bridged": True, "broker": "hub.example", "region_brokers": {"region-b3": "10.0.3.1:8884"}}
    site = write_site(tmp_path, street(**DISTRICT | {"network": network}))
    brokers = run("provision", site, "--out", fleet := tmp_path / "fleet", "--json").json["brokers"]

    assert brokers == {
        PCC: "hub.example:8883",
        "region-b1": "street-region-b1.local:8883",
        "region-b3": "10.0.3.1:8884",
    }
    assert "mqtts://10.0.3.1:8884" in (fleet / "nodes/far/node.toml").read_text()
    assert "address hub.example:8883" in (fleet / "region-brokers/region-b3/mosquitto.conf").read_text()
    assert (fleet / "region-brokers/region-b3/install.sh").exists()

    run("provision", site, "--out", fleet, "--revoke", "region-b3")
    assert not re.search(r"region-b3\S*\n(?!topic deny #)", (fleet / "broker/access.acl").read_text())


def test_a_coordinator_has_the_keys_of_its_own_homes_that_are_in(run, tmp_path):
    site, fleet = write_site(tmp_path, street(**DISTRICT)), tmp_path / "fleet"
    for options, homes in ([], {"sun", "near"}), (["--revoke", "near"], {"sun"}):
        run("provision", site, "--out", fleet, *options)
        keys = read_toml(fleet / "nodes/pcc/members.toml", Members).keys
        config = read_toml(fleet / "nodes/region-b1/node.toml", CoordinatorConfig)
        assert config.home_keys == {name: keys[name] for name in homes}
