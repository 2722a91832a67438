"""Decides which of a table's channels are a meter's import and export, in which unit, and of what kind."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from typing import Literal

import numpy as np

from gridpact.errors import InputError
from gridpact.inputs.hints import Ambiguous, MeterFile, flag
from gridpact.inputs.registers import counts_up, rises
from gridpact.inputs.sheets import Parsed, understood
from gridpact.inputs.tables import words
from gridpact.inputs.tables.channels import AGREES, Channel, choices, listed, named
from gridpact.inputs.tables.header import of_energy
from gridpact.inputs.tables.numbers import decimal_marks, is_number, read_numbers
from gridpact.inputs.tables.table import Table
from gridpact.inputs.times.intervals import as_intervals, as_readings
from gridpact.schema import plain
from gridpact.series import Series
from gridpact.units import DAY_S, HOUR_S

Direction = Literal["import", "export"]
_DIRECTIONS: tuple[Direction, ...] = "import", "export"
_COLUMN_HINTS = "import_column", "export_column"
# As a column's name, it says that the file has no energy that way.
NONE = "none"
_UNITS = "kWh, Wh, kW or W"
# An inverter's standby and a meter's corrections have the wrong sign, but stay below this share of the other direction.
_STRAY = 0.05


class ManyMembers(Ambiguous):
    def __init__(self, members: list[str]) -> None:
        super().__init__(f"holds {len(members)} members", "member", choices(members))


@dataclass(frozen=True)
class Flow:
    direction: Direction
    description: str
    energy_kwh: Series
    is_register: bool = False


def find_flows(parsed: Parsed, hints: MeterFile, notes: list[str]) -> list[Flow]:
    channels, hints = of_one_member(parsed.channels, hints)
    candidates = _candidates(channels, hints, notes)
    is_register = {it.name: _is_register(it, own, channels, hints) for own in candidates.values() for it in own}
    # Import and export cover the same time only if they are of one kind.
    prefers_registers = all(any(is_register[it.name] for it in own) for own in candidates.values())

    flows, used = [], list[Channel]()
    for direction, own in candidates.items():
        own = _without_coarser_copies(own, is_register)
        if getattr(hints, f"{direction}_column") is None:
            own = _parts(_best_kind(_finest(own), is_register, prefers_registers=prefers_registers), direction, notes)
        elif len({(it.column.label, it.rows[0]) for it in own}) < len(own):
            raise Ambiguous("several columns have that name", f"{direction}_column", listed(own))
        flows += [_flow(direction, each, is_register[each.name], hints, notes) for each in own]
        used += own

    if not (hints.import_column and hints.export_column):
        notes += _counted_twice(flows)
    notes[:0] = [line for each in used for line in understood(each)] + parsed.notes
    nobodys = [each for each in parsed.channels if not each.member and not any(each is it for it in channels)]
    if unused := [each for each in channels + nobodys if not any(each is it for it in used)]:
        notes.append(f"Columns of numbers that are not used: {listed(unused).replace(' or ', ', ')}.")
    return flows


def _counted_twice(flows: list[Flow]) -> Iterator[str]:
    """A column with both signs holds both directions, so what another column adds to it is seldom the meter's."""
    for flow, other in permutations(flows, 2):
        kwh = flow.energy_kwh.values
        lesser_sign_kwh = min(kwh.clip(0).sum(), -kwh.clip(None, 0).sum())
        if flow.direction != other.direction and lesser_sign_kwh > _STRAY * abs(other.energy_kwh.values).sum() > 0:
            yield (
                f"Warning: the {flow.direction} has both signs, so the {other.direction} may count twice. "
                f"If its column is not the meter's, give {flag(f'{other.direction}_column')} {NONE}."
            )


def members_of(channels: list[Channel]) -> list[str]:
    return [*dict.fromkeys(each.member for each in channels if each.member)]


def of_one_member(channels: list[Channel], hints: MeterFile) -> tuple[list[Channel], MeterFile]:
    """A column's hint may name a member instead, or a column of just one."""
    members, wanted = members_of(channels), hints.member
    if not wanted and len(members) > 1:
        given = {key: name for key in _COLUMN_HINTS if (name := getattr(hints, key)) not in (None, NONE)}
        chosen = {key: members_of(named(channels, name, key)) for key, name in given.items()}
        if len({member for own in chosen.values() for member in own}) > 1:
            return channels, hints  # several meters of one home, each named
        if given and not any(chosen.values()):
            return [each for each in channels if not each.member], hints  # such as the sum of all members
        if not (wanted := next((own[0] for own in chosen.values() if own), None)):
            raise ManyMembers(members)
        hints = hints.model_copy(update={key: None for key, name in given.items() if plain(name) == plain(wanted)})
    if not wanted:
        return channels, hints
    if not (own := [each for each in channels if plain(each.member) == plain(wanted)]):
        raise Ambiguous(f'has no member "{wanted}"', "member", choices(members) or "left out, since it names none")
    return own, hints


