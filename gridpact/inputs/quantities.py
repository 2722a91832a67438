"""What a channel's numbers are: energy or power, in which unit, and whether for each interval or a register's."""

import re

import numpy as np

from gridpact.inputs.hints import Ambiguous, MeterFile
from gridpact.inputs.registers import counts_up
from gridpact.inputs.tables import words
from gridpact.inputs.tables.channels import Channel

_UNITS = "kWh, Wh, kW or W"


def is_energy(channel: Channel) -> bool:
    is_labelling = words.LABELLING(channel.column.label) and not words.energy_units(channel.column.label)
    has_other_unit = channel.unit_text and not words.energy_units(channel.unit_text)
    is_other = any(map(words.OTHER, [channel.name, *channel.column.sample[:1]]))  # a cell may read "$0.04"
    return not (is_other or is_labelling or has_other_unit) and bool(np.isfinite(channel.values).any())


def unit_of(channel: Channel, hints: MeterFile) -> str:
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


def is_power(channel: Channel) -> bool:
    return any(not unit.endswith("h") for unit in words.energy_units(f"{channel.name} ({channel.unit_text})"))


def is_register(channel: Channel, siblings: list[Channel], channels: list[Channel], hints: MeterFile) -> bool:
    if hints.values:
        return hints.values == "registers"
    if is_power(channel) or not channel.count:
        return False

    def verdict(each: Channel) -> bool | None:
        by_time = each.values[np.argsort(each.timeline.wall[each.rows], kind="stable")]
        return counts_up(by_time, is_called_so=words.REGISTER(each.name))

    if (own := verdict(channel)) is not None:
        return own
    if np.nanmin(channel.values) == np.nanmax(channel.values):
        others = [verdict(each) for each in (*siblings, *filter(is_energy, channels))]
        return next((each for each in others if each is not None), False)
    if (
        words.CONSUMPTION(channel.name)
        or channel.timeline.length_s is not None
        or not unit_of(channel, hints).endswith("h")
    ):
        return False
    raise Ambiguous(f'"{channel.name}" only rises, as a register would', "values", "intervals or registers")
