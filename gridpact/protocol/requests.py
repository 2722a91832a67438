"""What a script may wait for. A script is a generator, so that an exchange of many rounds reads top to bottom."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

from gridpact.protocol.messages import Reply, Request


@dataclass(frozen=True)
class Ask:
    """Send each node its request and wait for `Answers`. `check` raises `PeerError` on a bad reply."""

    requests: Mapping[str, Request]
    check: Callable[[str, Reply], None]


@dataclass
class Answers:
    replies: dict[str, Any] = field(default_factory=dict)
    payloads: dict[str, bytes] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)  # and why


@dataclass(frozen=True)
class Compute:
    work: Callable[[], Any]


T = TypeVar("T")


Script: TypeAlias = Generator[Ask | Compute, Any, T]
