"""A radial feeder, as a site file describes it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import ConfigDict, Field, model_validator

from gridpact.errors import InputError
from gridpact.schema import Id, Model, NotNegative, Number, Positive, added, repeated

# A cable's neutral is as thick as a phase and carries all three currents, so the zero sequence meets four conductors.
_ZERO_SEQUENCE_FACTOR = 4


class Line(Model):
    model_config = ConfigDict(serialize_by_alias=True)

    id: Id
    start: Id = Field(alias="from")
    end: Id = Field(alias="to")
    length_m: Positive
    resistance_ohm_per_km: Positive = 0.208
    reactance_ohm_per_km: NotNegative = 0.08
    rating_a: Positive | None = None
    zero_resistance_ohm_per_km: Positive | None = added(None)
    zero_reactance_ohm_per_km: NotNegative | None = added(None)

    @property
    def zero_sequence_ohm(self) -> complex:
        usual = _ZERO_SEQUENCE_FACTOR * complex(self.resistance_ohm_per_km, self.reactance_ohm_per_km)
        return _given(self.zero_resistance_ohm_per_km, self.zero_reactance_ohm_per_km, usual) * self.length_m / 1000


class Transformer(Model):
    """Its impedance is seen from the low-voltage side."""

    rating_kva: Positive
    resistance_ohm: NotNegative = 0
    reactance_ohm: NotNegative = 0
    zero_resistance_ohm: NotNegative | None = added(None)
    zero_reactance_ohm: NotNegative | None = added(None)

    @property
    def zero_sequence_ohm(self) -> complex:
        """By default that of the usual winding, Dyn."""
        usual = complex(self.resistance_ohm, self.reactance_ohm)
        return _given(self.zero_resistance_ohm, self.zero_reactance_ohm, usual)


def _given(resistance: float | None, reactance: float | None, usual: complex) -> complex:
    return complex(usual.real if resistance is None else resistance, usual.imag if reactance is None else reactance)


class Feeder(Model):
    busbar: Id
    voltage_v: Positive = 400
    source_pu: Annotated[Number, Field(ge=0.8, le=1.2)] = 1
    min_pu: Annotated[Number, Field(gt=0, lt=1)] = 0.9
    max_pu: Annotated[Number, Field(gt=1, le=2)] = 1.1
    transformer: Transformer | None = None
    lines: list[Line] = []

    @model_validator(mode="after")
    def _check_tree(self) -> Self:
        problems = [f'the line id "{name}" is used twice; rename one' for name in repeated(x.id for x in self.lines)]
        problems += [
            f'line "{line.id}" closes a loop between "{line.start}" and "{line.end}"; '
            "remove one line of that loop, since the grid must be radial"
            for line in closing_loops(self.lines)
        ]

        reached = {self.busbar, *(bus for bus, _, _ in self.walk())}
        if island := [line.id for line in self.lines if line.start not in reached]:
            more = f" (and {len(island) - 1} more)" if len(island) > 1 else ""
            problems.append(
                f'line "{island[0]}"{more} is an island with no path to the busbar "{self.busbar}"; '
                "connect it or remove it"
            )

        if problems:
            raise InputError(*problems)
        return self

    def walk(self) -> Iterator[tuple[str, str, Line]]:
        """Yield each bus with its parent and the line between them, parents first."""
        links: dict[str, list[tuple[str, Line]]] = defaultdict(list)
        for line in self.lines:
            links[line.start].append((line.end, line))
            links[line.end].append((line.start, line))

        queue, seen = [self.busbar], {self.busbar}
        for parent in queue:
            for bus, line in links[parent]:
                if bus not in seen:
                    seen.add(bus)
                    queue.append(bus)
                    yield bus, parent, line


def closing_loops(lines: list[Line]) -> Iterator[Line]:
    """Yield each line whose ends the lines before it already join."""
    leader: dict[str, str] = {}

    def group(bus: str) -> str:
        while (above := leader.get(bus, bus)) != bus:
            leader[bus] = leader.get(above, above)
            bus = above
        return bus

    for line in lines:
        start, end = group(line.start), group(line.end)
        if start == end:
            yield line
        leader[start] = end
