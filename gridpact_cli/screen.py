"""Printing. Users' text is never taken for markup or for terminal codes."""

import json
import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from rich import box
from rich.console import Console
from rich.table import Table

from gridpact.units import currency

out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)


def printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(text: str = "", *, to: Console = out) -> None:
    to.print(printable(text), soft_wrap=True)


def show_json(document: object) -> None:
    print(json.dumps(document, indent=1, default=float, allow_nan=False))


def show_table(headers: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int = 1) -> None:
    """The first columns hold text and the rest numbers. A table grows wider rather than cut a number short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for number, header in enumerate(headers):
        table.add_column(header, justify="left" if number < text_columns else "right")
    for row in rows:
        table.add_row(*map(printable, row))
    Console(markup=False, emoji=False, highlight=False, width=1000).print(table)


def money(amount: int) -> str:
    return f"{currency(amount):z,.2f}"


def kwh(energy_wh: float) -> str:
    return f"{energy_wh / 1000:z,.1f}"


def local(time: float, zone: str) -> str:
    return datetime.fromtimestamp(time, ZoneInfo(zone)).strftime("%Y-%m-%d %H:%M %Z")
