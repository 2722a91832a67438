"""Green Button XML (ESPI), the North American standard for interval data."""

from collections import defaultdict
from xml.etree.ElementTree import Element

import numpy as np

from gridpact.errors import InputError
from gridpact.inputs.flows import Flow
from gridpact.inputs.formats.xml_tree import xml_tree
from gridpact.inputs.hints import Direction
from gridpact.series import Series

_WATT_HOURS = "72"
_DIRECTIONS: dict[str, Direction] = {"1": "import", "19": "export", "4": "import"}  # 4 is net, and signed


def green_button_flows(text: str, notes: list[str]) -> list[Flow]:
    root = xml_tree(text)
    try:
        flows = [flow for kind, blocks in _blocks_by_type(root).items() if (flow := _flow(kind, blocks))]
    except (ValueError, ArithmeticError):
        raise InputError(
            "has an IntervalReading without a whole start, duration and value; download it again"
        ) from None
    if not flows:
        raise InputError(
            "is XML, but holds no Green Button readings of electrical energy in Wh; give an export that does"
        )

    # A file may give the same energy by the day and by the quarter of an hour.
    finest = {each.direction: each for each in sorted(flows, key=lambda each: len(each.energy_kwh.starts))}
    if len(finest) < len(flows):
        notes.append("Of several series in one direction, only the one with the most readings is used.")
    notes.append("Green Button times are in UTC.")
    return list(finest.values())


def _blocks_by_type(root: Element) -> dict[Element, list[Element]]:
    """A block hangs under a meter reading, which links to its type. Without links, the type before it holds."""

    def links(entry: Element, relation: str) -> list[str]:
        return [link.get("href", "").strip() for link in entry.findall("link") if link.get("rel") == relation]

    entries = root.findall(".//entry") or [root]
    types = {href: kind for entry in entries for kind in entry.iter("ReadingType") for href in links(entry, "self")}
    by_link = {
        href: types[related]
        for entry in entries
        if entry.find(".//MeterReading") is not None
        for related in links(entry, "related")
        if related in types
        for href in links(entry, "self") + links(entry, "related")
    }

    blocks, latest = defaultdict[Element, list[Element]](list), next(root.iter("ReadingType"), None)
    for entry in entries:
        latest = next(entry.iter("ReadingType"), latest)
        above = links(entry, "up") + [href.partition("/IntervalBlock")[0] for href in links(entry, "self")]
        if (kind := next((by_link[href] for href in above if href in by_link), latest)) is not None:
            blocks[kind] += entry.iter("IntervalBlock")
    return blocks


def _flow(kind: Element, blocks: list[Element]) -> Flow | None:
    def field(element: Element, path: str, otherwise: str = "") -> str:
        return (element.findtext(path) or "").strip() or otherwise

    direction = _DIRECTIONS.get(field(kind, "flowDirection", "1"))
    if field(kind, "uom") != _WATT_HOURS or field(kind, "commodity", "1") not in ("0", "1", "2") or not direction:
        return None

    usual = field(kind, "intervalLength")
    readings = {
        int(field(each, "timePeriod/start")): (
            int(field(each, "timePeriod/duration", usual)),
            float(field(each, "value")),
        )
        for block in blocks
        for each in block.iter("IntervalReading")
    }
    if not readings:
        return None
    starts, lengths, values = np.array([(start, *readings[start]) for start in sorted(readings)]).T
    if not (np.isfinite(values).all() and lengths.min() > 0 and starts[0] >= 0 and (starts + lengths).max() < 2**32):
        raise ValueError
    ends = np.minimum(starts + lengths, np.append(starts[1:], np.inf))
    energy_kwh = values * 10.0 ** (int(field(kind, "powerOfTenMultiplier", "0")) - 3)
    return Flow(
        direction, "Green Button, Wh in each interval", Series(starts.astype(int), ends.astype(int), energy_kwh)
    )
