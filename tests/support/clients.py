"""Plain MQTT clients with a fleet's certificates."""

import asyncio
from contextlib import AsyncExitStack

import aiomqtt

from gridpact.mqtt.tls import tls_context

ROOT = "gridpact/v1/street"


class Clients(AsyncExitStack):
    def __init__(self, fleet, broker):
        super().__init__()
        self.fleet, self.broker = fleet, broker

    async def join(self, name, tls=None, **options):
        """Connect, and listen to everything."""
        tls = tls or tls_context(self.broker, self.fleet.bundle(name))
        client = aiomqtt.Client("127.0.0.1", self.broker.port, tls_context=tls, timeout=2, **options)
        await self.enter_async_context(client)
        await client.subscribe([("#", 0), ("$SYS/#", 0)])
        return client


async def heard(client, *, until_topic):
    """The broker keeps order, so whatever was published before the last topic has had its chance."""
    topics = []
    async with asyncio.timeout(20):
        async for message in client.messages:
            if message.topic.value == f"{ROOT}/{until_topic}":
                break
            topics.append(message.topic.value.removeprefix(ROOT + "/"))
    return topics


async def publish(client, *topics):
    for topic in topics:
        await client.publish(f"{ROOT}/{topic}", b"x", qos=1)
