"""Mosquitto with the generated certificates and access rules, judged by what arrives."""

import asyncio
import signal
import ssl

import aiomqtt
import pytest

from deploy.bundles.fleet import Fleet, provision
from gridpact.errors import InputError
from gridpact.mqtt.address import Broker
from gridpact.mqtt.tls import tls_context
from gridpact.schema import parse
from gridpact.site import PCC

from helpers import needs_mosquitto, street
from support.clients import Clients, heard, publish
from support.wall_clock import broker_for, until

pytestmark = needs_mosquitto


def test_a_member_reads_only_its_own_topics_and_cannot_speak_for_another(tmp_path):
    async def scenario():
        async with broker_for(tmp_path, street()) as (fleet, placement, _), Clients(fleet, placement.broker) as clients:
            pcc, far = await clients.join(PCC), await clients.join("far")
            near = await clients.join("near", identifier="pcc", username="pcc")

            await publish(near, "to/far/bill", "all/shaving", "from/far/offer", "from/pcc/offer", "from/near/offer")
            await publish(far, "from/far/reading", "from/far/end")
            await publish(pcc, "to/far/commit", "to/near/bill", "all/end")

            assert await heard(near, until_topic="all/end") == ["to/near/bill"]
            assert await heard(far, until_topic="all/end") == ["to/far/commit"]
            assert await heard(pcc, until_topic="from/far/end") == ["from/near/offer", "from/far/reading"]

    asyncio.run(scenario())


@pytest.mark.parametrize("certificate", ["none", "another site's", "the broker's"])
def test_a_stranger_cannot_connect(tmp_path, certificate):
    async def scenario():
        async with broker_for(tmp_path, street()) as (fleet, placement, _), Clients(fleet, placement.broker) as clients:
            provision(other := Fleet(tmp_path / "other", fleet.site), tmp_path, placement)
            tls = ssl.create_default_context(cafile=fleet.bundle("near") / "ca.crt")
            if folder := {"another site's": other.bundle("near"), "the broker's": fleet.broker}.get(certificate):
                tls.load_cert_chain(folder / "tls.crt", folder / "tls.key")

            await clients.join("near")
            with pytest.raises(aiomqtt.MqttError):
                await clients.join("near", tls)

    asyncio.run(scenario())


def test_a_revoked_node_is_out_at_once_even_on_its_open_connection(tmp_path):
    async def scenario():
        async with broker_for(tmp_path, street()) as (fleet, placement, broker):
            async with Clients(fleet, placement.broker) as clients:
                pcc, near, far = [await clients.join(name) for name in (PCC, "near", "far")]

                stolen = tls_context(placement.broker, fleet.bundle("far"))
                fleet.revoke("far")
                provision(fleet, tmp_path, placement)
                broker.process.send_signal(signal.SIGHUP)
                await until(lambda: "Reloading" in broker.log.read_text())

                await publish(far, "from/far/offer")
                await publish(near, "from/near/end")
                await publish(pcc, "to/far/bill", "all/end")
                assert await heard(pcc, until_topic="from/near/end") == await heard(near, until_topic="all/end") == []
                await far.subscribe("one/round/trip")
                assert len(far.messages) == 0

            with pytest.raises(aiomqtt.MqttError):
                async with Clients(fleet, placement.broker) as clients:
                    await clients.join("far", stolen)
            assert "far" not in (fleet.bundle(PCC) / "members.toml").read_text().split()

    asyncio.run(scenario())


def test_plain_tcp_beyond_loopback_needs_saying_so():
    with pytest.raises(InputError, match="beyond loopback"):
        parse(Broker, {"url": "mqtt://broker.invalid"}, source="node.toml")
    assert Broker(url="mqtt://broker.invalid", allow_plain=True).port == Broker(url="mqtt://[::1]").port == 1883
