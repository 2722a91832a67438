"""A home's own Mosquitto, and a client that hears all of it."""

import asyncio
import json
from contextlib import asynccontextmanager

from broker.mosquitto import find_mosquitto
from gridpact.mqtt.address import Broker
from gridpact.mqtt.packet import Packet
from gridpact.mqtt.reconnecting import Link
from gridpact.runtime import cancel_all
from testbed.processes import Children, free_port

from support.wall_clock import until


class Bystander:
    def __init__(self, url):
        self.settings, self.heard = {"url": url}, {}
        self.link = Link(Broker(url=url), on_packet=lambda packet: self.heard.update({packet.topic: packet.payload}))
        self.link.follow(frozenset("#"))

    def say(self, messages):
        for topic, payload in messages.items():
            text = payload if isinstance(payload, str) else json.dumps(payload)
            self.link.publish(Packet(topic, text.encode(), retain=True))

    def json(self, topic):
        return json.loads(self.heard.get(topic, "{}"))


@asynccontextmanager
async def home_broker(folder):
    port = free_port()
    (folder / "home.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    with Children(folder / "home-logs") as children:
        children.start("home", [find_mosquitto(), "-c", str(folder / "home.conf")])
        bystander = Bystander(f"mqtt://127.0.0.1:{port}")
        task = asyncio.create_task(bystander.link.run())
        try:
            await until(lambda: bystander.link.is_online)
            yield bystander
        finally:
            await cancel_all([task])
