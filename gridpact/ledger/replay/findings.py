"""What a replay finds wrong."""

from dataclasses import dataclass, field

from gridpact.units import iso

_MOST_KEPT = 100


@dataclass(frozen=True)
class Mismatch:
    slot: str
    field: str
    text: str


@dataclass
class Findings:
    count: int = 0
    first: list[Mismatch] = field(default_factory=list)

    def add(self, slot: object, field: str, text: str) -> None:
        self.count += 1
        if len(self.first) < _MOST_KEPT:
            # In an altered ledger a slot can be anything.
            when = iso(slot) if isinstance(slot, int) and 0 <= slot < 2**35 else repr(slot)
            self.first.append(Mismatch(when, field, text))


class Differs(Exception):
    """The first thing that is wrong with one entry."""

    def __init__(self, field: str, text: str) -> None:
        self.field, self.text = field, text


def expect(field: str, logged: object, recomputed: object, *, within: float = 0) -> None:
    """Raise at the first place where two values, or two nests of tables and lists, differ."""
    if isinstance(logged, dict) and isinstance(recomputed, dict):
        for key in logged | recomputed:
            expect(f"{field}.{key}", logged.get(key), recomputed.get(key), within=within)
    elif isinstance(logged, list) and isinstance(recomputed, list):
        expect(field, dict(enumerate(logged)), dict(enumerate(recomputed)), within=within)
    elif logged != recomputed and not (
        isinstance(logged, int | float) and isinstance(recomputed, int | float) and abs(logged - recomputed) <= within
    ):
        raise Differs(field, f"the ledger has {_brief(logged)}, and the replay gives {_brief(recomputed)}")


def _brief(value: object) -> str:
    return "nothing" if value is None else "an entry" if isinstance(value, dict) else str(value)[:80]
