"""Listens for the residents. What the page needs is loaded at their first visit, so until then a node stays small."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import cache
from pathlib import Path

from gridpact.member.config import CustomerConfig, Page
from gridpact.node.runner import Runner

_RETRY_S = 30


async def serve_page(config: CustomerConfig, folder: Path, runner: Runner) -> None:
    """The node trades whether or not the page can listen."""
    # With no port of its own it gives way, as to another node on the same device.
    page, ports = config.page or Page(), [config.page.port] if config.page else [Page().port, 0]

    @cache
    def server() -> Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]:
        from gridpact.member.page.http import Server
        from gridpact.member.page.routes import Routes

        return Server(Routes(config, folder, runner).answer).converse

    while True:
        for port in ports:
            try:
                listener = await asyncio.start_server(lambda *ends: server()(*ends), page.listen, port)
            except OSError as error:
                if port == ports[-1]:
                    runner.log.warn(
                        "page", f"cannot listen on {page.listen}:{port} ({error.strerror}); change the port"
                    )
                continue
            try:
                runner.log.info("page", f"http://{page.listen}:{listener.sockets[0].getsockname()[1]}")
                await asyncio.Future()
            finally:
                listener.close()
        await asyncio.sleep(_RETRY_S)
