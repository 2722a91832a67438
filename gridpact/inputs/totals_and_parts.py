"""Of several channels for one direction, those that give its energy just once: a total, or its tariffs and circuits."""

import numpy as np

from gridpact.inputs.hints import Ambiguous, Direction, flag
from gridpact.inputs.quantities import is_power
from gridpact.inputs.tables import words
from gridpact.inputs.tables.channels import AGREES, Channel, listed


def finest(channels: list[Channel]) -> list[Channel]:
    """Of a table by the day and one by the quarter of an hour, the second."""
    steps_s = [
        np.median(np.diff(times)) if len(times := np.unique(it.timeline.wall)) > 1 else np.inf for it in channels
    ]
    return [each for each, step_s in zip(channels, steps_s, strict=True) if step_s <= 1.5 * min(steps_s)]


def without_coarser_copies(channels: list[Channel], are_registers: dict[str, bool]) -> list[Channel]:
    """A file may give the same energy by the hour and by the quarter."""

    def is_copy(channel: Channel, other: Channel) -> bool:
        is_coarser = 2 * channel.count <= other.count and not (are_registers[channel.name] or is_power(channel))
        return is_coarser and bool(np.isclose(channel.sum, other.sum, AGREES))

    return channels if len(channels) > 10 else [it for it in channels if not any(is_copy(it, o) for o in channels)]


def best_kind(candidates: list[Channel], are_registers: dict[str, bool], *, prefers_registers: bool) -> list[Channel]:
    """A register is what bills go by, unless it is read less often. Power comes last."""

    def count(channels: list[Channel]) -> int:
        return max((each.count for each in channels), default=0)

    registers = [each for each in candidates if are_registers[each.name]]
    energies = [each for each in candidates if not (are_registers[each.name] or is_power(each))]
    is_better = prefers_registers and count(registers) >= 0.9 * count(energies)
    return (registers if is_better else energies) or registers or candidates


def total_or_parts(channels: list[Channel], direction: Direction, notes: list[str]) -> list[Channel]:
    """Return the total if there is one, or else the parts that add up to it."""
    if len(channels) == 1:
        return channels
    sums = np.array([each.sum for each in channels])
    totals = [each for each in channels if words.TOTAL(each.name) and not words.TARIFF(each.name)]
    if len(channels) > 2 and not all(words.TARIFF(each.name) for each in channels):
        totals = totals or [
            each for each, own in zip(channels, sums, strict=True) if np.isclose(2 * own, sums.sum(), 1e-3)
        ]
    if len(totals) == 1:
        (total,), tariffs = totals, [each for each in channels if words.TARIFF(each.name)]
        if len(tariffs) > 1 and not is_power(total):
            if total.sum < (1 - AGREES) * (parts := sum(each.sum for each in tariffs)):
                raise Ambiguous(f'"{total.name}" is less than its parts', f"{direction}_column", listed(channels))
            has_all_parts = len(tariffs) == len(channels) - 1 and {each.count for each in channels} == {total.count}
            if has_all_parts and total.sum > (1 + AGREES) * parts:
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


def _are_directed(channels: list[Channel]) -> bool:
    return all(words.IMPORT(each.name) or words.EXPORT(each.name) or words.CONSUMPTION(each.name) for each in channels)