def _candidates(channels: list[Channel], hints: MeterFile, notes: list[str]) -> dict[Direction, list[Channel]]:
    chosen: dict[Direction, list[Channel]] = {
        direction: [] if name == NONE else named(channels, name, f"{direction}_column")
        for direction in _DIRECTIONS
        if (name := getattr(hints, f"{direction}_column"))
    }
    taken = {each.name for own in chosen.values() for each in own}
    free = [each for each in channels if each.name not in taken and _is_energy(each)]
    # What a community has shared, or import less export, counts only where the meter's own energy is not there.
    netted = [each for each in free if _is_netted(each)]
    is_made = [words.ALLOCATED(each.name) or words.NET(each.name) for each in free]
    free = [each for each, made in zip(free, is_made, strict=True) if not made] or ([] if chosen else free)

    exports = [each for each in free if words.EXPORT(each.name) and not words.NET(each.name)]
    exports = exports or [each for each in netted if words.EXPORT(each.name)]
    imports = [each for each in free if not any(each is it for it in exports) and words.IMPORT(each.name)]
    imports = imports or [each for each in netted if words.IMPORT(each.name)]
    rest = [each for each in free if not any(each is it for it in exports + imports)]
    generation = [each for each in rest if words.GENERATION.place(each.name) < words.CONSUMPTION.place(each.name)]
    rest = [each for each in rest if not any(each is it for it in generation)]
    if len(rest) > 1 and not exports and len(negative := [each for each in rest if _is_negative(each)]) == 1:
        exports, rest = negative, [each for each in rest if each is not negative[0]]

    unnamed = [each for each in rest if words.energy_units(each.name)]
    unnamed = unnamed or [each for each in rest if len(each.column.sample) > 1 and not _counts_rows(each)] or rest
    if not imports:
        imports = [each for each in rest if words.CONSUMPTION(each.name)]
        if imports and all(words.CIRCUIT(each.name) for each in imports):  # the others may have no word for it
            imports += [each for each in unnamed if not words.CONSUMPTION(each.name)]
    if not (imports or exports or generation or any(chosen.values())):
        if not unnamed:
            raise Ambiguous("no column seems to hold electrical energy", "import_column", listed(channels))
        return {hints.direction or _direction_of_the_file(unnamed[0].table, notes): unnamed}

    # Beside a column that says "returned", one that says no more than its tariff is what was taken.
    imports = imports or [each for each in unnamed if words.TARIFF(each.name) or words.energy_units(each.name)]
    if not (exports or "export" in chosen or hints.direction):
        _refuse_an_unknown_export([it for it in rest if not any(it is used for used in imports)], generation, imports)
    exports = exports or generation
    if hints.direction and not (imports and exports) and not chosen:
        return {hints.direction: imports or exports}
    if "import" not in chosen:
        _refuse_a_patchy_import(imports, rest)
    found: dict[Direction, list[Channel]] = {"import": imports, "export": exports}
    return {direction: own for direction, own in (found | chosen).items() if own}


def _is_netted(channel: Channel) -> bool:
    """One direction's energy less the other's, where that is more than nothing, as in "Einspeisung netto"."""
    is_called_so = "netto" in words.fold(channel.name) and len(words.directions(channel.name)) == 1
    return is_called_so and not words.ALLOCATED(channel.name) and bool(np.nanmin(channel.values) >= 0)


def _is_negative(channel: Channel) -> bool:
    return bool(np.nanmax(channel.values) <= 0 > np.nanmin(channel.values))


