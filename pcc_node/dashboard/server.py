"""The dashboard's routes. All of them only read, and the ledger is read off the event loop."""

import asyncio
import hmac
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TypeVar

from aiohttp import web
from pydantic_core import to_json

from gridpact.errors import InputError
from gridpact.ledger.reader import FAR_FUTURE, open_ledger
from gridpact.mqtt.address import is_loopback
from gridpact.node.runner import Runner
from pcc_node.backups import Backups
from pcc_node.config import Dashboard
from pcc_node.dashboard.diagram import flows, powers_of
from pcc_node.dashboard.live import snapshot
from pcc_node.dashboard.metrics import Metrics, ledger_figures
from pcc_node.dashboard.page import ASSETS, asset
from pcc_node.dashboard.views import Simulated, Views, residuals_wh
from pcc_node.upkeep import Depot

_RETRY_S = 30
_COOKIE = "gridpact_token"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "no-referrer",
}

T = TypeVar("T")
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Routes:
    def __init__(
        self,
        ledger: Path,
        runner: Runner | None = None,
        simulated: Simulated = dict,
        backups: Backups | None = None,
        depot: Depot | None = None,
    ) -> None:
        self._backups, self._depot = backups, depot
        self._ledger, self._runner, self._views = ledger, runner, Views(ledger, simulated)
        # One thread, so that no number of browsers can crowd out the market.
        self.reader = ThreadPoolExecutor(1)

    def table(self) -> list[web.RouteDef]:
        routes = {
            "/api/v1/slots": self._window,
            r"/api/v1/slots/{slot:\d{1,11}}": self._slot,
            "/api/v1/live": self._live,
            **dict.fromkeys(["/", *(f"/{name}" for name in ASSETS)], self._asset),
            **({"/healthz": self._health, "/metrics": self._metrics} if self._runner else {}),
        }
        return [web.get(path, handler) for path, handler in routes.items()]

    async def _read(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self.reader, work)
        except InputError as error:
            raise web.HTTPServiceUnavailable(text=str(error)) from None

    async def _asset(self, request: web.Request) -> web.StreamResponse:
        return web.FileResponse(asset(request.path.lstrip("/") or "index.html"), headers={"Cache-Control": "no-cache"})

    async def _window(self, request: web.Request) -> web.Response:
        until = request.query.get("until", str(FAR_FUTURE))
        if not (until.isascii() and until.isdigit() and len(until) < 15):
            raise web.HTTPBadRequest(text="until must be whole seconds since 1970")
        return _json(await self._read(lambda: self._views.window(int(until))))

    async def _slot(self, request: web.Request) -> web.Response:
        return _json(await self._read(lambda: self._views.slot(int(request.match_info["slot"]))))

    async def _live(self, request: web.Request) -> web.Response:
        if not self._runner:
            return _json(None)
        live = snapshot(self._runner, self._backups, self._depot)

        def complete() -> dict[str, object]:
            with open_ledger(self._ledger) as ledger:
                return live.model_dump() | {
                    "entries": ledger.head()[0],
                    "flows": flows(self._views.site(ledger), powers_of(live.powers, live.by_phase_w)),
                    "residuals_wh": residuals_wh(ledger, live.coming_slot),
                }

        return _json(await self._read(complete))

    async def _health(self, request: web.Request) -> web.Response:
        assert self._runner
        problems = snapshot(self._runner, self._backups, self._depot).problems
        return web.Response(status=503 if problems else 200, text="\n".join(problems or ["ok"]) + "\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        assert self._runner
        live = snapshot(self._runner, self._backups, self._depot)
        text = Metrics(live, await self._read(lambda: ledger_figures(live, self._ledger, self._views))).text()
        return web.Response(body=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})


@asynccontextmanager
async def serving(settings: Dashboard, routes: Routes) -> AsyncIterator[str]:
    """Yield the dashboard's URL, or raise `InputError`."""

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        _admit(request, settings.token)
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    app = web.Application(middlewares=[guard], client_max_size=1024)
    app.add_routes(routes.table())
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, settings.listen, settings.port).start()
        except OSError as error:
            where = f"{settings.listen}:{settings.port}"
            raise InputError(
                f"the dashboard cannot listen on {where} ({error.strerror}); choose another port"
            ) from None
        host, port = runner.addresses[0][:2]
        yield f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    finally:
        await runner.cleanup()
        routes.reader.shutdown(wait=False, cancel_futures=True)


async def serve_live(settings: Dashboard, ledger: Path, backups: Backups | None, depot: Depot, runner: Runner) -> None:
    """The market goes on whether or not the dashboard can listen."""
    while True:
        try:
            async with serving(settings, Routes(ledger, runner, backups=backups, depot=depot)) as url:
                runner.log.info("dashboard", url)
                await asyncio.Future()
        except InputError as error:
            runner.log.warn("dashboard", str(error))
        await asyncio.sleep(_RETRY_S)


def _admit(request: web.Request, token: str) -> None:
    if not token:
        # Another site's page could otherwise point its own name at 127.0.0.1 and read this one.
        if not is_loopback(request.host.rpartition(":")[0].strip("[]") or request.host):
            raise web.HTTPForbidden(text="Open the dashboard as localhost or 127.0.0.1, or give it a token.")
        return

    bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
    offered = request.query.get("token") or bearer or request.cookies.get(_COOKIE, "")
    if not hmac.compare_digest(offered.encode(errors="replace"), token.encode()):
        raise web.HTTPUnauthorized(text="Add ?token=… to the address.", headers={"WWW-Authenticate": "Bearer"})
    if request.path == "/" and "token" in request.query:
        redirect = web.HTTPSeeOther("/")
        redirect.set_cookie(_COOKIE, token, httponly=True, samesite="Lax")
        raise redirect


def _json(document: object) -> web.Response:
    return web.Response(body=to_json(document, inf_nan_mode="null"), content_type="application/json")
