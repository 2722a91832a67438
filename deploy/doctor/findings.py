"""What `gridpact doctor` says of one thing."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["ok", "warning", "failed"]
Verdict = tuple[Status, str]


@dataclass(frozen=True)
class Finding:
    check: str
    status: Status
    text: str
