"""Which of the rows above a table name its columns, and which speak of the whole file."""

from itertools import pairwise
from typing import NamedTuple

from gridpact.inputs.tables import words
from gridpact.inputs.tables.layouts import is_date
from gridpact.inputs.tables.numbers import is_number
from gridpact.inputs.times.timestamps import read_stamp

SLOTS_A_DAY = (24, 48, 96, 144, 288)


class Header(NamedTuple):
    labels: list[str]
    released_labels: list[str]  # as release 0.1.0 read them: with no metering point, and no title from further left
    preamble: list[str]
    after_members: int  # the first column to the right of the last metering point, or else the width


def read_header(above: list[list[str]], width: int, filled_width: int) -> Header:
    """The header is the nearest full row above the data, with a row of units below it or of groups above it."""

    def filled(cells: list[str]) -> int:
        return sum(map(bool, cells))

    def is_units(cells: list[str]) -> bool:
        return all(len(cell) < 12 and not words.TIME(cell) for cell in cells) and not any(map(read_stamp, cells))

    def is_about_the_export(cells: list[str]) -> bool:
        """It has a date beside the table, and leaves it to the last row to head the times."""
        heads_times = any(map(words.TIME, cells[:filled_width])) or not any(map(words.TIME, above[-1]))
        return not heads_times and any(map(is_date, cells[filled_width:]))

    about = [index for index, cells in enumerate(above[:-1]) if is_about_the_export(cells)]
    near = range(max(len(above) - 3, about[-1] + 1 if about else 0), len(above))
    most = max((filled(above[index][:width]) for index in near), default=0)
    full = [index for index in near if filled(above[index]) >= max(2, 0.7 * most)]
    if len(full) > 1 and is_units(above[full[-1]]):
        full.pop()
    top = full[-1] if full else len(above)
    preamble = [cell for cells in above[:top] for cell in cells if cell]

    header, released = above[top:], above[top:]
    if top and header and _is_grouping(above[top - 1], header[0]):
        top -= 1
        if _directs(above[top], header[0]):
            header.insert(0, _spread(above[top]))
        if any(map(_is_more_than_generation, above[top][1:])):
            released.insert(0, above[top])
    # A file of many members has their metering points, and perhaps their directions, in rows further up.
    ends = []
    for cells in reversed(above[:top] if header else []):
        if len(cells) > 2 and (_lists_members(cells) or (len(header) > 1 and _is_all_directions(cells))):
            header.insert(0, _spread(cells))
            ends += [place + 1 for place, cell in enumerate(cells) if words.METERING_POINT.search(cell)]
    width = max([width, *map(len, header)])
    return Header(_labels(header, width), _labels(released, width), preamble, max(ends, default=width))


def _labels(header: list[list[str]], width: int) -> list[str]:
    parts = zip(*(cells + [""] * (width - len(cells)) for cells in header or [[]]), strict=True)
    return [" ".join(" ".join(part).split()) for part in parts]


def _spread(titles: list[str]) -> list[str]:
    """A title over several columns stands only in the first."""
    spread = titles[:1]
    for title in titles[1:]:
        spread.append(title or spread[-1])
    return spread


def _lists_members(cells: list[str]) -> bool:
    filled = [cell for cell in cells[1:] if cell]
    return len(filled) > 1 and all(map(words.METERING_POINT.search, filled))


def _is_all_directions(cells: list[str]) -> bool:
    return all(cell and " " not in cell and words.directions(cell) for cell in cells[1:])


def _is_grouping(cells: list[str], labels: list[str]) -> bool:
    """The times of one day are no groups of columns."""
    clocks = [stamp.clock_s for stamp in map(read_stamp, labels) if stamp and not stamp.date]
    is_one_day = min(SLOTS_A_DAY) <= len(clocks) < 2 * len(set(clocks))
    if len(cells) != len(labels) or is_one_day:
        return False
    return any(map(words.directions, cells[1:])) and not any(is_number(cell) or is_date(cell) for cell in cells)


def _directs(titles: list[str], labels: list[str]) -> bool:
    """In a line of a key and its value, "solar" may be part of a name, and does not overrule what the columns say."""
    is_key_and_value = all(titles[:2]) and not any(titles[2:])
    telling = of_energy(titles)[1:]
    if is_key_and_value and any(map(words.directions, labels)):
        return _is_more_than_generation(telling[0])
    return any(map(words.directions, telling))


def _is_more_than_generation(title: str) -> bool:
    return words.IMPORT(title) or words.EXPORT(title) or words.CONSUMPTION(title)


def of_energy(cells: list[str]) -> list[str]:
    """Blank the cells that only say how the file was made, as "Data export" does, or "Generated" before a date."""

    def is_of_the_file(cell: str, after: str) -> bool:
        text = f"{cell} {after}" if is_date(after) else cell
        return words.OF_THE_FILE(text) and not words.directions(words.OF_THE_FILE.removed_from(text))

    return ["" if is_of_the_file(cell, after) else cell for cell, after in pairwise([*cells, ""])]
