"""Numbers in the JSON that devices send."""

import json
import math
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

from gridpact.devices.driver import DeviceError


def parse_json(data: bytes) -> object:
    try:
        return json.loads(data)
    except (ValueError, RecursionError):
        raise DeviceError("its reply is not JSON; check the url") from None


def find(document: object, path: str) -> list[object]:
    """Steps are joined by dots. One with a * takes all that match, and of paths joined by | the first that is there."""
    paths = ([step for step in each.split(".") if step] for each in path.split("|"))
    return next((found for steps in paths if (found := [*_walk(document, steps)])), [])


def number_at(document: object, path: str) -> float | None:
    """All that is found adds up, and so does an array, such as one with a value for each phase."""
    parts: list[Any] = [part for each in find(document, path) for part in (each if isinstance(each, list) else [each])]
    try:
        total = sum(map(float, parts))
    except (ValueError, TypeError, OverflowError):
        return None
    return total if parts and math.isfinite(total) else None


def total_of(parts: Sequence[float | None]) -> float | None:
    return None if None in parts or not parts else sum(part or 0 for part in parts)


def _walk(value: object, steps: list[str]) -> Iterator[object]:
    if not steps:
        yield value
    elif isinstance(value, dict | list):
        step, items = steps[0], value.items() if isinstance(value, dict) else enumerate(value)
        if isinstance(value, list) and step.startswith("-") and step[1:].isdecimal():
            step = str(len(value) + int(step))
        for key, inner in items:
            if str(key) == step or ("*" in step and fnmatchcase(str(key), step)):
                yield from _walk(inner, steps[1:])
