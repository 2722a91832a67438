"""The line from the computer that keeps the fleet to the site's PCC, through the broker."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Literal

from gridpact.errors import CheckFailed, InputError, PeerError
from gridpact.files import read_toml
from gridpact.mqtt.packet import Packet
from gridpact.mqtt.reconnecting import Link
from gridpact.mqtt.tls import tls_context
from gridpact.node.config import Key, NodeConfig
from gridpact.protocol import wire
from gridpact.protocol.messages import Message
from gridpact.site import ADMIN, PCC

_REPEAT_S = 0.5
_PATIENCE_S = 30


class AdminConfig(NodeConfig):
    """FLEET/admin/admin.toml"""

    id: Literal["site.admin"] = "site.admin"
    pcc_key: Key


class AdminLine:
    def __init__(self, config: AdminConfig, folder: Path) -> None:
        self.site, self._identity, self._pcc_key = config.site, config.identity(folder), config.pcc_key
        self._packets: asyncio.Queue[Packet] = asyncio.Queue()
        self.link = Link(config.broker, tls_context(config.broker, folder), on_packet=self._packets.put_nowait)
        self.link.follow(frozenset({wire.topic(config.site, PCC, ADMIN, "+")}))

    async def ask(self, request: Message, is_answer: Callable[[Message], bool]) -> Message:
        packet = wire.seal(self._identity, PCC, request)
        for _ in range(round(_PATIENCE_S / _REPEAT_S)):
            self.link.publish(packet)
            with suppress(TimeoutError):
                return await asyncio.wait_for(self._answer(is_answer), _REPEAT_S)
        raise CheckFailed("the PCC does not answer; see that it runs from its latest bundle, and run this again")

    async def _answer(self, is_answer: Callable[[Message], bool]) -> Message:
        while True:
            payload = (await self._packets.get()).payload
            with suppress(PeerError):
                if is_answer(body := wire.unseal(payload, site=self.site, sender=PCC, key=self._pcc_key, to=ADMIN)):
                    return body


def admin_bundle(fleet: Path) -> Path:
    return fleet / "admin"


@asynccontextmanager
async def admin_line(fleet: Path) -> AsyncIterator[AdminLine]:
    if not (path := admin_bundle(fleet) / "admin.toml").is_file():
        raise InputError(
            f"{fleet}: has no admin/admin.toml; run gridpact provision, and install the PCC and its broker"
        )
    line = AdminLine(read_toml(path, AdminConfig), path.parent)
    await line.link.probe()
    task = asyncio.create_task(line.link.run())
    try:
        yield line
    finally:
        task.cancel()
        await asyncio.wait([task])
