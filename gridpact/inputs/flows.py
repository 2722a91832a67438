"""From a file's channels to one meter's energy in each direction."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from gridpact.errors import InputError
from gridpact.inputs.hints import NONE, Ambiguous, Direction, MeterFile, flag
from gridpact.inputs.import_or_export import by_direction
from gridpact.inputs.members import of_one_member
from gridpact.inputs.quantities import is_register, unit_of
from gridpact.inputs.registers import rises
from gridpact.inputs.sheets import Parsed, understood
from gridpact.inputs.tables import words
from gridpact.inputs.tables.channels import AGREES, Channel, listed
from gridpact.inputs.tables.numbers import decimal_marks, is_number, read_numbers
from gridpact.inputs.times.intervals import as_intervals, as_readings
from gridpact.inputs.totals_and_parts import best_kind, finest, total_or_parts, without_coarser_copies
from gridpact.series import Series

# An inverter's standby and a meter's corrections have the wrong sign, but stay below this share of the other direction.
_STRAY = 0.05


@dataclass(frozen=True)
class Flow:
    direction: Direction
    description: str
    energy_kwh: Series
    is_register: bool = False


def find_flows(parsed: Parsed, hints: MeterFile, notes: list[str]) -> list[Flow]:
    channels, hints = of_one_member(parsed.channels, hints)
    candidates = by_direction(channels, hints, notes)
    are_registers = {it.name: is_register(it, own, channels, hints) for own in candidates.values() for it in own}
    # Import and export cover the same time only if they are of one kind.
    prefers_registers = all(any(are_registers[it.name] for it in own) for own in candidates.values())

    flows, used = [], list[Channel]()
    for direction, own in candidates.items():
        own = without_coarser_copies(own, are_registers)
        if getattr(hints, f"{direction}_column") is None:
            own = best_kind(finest(own), are_registers, prefers_registers=prefers_registers)
            own = total_or_parts(own, direction, notes)
        elif len({(it.column.label, it.rows[0]) for it in own}) < len(own):
            raise Ambiguous("several columns have that name", f"{direction}_column", listed(own))
        flows += [_flow(direction, each, are_registers[each.name], hints, notes) for each in own]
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


def _flow(direction: Direction, channel: Channel, is_a_register: bool, hints: MeterFile, notes: list[str]) -> Flow:
    unit = unit_of(channel, hints)
    if is_a_register and unit.endswith("h"):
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
            pairs.append((read_numbers("", [column.total], [0], marks)[0], channel.sum))

    if wrong := [(total, own) for total, own in pairs if abs(abs(total) - abs(own)) > AGREES * abs(total) + 0.01]:
        total, own = wrong[0]
        return [f'Warning: the file gives a total of {total:g} for "{channel.name}", but its rows add up to {own:g}.']
    return [f'Totals that the rows of "{channel.name}" add up to, passed over: {len(pairs)}.'] if pairs else []