def _refuse_an_unknown_export(unused: list[Channel], generation: list[Channel], imports: list[Channel]) -> None:
    """Energy whose word is not known could be the export: if it rests at night, or lies beside all generation."""

    def could_be(channel: Channel) -> bool:
        if words.directions(channel.name) or not words.energy_units(f"{channel.name} ({channel.unit_text})"):
            return False
        values, wall = np.nan_to_num(channel.values), channel.timeline.wall[channel.rows]
        at_night = values[(wall % DAY_S // HOUR_S >= 1) & (wall % DAY_S // HOUR_S <= 3)]
        return bool(np.ptp(values)) and (bool(generation) or (at_night.size > 0 and not at_night.any()))

    if imports and (possible := [each for each in unused if not words.TARIFF(each.name) and could_be(each)]):
        cause = f'"{possible[0].name}" could be the export'
        if np.nanmin(possible[0].values) < 0 < np.nanmax(possible[0].values):
            cause += " (if it is the meter and positive is import, name it as the import's column, and none here)"
        raise Ambiguous(cause, "export_column", f"{listed(possible + generation)} or {NONE}")


def _refuse_a_patchy_import(imports: list[Channel], rest: list[Channel]) -> None:
    """One with values on only some days, beside a consumption that has them on all, is seldom the meter's."""

    def days(channels: list[Channel]) -> int:
        return len({day for it in channels for day in it.timeline.wall[it.rows][np.isfinite(it.values)] // DAY_S})

    others = [each for each in rest if words.CONSUMPTION(each.name) and not any(each is it for it in imports)]
    if imports and others and days(imports) < 0.9 * days(others) - 1:
        raise Ambiguous(f'"{imports[0].name}" lacks many days', "import_column", listed(imports + others))


def _count(channel: Channel) -> int:
    return int(np.isfinite(channel.values).sum())


def _finest(channels: list[Channel]) -> list[Channel]:
    """Of a table by the day and one by the quarter of an hour, the second."""
    steps_s = [
        np.median(np.diff(times)) if len(times := np.unique(it.timeline.wall)) > 1 else np.inf for it in channels
    ]
    return [each for each, step_s in zip(channels, steps_s, strict=True) if step_s <= 1.5 * min(steps_s)]


def _without_coarser_copies(channels: list[Channel], is_register: dict[str, bool]) -> list[Channel]:
    """A file may give the same energy by the hour and by the quarter."""

    def is_copy(channel: Channel, other: Channel) -> bool:
        is_coarser = 2 * _count(channel) <= _count(other) and not (is_register[channel.name] or _is_power(channel))
        return is_coarser and bool(np.isclose(np.nansum(channel.values), np.nansum(other.values), AGREES))

    return channels if len(channels) > 10 else [it for it in channels if not any(is_copy(it, o) for o in channels)]


def _is_energy(channel: Channel) -> bool:
    is_labelling = words.LABELLING(channel.column.label) and not words.energy_units(channel.column.label)
    has_other_unit = channel.unit_text and not words.energy_units(channel.unit_text)
    is_other = any(map(words.OTHER, [channel.name, *channel.column.sample[:1]]))  # a cell may read "$0.04"
    return not (is_other or is_labelling or has_other_unit) and bool(np.isfinite(channel.values).any())


def _counts_rows(channel: Channel) -> bool:
    return len(channel.values) > 3 and channel.values.min() <= 1 and bool((np.abs(np.diff(channel.values)) == 1).all())


def _direction_of_the_file(table: Table, notes: list[str]) -> Direction:
    preamble = of_energy([*table.preamble, table.title])
    titles = set(filter(_is_one_word, preamble))
    # Many a file calls itself an export, in the other sense.
    telling = [it for it in preamble if "export" not in it.lower() or (it in titles and words.energy_units(it))]
    is_import = any(words.IMPORT(cell) or words.CONSUMPTION(cell) for cell in preamble)
    if any(words.EXPORT(cell) or words.GENERATION(cell) for cell in telling) and not is_import:
        return "export"
    if not is_import:
        notes.append(
            "Nothing says which way the energy flows, so it is taken as import; --direction export changes that."
        )
    elif any(words.EXPORT(it) for it in telling) or any("out" in words.directions(it) for it in titles):
        notes.append(
            "Warning: the lines above the table speak of import and of export, and all of it is taken as import. "
            "Write each column's direction into its name, or give --direction."
        )
    return "import"


def _is_one_word(cell: str) -> bool:
    """Beside any unit, as a column's title is."""
    return sum(not words.energy_units(word) for word in cell.split()) == 1


def _unit(channel: Channel, hints: MeterFile) -> str:
    if hints.unit:
        if not (found := words.energy_units(hints.unit)):
            raise Ambiguous(f'"{hints.unit}" is not a unit of energy or power', "unit", _UNITS)
        return found.pop()

    if channel.unit_text == "W" and (own := words.energy_units(channel.column.label) - {"W"}):
        raise Ambiguous(f'"{channel.name}" could be in {min(own)} or W', "unit", _UNITS)
    above = {unit for cell in channel.table.preamble for unit in words.energy_units(cell)}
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


def _is_register(channel: Channel, siblings: list[Channel], channels: list[Channel], hints: MeterFile) -> bool:
    if hints.values:
        return hints.values == "registers"
    if _is_power(channel) or not _count(channel):
        return False

    def verdict(each: Channel) -> bool | None:
        by_time = each.values[np.argsort(each.timeline.wall[each.rows], kind="stable")]
        return counts_up(by_time, is_called_so=words.REGISTER(each.name))

    if (own := verdict(channel)) is not None:
        return own
    if np.nanmin(channel.values) == np.nanmax(channel.values):
        others = [verdict(each) for each in (*siblings, *filter(_is_energy, channels))]
        return next((each for each in others if each is not None), False)
    if (
        words.CONSUMPTION(channel.name)
        or channel.timeline.length_s is not None
        or not _unit(channel, hints).endswith("h")
    ):
        return False
    raise Ambiguous(f'"{channel.name}" only rises, as a register would', "values", "intervals or registers")


def _best_kind(candidates: list[Channel], is_register: dict[str, bool], *, prefers_registers: bool) -> list[Channel]:
    """A register is what bills go by, unless it is read less often. Power comes last."""

    def count(channels: list[Channel]) -> int:
        return max(map(_count, channels), default=0)

    registers = [each for each in candidates if is_register[each.name]]
    energies = [each for each in candidates if not (is_register[each.name] or _is_power(each))]
    is_better = prefers_registers and count(registers) >= 0.9 * count(energies)
    return (registers if is_better else energies) or registers or candidates


def _parts(channels: list[Channel], direction: Direction, notes: list[str]) -> list[Channel]:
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
        (total,), tariffs = totals, [each for each in channels if words.TARIFF(each.name)]
        if len(tariffs) > 1 and not _is_power(total):
            if _energy(total) < (1 - AGREES) * (parts := sum(map(_energy, tariffs))):
                raise Ambiguous(f'"{total.name}" is less than its parts', f"{direction}_column", listed(channels))
            has_all_parts = len(tariffs) == len(channels) - 1 and {*map(_count, channels)} == {_count(total)}
            if has_all_parts and _energy(total) > (1 + AGREES) * parts:
                remedy = f"Settle it with {flag(f'{direction}_column')}."
                notes.append(f'Warning: "{total.name}" is the {direction}, but is more than its parts. {remedy}')
        return totals

    moments = [np.unique(each.timeline.wall[each.rows][np.nan_to_num(each.values) != 0]) for each in channels]
    take_turns = len(np.unique(np.concatenate(moments))) >= 0.95 * sum(map(len, moments))
    is_two_way = any(" out" in words.fold(each.name) for each in channels)
    are_parts = any(all(kind(each.name) for each in channels) for kind in (words.TARIFF, words.CIRCUIT))
    if not is_two_way and (are_parts or (take_turns and _are_directed(channels))):
        return channels
    raise Ambiguous(f"several columns could be the {direction}", f"{direction}_column", listed(channels))


def _energy(channel: Channel) -> float:
    return float(np.nansum(channel.values))


def _are_directed(channels: list[Channel]) -> bool:
    return all(words.IMPORT(each.name) or words.EXPORT(each.name) or words.CONSUMPTION(each.name) for each in channels)


def _flow(direction: Direction, channel: Channel, is_register: bool, hints: MeterFile, notes: list[str]) -> Flow:
    unit = _unit(channel, hints)
    if is_register and unit.endswith("h"):
        times, readings = as_readings(channel, channel.timeline)
        energy_kwh = rises(channel.name, times, readings * words.in_kilo(unit), notes)
        return Flow(direction, f'"{channel.name}", a register in {unit}', energy_kwh, is_register=True)

    series = as_intervals(channel, channel.timeline, notes)
    if unit.endswith("h"):
        notes += _cross_checks(channel)
    kind, hours = (f"{unit} in each interval", 1) if unit.endswith("h") else (f"mean {unit}", series.hours)
    energy_kwh = Series(series.starts, series.ends, series.values * hours * words.in_kilo(unit))
    return Flow(direction, f'"{channel.name}", {kind}', energy_kwh)


def _cross_checks(channel: Channel) -> list[str]:
    """Hold the values against the totals that the file gives for them."""
    wall, length_s, column = channel.timeline.wall, channel.timeline.length_s, channel.column
    pairs = list[tuple[float, float]]()
    if length_s is not None and len(rows := channel.total_rows):
        order = np.argsort(wall[channel.rows])
        starts, so_far = wall[channel.rows][order], np.append(0, np.nancumsum(channel.values[order]))
        within = (
            so_far[np.searchsorted(starts, wall[rows] + length_s[rows])] - so_far[np.searchsorted(starts, wall[rows])]
        )
        pairs += zip(channel.read(rows).tolist(), within.tolist(), strict=True)
    if is_number(column.total) and len(channel.rows) == len(column.cells):
        with suppress(InputError):
            marks = decimal_marks([column.total]) or channel.marks
            pairs.append((read_numbers("", [column.total], [0], marks)[0], _energy(channel)))

    if wrong := [(total, own) for total, own in pairs if abs(abs(total) - abs(own)) > AGREES * abs(total) + 0.01]:
        total, own = wrong[0]
        return [f'Warning: the file gives a total of {total:g} for "{channel.name}", but its rows add up to {own:g}.']
    return [f'Totals that the rows of "{channel.name}" add up to, passed over: {len(pairs)}.'] if pairs else []
