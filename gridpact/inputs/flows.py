"""Decides which of a table's channels are a meter's import and export, in which unit, and of what kind."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridpact.inputs import words
from gridpact.inputs.channels import Channel, listed, named
from gridpact.inputs.hints import Ambiguous, MeterFile
from gridpact.inputs.intervals import as_intervals, as_readings
from gridpact.inputs.registers import counts_up, rises
from gridpact.inputs.source import Parsed
from gridpact.series import Series

Direction = Literal["import", "export"]
_UNITS = "kWh, Wh, kW or W"


@dataclass(frozen=True)
class Flow:
    direction: Direction
    description: str
    energy_kwh: Series
    is_register: bool = False


def find_flows(parsed: Parsed, hints: MeterFile, notes: list[str]) -> list[Flow]:
    flows, used = [], set()
    for direction, candidates in _candidates(parsed, hints, notes).items():
        is_register = {each.name: _is_register(each, candidates, parsed, hints) for each in candidates}
        is_named = getattr(hints, f"{direction}_column") is not None
        for channel in candidates if is_named else _parts(_best_kind(candidates, is_register), parsed, direction):
            flows.append(_flow(direction, channel, is_register[channel.name], parsed, hints, notes))
            used.add(channel.name)

    if unused := [each for each in parsed.channels if each.name not in used]:
        notes.append(f"Columns of numbers that are not used: {listed(unused).replace(' or ', ', ')}.")
    return flows


def _candidates(parsed: Parsed, hints: MeterFile, notes: list[str]) -> dict[Direction, list[Channel]]:
    channels, chosen = parsed.channels, dict[Direction, list[Channel]]()
    if hints.import_column:
        chosen["import"] = named(channels, hints.import_column, "import_column")
    if hints.export_column:
        chosen["export"] = named(channels, hints.export_column, "export_column")

    taken = {each.name for own in chosen.values() for each in own}
    free = [each for each in channels if each.name not in taken and _is_energy(each)]
    exports = [each for each in free if words.EXPORT(each.name)]
    imports = [each for each in free if not words.EXPORT(each.name) and words.IMPORT(each.name)]
    rest = [each for each in free if not (words.EXPORT(each.name) or words.IMPORT(each.name))]
    generation = [each for each in rest if words.GENERATION(each.name)]
    rest = [each for each in rest if not words.GENERATION(each.name)]

    unnamed = [each for each in rest if words.energy_units(each.name)]
    unnamed = unnamed or [each for each in rest if len(each.column.sample) > 1 and not _counts_rows(each)] or rest
    imports = imports or [each for each in rest if words.CONSUMPTION(each.name)]
    exports = exports or generation
    if not (imports or exports or chosen):
        if not unnamed:
            raise Ambiguous("no column seems to hold electrical energy", "import_column", listed(channels))
        return {hints.direction or _direction_of_the_file(parsed, notes): unnamed}

    # Beside a column that says "returned", one that says no more than its tariff is what was taken.
    imports = imports or [each for each in unnamed if words.TARIFF(each.name) or words.energy_units(each.name)]
    if hints.direction and not (imports and exports) and not chosen:
        return {hints.direction: imports or exports}
    found: dict[Direction, list[Channel]] = {"import": imports, "export": exports}
    return {direction: own for direction, own in (found | chosen).items() if own}


def _is_energy(channel: Channel) -> bool:
    is_labelling = words.LABELLING(channel.column.label) and not words.energy_units(channel.column.label)
    has_other_unit = channel.unit_text and not words.energy_units(channel.unit_text)
    return not (words.OTHER(channel.name) or is_labelling or has_other_unit) and bool(np.isfinite(channel.values).any())


def _counts_rows(channel: Channel) -> bool:
    return len(channel.values) > 3 and channel.values.min() <= 1 and bool((np.abs(np.diff(channel.values)) == 1).all())


def _direction_of_the_file(parsed: Parsed, notes: list[str]) -> Direction:
    preamble = parsed.table.preamble
    # Many a file calls itself an export, in the other sense.
    telling = [cell for cell in preamble if "export" not in cell.lower()]
    is_import = any(words.IMPORT(cell) or words.CONSUMPTION(cell) for cell in preamble)
    if any(words.EXPORT(cell) or words.GENERATION(cell) for cell in telling) and not is_import:
        return "export"
    if not is_import:
        notes.append(
            "Nothing says which way the energy flows, so it is taken as import; --direction export changes that."
        )
    return "import"


def _unit(channel: Channel, parsed: Parsed, hints: MeterFile) -> str:
    if hints.unit:
        if not (found := words.energy_units(hints.unit)):
            raise Ambiguous(f'"{hints.unit}" is not a unit of energy or power', "unit", _UNITS)
        return found.pop()

    above = {unit for cell in parsed.table.preamble for unit in words.energy_units(cell)}
    for found in words.energy_units(channel.unit_text), words.energy_units(channel.name), above:
        if len(found) == 1:
            return found.pop()
        if found:
            raise Ambiguous(f'"{channel.name}" could be in {" or ".join(sorted(found))}', "unit", _UNITS)
    # An OBIS energy register counts kWh, or else whole Wh.
    if re.search(r"\b[12]\.8\.\d", channel.name) and (np.nan_to_num(channel.values) % 1).any():
        return "kWh"
    raise Ambiguous(f'nothing gives the unit of "{channel.name}"', "unit", _UNITS)


def _is_power(channel: Channel) -> bool:
    return any(not unit.endswith("h") for unit in words.energy_units(f"{channel.name} ({channel.unit_text})"))


def _is_register(channel: Channel, siblings: list[Channel], parsed: Parsed, hints: MeterFile) -> bool:
    if hints.values:
        return hints.values == "registers"
    if _is_power(channel):
        return False

    def verdict(each: Channel) -> bool | None:
        by_time = each.values[np.argsort(parsed.timeline.wall[each.rows], kind="stable")]
        return counts_up(by_time, is_called_so=words.REGISTER(each.name))

    if (own := verdict(channel)) is not None:
        return own
    if np.nanmin(channel.values) == np.nanmax(channel.values):
        others = [verdict(each) for each in (*siblings, *filter(_is_energy, parsed.channels))]
        return next((each for each in others if each is not None), False)
    if (
        words.CONSUMPTION(channel.name)
        or parsed.timeline.length_s is not None
        or not _unit(channel, parsed, hints).endswith("h")
    ):
        return False
    raise Ambiguous(f'"{channel.name}" only rises, as a register would', "values", "intervals or registers")


def _best_kind(candidates: list[Channel], is_register: dict[str, bool]) -> list[Channel]:
    """A register is what bills go by, unless it is read less often. Power comes last."""

    def count(channels: list[Channel]) -> int:
        return max((int(np.isfinite(each.values).sum()) for each in channels), default=0)

    registers = [each for each in candidates if is_register[each.name]]
    energies = [each for each in candidates if not (is_register[each.name] or _is_power(each))]
    return (registers if count(registers) >= 0.9 * count(energies) else energies) or candidates


def _parts(channels: list[Channel], parsed: Parsed, direction: Direction) -> list[Channel]:
    """Return the total if there is one, or else the parts that add up to it."""
    if len(channels) == 1:
        return channels
    sums = np.array([np.nansum(each.values) for each in channels])
    totals = [each for each in channels if words.TOTAL(each.name) and not words.TARIFF(each.name)]
    if len(channels) > 2 and not all(words.TARIFF(each.name) for each in channels):
        totals = totals or [
            each for each, own in zip(channels, sums, strict=True) if np.isclose(2 * own, sums.sum(), 1e-3)
        ]
    if len(totals) == 1:
        return totals

    moments = [np.unique(parsed.timeline.wall[each.rows][np.nan_to_num(each.values) != 0]) for each in channels]
    take_turns = len(np.unique(np.concatenate(moments))) >= 0.95 * sum(map(len, moments))
    is_two_way = any(" out" in words.fold(each.name) for each in channels)
    if not is_two_way and (
        all(words.TARIFF(each.name) for each in channels) or (take_turns and _are_directed(channels))
    ):
        return channels
    raise Ambiguous(f"several columns could be the {direction}", f"{direction}_column", listed(channels))


def _are_directed(channels: list[Channel]) -> bool:
    return all(words.IMPORT(each.name) or words.EXPORT(each.name) or words.CONSUMPTION(each.name) for each in channels)


def _flow(
    direction: Direction, channel: Channel, is_register: bool, parsed: Parsed, hints: MeterFile, notes: list[str]
) -> Flow:
    unit = _unit(channel, parsed, hints)
    if is_register and unit.endswith("h"):
        times, readings = as_readings(channel, parsed.timeline)
        energy_kwh = rises(channel.name, times, readings * words.in_kilo(unit), notes)
        return Flow(direction, f'"{channel.name}", a register in {unit}', energy_kwh, is_register=True)

    series = as_intervals(channel, parsed.timeline, notes)
    kind, hours = (f"{unit} in each interval", 1) if unit.endswith("h") else (f"mean {unit}", series.hours)
    energy_kwh = Series(series.starts, series.ends, series.values * hours * words.in_kilo(unit))
    return Flow(direction, f'"{channel.name}", {kind}', energy_kwh)
