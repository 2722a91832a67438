"""Where an MQTT broker is, and how to prove who is calling."""

import ipaddress
import re
from typing import Annotated, Self
from urllib.parse import SplitResult, urlsplit

from pydantic import AfterValidator, model_validator

from gridpact.errors import InputError
from gridpact.schema import Model


def _host(text: str) -> str:
    found = re.fullmatch(r"(?:[A-Za-z0-9-]{1,63}\.){0,10}[A-Za-z0-9-]{1,63}(?::([0-9]{1,5}))?", text)
    if not found or not 0 < int(found[1] or 1) < 2**16:
        raise ValueError('give a host name or an IPv4 address, such as "192.168.1.10" or "pcc.example.org:8883"')
    return text


def _ipv4(text: str) -> str:
    try:
        return str(ipaddress.IPv4Address(text))
    except ValueError:
        raise ValueError('give an IPv4 address, such as "0.0.0.0" for all') from None


Host = Annotated[str, AfterValidator(_host)]
IPv4 = Annotated[str, AfterValidator(_ipv4)]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Broker(Model):
    url: str
    ca: str | None = None
    certificate: str | None = None
    private_key: str | None = None
    allow_plain: bool = False

    @model_validator(mode="after")
    def _check_url(self) -> Self:
        try:
            is_url = self.address.scheme in ("mqtt", "mqtts") and self.host.encode("idna") and self.port
        except ValueError:
            is_url = False
        if not is_url:
            raise InputError("url must look like mqtts://host:8883 or mqtt://127.0.0.1:1883")
        if not (self.uses_tls or self.allow_plain or is_loopback(self.host)):
            raise InputError(f"url is plain TCP to {self.host}, beyond loopback; use mqtts://, or set allow_plain")
        return self

    @property
    def address(self) -> SplitResult:
        return urlsplit(self.url)

    @property
    def uses_tls(self) -> bool:
        return self.address.scheme == "mqtts"

    @property
    def host(self) -> str:
        return self.address.hostname or ""

    @property
    def hosts(self) -> list[str]:
        """Avahi renames NAME.local to NAME-2.local, and so on, when it takes its own echo for a rival."""
        name = self.host.removesuffix(".local")
        return [
            self.host,
            *(f"{name}-{number}.local" for number in range(2, 6) if name != self.host and len(name) < 62),
        ]

    @property
    def port(self) -> int:
        return self.address.port or (8883 if self.uses_tls else 1883)

    def at(self, host: str) -> Self:
        user, at, _ = self.address.netloc.rpartition("@")
        return self.model_copy(update={"url": f"{self.address.scheme}://{user}{at}{host}:{self.port}"})
