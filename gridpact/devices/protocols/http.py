"""Requests to a device or a hub in the home. Each is bounded in size and time, and no redirect is followed."""

import asyncio
import json
import ssl
from http import HTTPStatus
from urllib.parse import urlsplit

import h11

from gridpact.devices.driver import DeviceError, Refused
from gridpact.devices.protocols.json_paths import parse_json
from gridpact.devices.protocols.tape import note

# evcc's state, with its forecasts, takes a few hundred kB.
_MOST_BYTES = 2**20
_TIMEOUT_S = 5


class Client:
    def __init__(self, url: str, token: str = "") -> None:
        self._url = parts = urlsplit(url)
        self._tls = ssl.create_default_context() if parts.scheme == "https" else None
        self._headers = [("Host", parts.netloc), ("Accept", "application/json"), ("Connection", "close")]
        self._headers += [("Authorization", f"Bearer {token}")] if token else []

    async def get(self, route: str = "") -> object:
        note("reply", body := await self.call("GET", route), route)
        return parse_json(body)

    async def call(self, method: str, route: str, document: object = None) -> bytes:
        """An error never repeats what the other end said, since that could hold the token."""
        url = self._url
        target = url.path.rstrip("/") + route if route else (url.path or "/") + (url.query and f"?{url.query}")
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                status, body = await self._exchange(method, target, json.dumps(document).encode() if document else b"")
        except TimeoutError:
            raise DeviceError(f"no answer within {_TIMEOUT_S} s; check the url") from None
        except ssl.SSLCertVerificationError as error:
            raise DeviceError(f"its certificate is not trusted ({error.verify_message})") from None
        except OSError as error:
            raise DeviceError(f"no connection ({error.strerror or 'it hung up'}); check the url") from None
        except h11.ProtocolError:
            raise DeviceError("its reply is not HTTP, or is cut short; check the url") from None

        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise Refused(f"it refuses this node (status {status}); check the token, or that its local API is open")
        if status >= HTTPStatus.MULTIPLE_CHOICES:
            kind = DeviceError if status > HTTPStatus.INTERNAL_SERVER_ERROR else Refused
            raise kind(f"{method} {route or 'of its url'} gets status {status}; check the settings")
        return body

    async def _exchange(self, method: str, target: str, body: bytes) -> tuple[int, bytes]:
        port = self._url.port or (443 if self._tls else 80)
        reader, writer = await asyncio.open_connection(self._url.hostname, port, ssl=self._tls)
        try:
            line = h11.Connection(h11.CLIENT)
            headers = [*self._headers, ("Content-Length", str(len(body))), ("Content-Type", "application/json")]
            for part in h11.Request(method=method, target=target, headers=headers), h11.Data(body), h11.EndOfMessage():
                writer.write(line.send(part) or b"")
            return await _reply(line, reader)
        finally:
            writer.transport.abort()


async def _reply(line: h11.Connection, reader: asyncio.StreamReader) -> tuple[int, bytes]:
    status, body, size = 0, bytearray(), 0
    while not isinstance(event := line.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            line.receive_data(data := await reader.read(4096))
            await asyncio.sleep(0)  # a read returns at once while data waits, so a flood would hold the loop
            if (size := size + len(data)) > _MOST_BYTES:
                raise DeviceError(f"its reply is longer than {_MOST_BYTES // 2**20} MiB; check the url")
        elif isinstance(event, h11.Response):
            status = event.status_code
        elif isinstance(event, h11.Data):
            body += event.data
        elif not isinstance(event, h11.InformationalResponse):
            raise ConnectionResetError
    return status, bytes(body)
