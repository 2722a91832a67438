"""Each list in a JSON document, as a sheet under the document's other values."""

import re
from collections.abc import Iterator
from typing import Any

from gridpact.errors import InputError
from gridpact.files import parse_json
from gridpact.inputs.formats.csv_and_xlsx import MAX_CELLS, MAX_COLUMNS, MAX_NESTING, Sheet, cell_text, limited

# The other values that are kept, for the unit or the direction that they may name.
_MOST_ABOVE = 200
Record = dict[str, Any]


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text))


def json_sheets(text: str) -> list[Sheet]:
    document = dict(_leaves("", parse_json(text, source="its text"), 0))
    above = [[f"{key}: {cell_text(value)}"] for key, value in document.items() if not isinstance(value, list)]
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}

    tables, side_by_side = list[tuple[str, Iterator[list[str]]]](), dict[int, Record]()
    for key, items in lists.items():
        if isinstance(items[0], dict):
            tables += [(" ".join(filter(None, (key, inner))), _rows(records)) for inner, records in _records(items, 0)]
        elif isinstance(items[0], list):
            tables.append((key, ([*map(cell_text, each)] for each in items if isinstance(each, list))))
        else:
            side_by_side.setdefault(len(items), {})[key] = items
    tables += [(" ".join(columns), _columns(columns)) for columns in side_by_side.values()]
    if len(tables) > MAX_COLUMNS:
        raise InputError(f"has over {MAX_COLUMNS:,} lists; split it")
    return [Sheet(title, limited(enumerate([*above[:_MOST_ABOVE], *rows], 1))) for title, rows in tables]


def _records(items: list[Any], depth: int) -> list[tuple[str, list[Record]]]:
    """Records that hold lists of records give a table for each of those, in which their own values are repeated."""
    records = [dict(_leaves("", each, depth)) for each in items]
    inner: dict[str, list[Record]] = {}
    for record in records:
        lists = {key: value for key, value in record.items() if value and isinstance(value, list)}
        nested = {key: value for key, value in lists.items() if isinstance(value[0], dict)}
        own = {key: value for key, value in record.items() if key not in nested} if nested else {}
        for key, value in nested.items():
            for deeper, found in _records(value, depth + 1):
                _refuse_too_many(len(found), len(own))
                inner.setdefault(f"{key} {deeper}".strip(), []).extend(own | each for each in found)
    # A short list within each record only remarks on it.
    tables = [(key, found) for key, found in inner.items() if len(found) > len(records) or len(records) == 1]
    return tables if len(records) == 1 and tables else [("", records), *tables]


def _rows(records: list[Record]) -> Iterator[list[str]]:
    yield (keys := [*dict.fromkeys(key for record in records for key in record)])
    _refuse_too_many(len(records), len(keys))
    for record in records:
        yield ["" if isinstance(value := record.get(key), list) else cell_text(value) for key in keys]


def _columns(columns: Record) -> Iterator[list[str]]:
    yield [*columns]
    yield from ([*map(cell_text, cells)] for cells in zip(*columns.values(), strict=True))


def _refuse_too_many(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(f"has over {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells; split it")


def _leaves(key: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > MAX_NESTING:
        raise InputError(f"is nested more than {MAX_NESTING} deep; flatten it")
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(f"{key} {name}".strip(), inner, depth + 1)
    else:
        yield key, value
