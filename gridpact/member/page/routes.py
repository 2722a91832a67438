"""What the page and the API answer, and to whom.

The token goes in a header and never in a cookie, and a change is a PATCH of JSON. A browser sends neither for another
site's page without asking this server first, and is never told yes.
"""

import asyncio
import hmac
import io
import re
from http import HTTPStatus
from importlib.resources import files
from pathlib import Path

from pydantic_core import to_json

from gridpact.errors import InputError
from gridpact.files import parse_json
from gridpact.ledger.own_bills import OwnAccount
from gridpact.ledger.statement_lines import LINES, statement_lines
from gridpact.market.settlement import Statement
from gridpact.member.config import CustomerConfig
from gridpact.member.page.http import Request, Response
from gridpact.member.page.overview import overview
from gridpact.member.page.wishes import NotRunning, grant, running
from gridpact.mqtt.address import is_loopback
from gridpact.node.runner import Runner
from gridpact.spreadsheet import write_csv

_STATIC = files(__package__) / "static"
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css", "json": "application/json"}
_STATEMENT = re.compile(r"/api/v1/statements/([0-9]{4}-[0-9]{2})\.csv")


class Routes:
    def __init__(self, config: CustomerConfig, folder: Path, runner: Runner) -> None:
        self._config, self._runner, self._token = config, runner, config.page.token if config.page else ""
        self._account, self._reading = OwnAccount(folder / config.store, config.timezone), asyncio.Lock()
        self._assets = {f"/{each.name}": each for each in _STATIC.iterdir()} | {"/": _STATIC / "index.html"}

    async def answer(self, request: Request) -> Response:
        # These hold nothing of the home's.
        if request.method in ("GET", "HEAD") and (asset := self._assets.get(request.path)):
            return Response(asset.read_bytes(), _TYPES[asset.name.rpartition(".")[2]])
        try:
            return self._refusal(request) or await self._api(request)
        except (NotRunning, InputError) as error:
            return _error(HTTPStatus.SERVICE_UNAVAILABLE, str(error))

    def _refusal(self, request: Request) -> Response | None:
        host, offered = request.headers.get("host", ""), request.headers.get("authorization", "")
        if request.headers.get("origin", f"//{host}").partition("//")[2] != host:
            return _error(HTTPStatus.FORBIDDEN, "another site's page cannot use this one")
        if self._token and not hmac.compare_digest(offered.encode(), f"Bearer {self._token}".encode()):
            return _error(HTTPStatus.UNAUTHORIZED, "this needs the household's token", {"WWW-Authenticate": "Bearer"})
        # Another site could otherwise point its own name at 127.0.0.1.
        if not self._token and not is_loopback(re.sub(r":[0-9]*$", "", host).strip("[]")):
            return _error(HTTPStatus.FORBIDDEN, "open this page as localhost or 127.0.0.1")
        return None

    async def _api(self, request: Request) -> Response:
        route = request.method, request.path
        if route == ("PATCH", "/api/v1/choices"):
            if request.headers.get("content-type", "").partition(";")[0].strip() != "application/json":
                return _error(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "send application/json")
            try:
                grant(self._runner, parse_json(request.body.decode(errors="replace"), source="choices"))
            except InputError as error:
                return _error(HTTPStatus.BAD_REQUEST, str(error))
        elif request.method == "GET" and (month := _STATEMENT.fullmatch(request.path)):
            async with self._reading:
                return await asyncio.to_thread(self._statement, month[1])
        elif route != ("GET", "/api/v1/home"):
            return _error(
                HTTPStatus.NOT_FOUND,
                "there is GET /api/v1/home and /api/v1/statements/YYYY-MM.csv, and PATCH /api/v1/choices",
            )

        async with self._reading:
            await asyncio.to_thread(self._account.catch_up)
        runner, config = self._runner, self._runner.config
        assert isinstance(config, CustomerConfig)
        return Response(to_json(overview(running(runner), config, self._account, runner.updates)), _TYPES["json"])

    def _statement(self, month: str) -> Response:
        """A row for each day, and their sum."""
        self._account.catch_up()
        if month not in self._account.months:
            return _error(HTTPStatus.NOT_FOUND, f"nothing is billed for {month}")
        statements: dict[str, Statement] = self._account.days(month) | {month: self._account.months[month]}
        config, text = self._config, io.StringIO()
        rows = [
            [when, config.id, config.currency, *statement_lines(each).values()] for when, each in statements.items()
        ]
        write_csv(text, ["period", "customer", "currency", *LINES], rows)
        saved_as = {"Content-Disposition": f'attachment; filename="{config.id}-{month}.csv"'}
        return Response(text.getvalue().encode(), "text/csv", headers=saved_as)


def _error(status: HTTPStatus, text: str, headers: dict[str, str] | None = None) -> Response:
    return Response(to_json({"error": text}), _TYPES["json"], status, headers or {})
