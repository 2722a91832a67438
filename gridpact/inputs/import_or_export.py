"""Decides which of a table's channels are a meter's import, and which its export."""

import numpy as np

from gridpact.inputs.hints import NONE, Ambiguous, Direction, MeterFile
from gridpact.inputs.quantities import is_energy
from gridpact.inputs.tables import words
from gridpact.inputs.tables.channels import Channel, listed, named
from gridpact.inputs.tables.header import of_energy
from gridpact.inputs.tables.table import Table
from gridpact.units import DAY_S, HOUR_S

_DIRECTIONS: tuple[Direction, ...] = "import", "export"


def by_direction(channels: list[Channel], hints: MeterFile, notes: list[str]) -> dict[Direction, list[Channel]]:
    chosen: dict[Direction, list[Channel]] = {
        direction: [] if name == NONE else named(channels, name, f"{direction}_column")
        for direction in _DIRECTIONS
        if (name := getattr(hints, f"{direction}_column"))
    }
    taken = {each.name for own in chosen.values() for each in own}
    free = [each for each in channels if each.name not in taken and is_energy(each)]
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
