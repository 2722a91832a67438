"""One HTTP request for each connection, by h11, bounded in size, time and number."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus

import h11

_MOST_BYTES = 16_384
_MOST_CONNECTIONS = 32
_PATIENCE_S = 10
# Reading years of bills for the first time takes a small device a while.
_WORK_S = 300
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Connection": "close",
}


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    headers: Mapping[str, str]  # by their names in lower case
    body: bytes


@dataclass(frozen=True)
class Response:
    body: bytes
    type: str
    status: int = HTTPStatus.OK
    headers: Mapping[str, str] = field(default_factory=dict)


class Server:
    def __init__(self, answer: Callable[[Request], Awaitable[Response]]) -> None:
        self._answer, self._open = answer, 0

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._open += 1
        try:
            with suppress(OSError, asyncio.CancelledError):
                if self._open <= _MOST_CONNECTIONS:
                    await self._serve(h11.Connection(h11.SERVER, _MOST_BYTES), reader, writer)
        finally:
            self._open -= 1
            writer.close()

    async def _serve(self, line: h11.Connection, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        request = None
        try:
            request = await asyncio.wait_for(_read(line, reader), _PATIENCE_S)
            response = await asyncio.wait_for(self._answer(request), _WORK_S)
        except h11.RemoteProtocolError as error:
            response = Response(f"{error}\n".encode(), "text/plain", error.error_status_hint)

        own = {"Content-Type": f"{response.type}; charset=utf-8", "Content-Length": str(len(response.body))}
        headers = [*(_HEADERS | own | dict(response.headers)).items()]
        head = h11.Response(status_code=response.status, reason=HTTPStatus(response.status).phrase, headers=headers)
        writer.write(line.send(head))
        if not request or request.method != "HEAD":
            writer.write(line.send(h11.Data(response.body)))
        await asyncio.wait_for(writer.drain(), _PATIENCE_S)


async def _read(line: h11.Connection, reader: asyncio.StreamReader) -> Request:
    head, body = None, b""
    while not isinstance(event := line.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            line.receive_data(await reader.read(_MOST_BYTES))
        elif isinstance(event, h11.Request):
            head = event
        elif not isinstance(event, h11.Data):
            raise ConnectionResetError
        elif len(body := body + event.data) > _MOST_BYTES:
            raise h11.RemoteProtocolError("the body is too long", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
    assert head
    headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
    return Request(head.method.decode(), head.target.decode("latin-1").partition("?")[0], headers, body)
