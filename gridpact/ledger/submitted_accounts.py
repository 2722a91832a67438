"""Which slots of the members with no node are billed. Their values come from the grid operator, in any order."""

from collections.abc import Iterable

from gridpact.ledger.dated_settings import Calendar, Period
from gridpact.protocol.checks import NOT_ENDED, most_metered_wh
from gridpact.protocol.messages import Exported, Metered
from gridpact.protocol.state import MetersState
from gridpact.units import FAR_FUTURE


class ExportAccounts:
    def __init__(self, calendar: Calendar, state: MetersState) -> None:
        self._calendar, self.billed, self.recovered_from = calendar, dict(state.exported), state.recovered_from

    @property
    def first_slot(self) -> int:
        """A ledger that stands in for a lost one reaches back as far as the nodes remember."""
        return min(self._calendar.first_slot, self.recovered_from or FAR_FUTURE)

    def awaited(self, name: str, until: int = FAR_FUTURE) -> list[Period]:
        """The periods for which only an export can give its energy, and none has."""
        return _without(
            self._calendar.without_node(name, self.first_slot), [*self.billed.get(name, ()), (until, FAR_FUTURE)]
        )

    def awaits(self, name: str, slot: int) -> bool:
        return any(start <= slot < end for start, end in self.awaited(name))

    def refusal(self, exported: Exported, now: float) -> str:
        slot, end = exported.slot, exported.slot + exported.seconds
        if self._calendar.slot_at(slot) != (slot, end):
            return "the PCC has another slot_minutes for that time"
        if end > now:
            return NOT_ENDED
        for name, energy in exported.energies.items():
            customer = self._calendar.site_at(slot).customer.get(name) or self._calendar.latest.site.customer.get(name)
            most_wh = most_metered_wh(1000 * customer.connection_kw, exported.seconds) if customer else 0
            if not all(0 <= wh <= most_wh for wh in (energy.import_wh, energy.export_wh)):
                return f"{name[:64]} has an energy that its connection_kw does not allow"
        return ""

    def take(self, exported: Exported) -> dict[str, Metered]:
        """Return the values that are new, as readings."""
        slot, readings = exported.slot, {}
        for name, energy in sorted(exported.energies.items()):
            if self.awaits(name, slot):
                unbilled = _without([(0, FAR_FUTURE)], [*self.billed.get(name, ()), (slot, slot + exported.seconds)])
                self.billed[name] = _without([(0, FAR_FUTURE)], unbilled)
                readings[name] = Metered(slot=slot, energy=energy, estimated=name in exported.estimated, shares=True)
        return readings

    def rewind(self, slot: int) -> None:
        self.billed = {name: _without(own, [(slot, FAR_FUTURE)]) for name, own in self.billed.items()}


def _without(periods: list[Period], holes: Iterable[Period]) -> list[Period]:
    for first, last in holes:
        parts = (part for start, end in periods for part in ((start, min(end, first)), (max(start, last), end)))
        periods = [(start, end) for start, end in parts if start < end]
    return periods
