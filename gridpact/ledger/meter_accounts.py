"""How far each member's meter is billed.

A reading must begin at the time and the registers at which the last one ended, so no kWh is skipped or taken twice.
A home of release 0.1.0 signs no registers. Its readings only have to come in order, and a time that it skips is a gap.
"""

from collections.abc import KeysView
from dataclasses import dataclass

from gridpact.ledger.dated_settings import Calendar
from gridpact.ledger.submitted_accounts import ExportAccounts
from gridpact.market.settlement import NO_ENERGY, Energy
from gridpact.protocol.checks import most_metered_wh
from gridpact.protocol.messages import Account, Metered
from gridpact.protocol.records import Gap
from gridpact.protocol.state import MetersState

# Where more are open, a customer's new gap is joined to its last.
_MOST_GAPS = 1000
_NEVER_READ = Account()
BILLED_AFTER_LEAVING = "it was billed for this time before the date of its leaving was known"


@dataclass(frozen=True, slots=True)
class Part:
    """What a reading gives to one slot."""

    energy: Energy | None  # None where it is refused
    is_first: bool  # contracts settle on this one; more come only from a home that has another length of slot
    is_whole: bool  # it is all of the reading, and of the slot
    gaps: list[Gap]


class MeterAccounts:
    def __init__(self, calendar: Calendar, state: MetersState) -> None:
        self._calendar, self.gaps = calendar, list(state.gaps)
        self._read_until, self._accounts = dict(state.read_until), dict(state.accounts)
        self.exports = ExportAccounts(calendar, state)

    @property
    def state(self) -> MetersState:
        return MetersState(
            read_until=self._read_until,
            accounts=self._accounts,
            gaps=self.gaps,
            exported=self.exports.billed,
            recovered_from=self.exports.recovered_from,
        )

    @property
    def names(self) -> KeysView[str]:
        return self._read_until.keys()

    def __getitem__(self, name: str) -> Account:
        if account := self._accounts.get(name):
            return account
        if name in self._read_until:  # as release 0.1.0 stored it
            return Account(until=self._calendar.slot_at(self._read_until[name])[1])
        return _NEVER_READ

    def due(self, name: str) -> int:
        """Where its next reading should begin. A member with no date to join on begins whenever it does, at 0."""
        calendar, until = self._calendar, self[name].until
        if joins := calendar.latest.site.membership.get(name, (0, 0))[0]:
            return max(until, calendar.first_slot, calendar.first_slot_from(joins))
        return until

    def has(self, name: str, metered: Metered) -> bool:
        """Whether a reading has been taken already."""
        account = self[name]
        if account.registers:
            return max(metered.end, metered.slot + 1) <= account.until
        return metered.slot <= self._read_until.get(name, -1)

    def is_next(self, name: str, metered: Metered) -> bool:
        account = self[name]
        if not metered.registers:
            return not account.registers or metered.slot >= account.until
        if not account.registers:
            return metered.slot <= account.until or metered.is_earliest
        is_within = metered.slot <= account.until < metered.end
        return is_within and account.registers == _registers_at(metered, account.until)

    def next_slot(self, name: str, metered: Metered) -> int:
        """A reading that covers several slots is taken one slot at a time."""
        return self._calendar.slot_at(self._start(name, metered))[0]

    def take(self, name: str, metered: Metered, slot: int, slot_end: int) -> Part:
        account, start = self[name], self._start(name, metered)
        end = min(metered.end, slot_end) if metered.seconds else slot_end
        energy: Energy | None = _energy_until(metered, end) - _energy_until(metered, start)

        causes = []
        # A simulation loses no reading, though its ledger lacks those that have no price.
        may_have_skipped = not (self._calendar.latest.is_simulated or self._has_longer_slots(name, metered))
        if 0 < (due := self.due(name)) < slot and may_have_skipped:
            causes.append((due, slot, "its node reported nothing"))
        if metered.is_incomplete:
            causes.append((start, end, "its meter was replaced or could not be read"))
        if not self._is_possible(name, metered, slot):
            causes.append((start, end, f"a reading of {_in_words(metered.energy)} is more than connection_kw allows"))
            energy = None

        joins, leaves = self._calendar.membership(name)
        gaps = [Gap(customer=name, start=a, end=b, cause=why) for a, b, why in causes if joins < b and a < leaves]
        for gap in gaps:
            self.note(gap)
        self._read_until[name] = start
        self._accounts[name] = _account_at(metered, end)
        is_whole = metered.slot == slot and metered.seconds in (0, slot_end - slot)
        return Part(energy, is_first=account.until <= slot, is_whole=is_whole, gaps=gaps)

    def begin(self, name: str, metered: Metered, slot: int) -> None:
        """Open an account inside its first reading, or at the start of it."""
        if metered.registers and slot > metered.slot:
            self._read_until[name] = metered.slot
            self._accounts[name] = _account_at(metered, slot)
        else:
            self.skip_to(name, metered.slot)

    def skip_to(self, name: str, time: int) -> None:
        """Take no reading from before this time, and the next at whatever registers it has."""
        if time > self[name].until:
            self._read_until[name], self._accounts[name] = time - 1, Account(until=time)

    def rewind(self, name: str, slot: int, annulled: list[Metered]) -> None:
        """Take back the readings from a slot on. A home that signs its registers will report that energy again."""
        self.gaps = [gap for gap in self.gaps if gap.customer != name or gap.start < slot]
        account = _account_at(annulled[0], max(slot, annulled[0].slot)) if annulled else _NEVER_READ
        self._read_until[name], self._accounts[name] = slot - 1, account.model_copy(update={"until": slot})
        if annulled and not account.registers:
            said = _in_words(sum((each.energy for each in annulled), NO_ENERGY))
            start = self._calendar.slot_at(slot - 1)[0]
            self.note(Gap(customer=name, start=start, end=slot, cause=f"{said} were reported on a wrong clock"))

    def close_gaps(self, name: str, start: int, end: int) -> None:
        """Those that a correction touches."""
        self.gaps = [gap for gap in self.gaps if not gap.touches(name, start, end)]

    def _start(self, name: str, metered: Metered) -> int:
        account = self[name]
        return max(account.until, metered.slot) if account.registers else metered.slot

    def _has_longer_slots(self, name: str, metered: Metered) -> bool:
        """A home of release 0.1.0 does not say how long its readings are, and may keep to an earlier length."""
        since_last_s = metered.slot - self._read_until.get(name, 0)
        return (
            not metered.seconds and since_last_s in self._calendar.slot_lengths_s and metered.slot % since_last_s == 0
        )

    def _is_possible(self, name: str, metered: Metered, slot: int) -> bool:
        site = self._calendar.site_at(slot)
        if not (customer := site.customer.get(name)):
            return True
        most_wh = most_metered_wh(1000 * customer.connection_kw, metered.seconds or site.timing.slot_s)
        return max(metered.energy.import_wh, metered.energy.export_wh) <= most_wh

    def note(self, gap: Gap) -> None:
        last = next((each for each in reversed(self.gaps) if each.customer == gap.customer), None)
        if last and ((last.end >= gap.start and last.cause == gap.cause) or len(self.gaps) >= _MOST_GAPS):
            self.gaps[self.gaps.index(last)] = last.model_copy(update={"end": gap.end})
        else:
            self.gaps.append(gap)


def _energy_until(metered: Metered, time: int) -> Energy:
    if metered.seconds:
        return metered.energy.share(time - metered.slot, metered.seconds)
    return metered.energy if time > metered.slot else NO_ENERGY


def _registers_at(metered: Metered, time: int) -> Energy | None:
    if time >= metered.end or not (opening := metered.opening):
        return metered.registers
    return opening + _energy_until(metered, time)


def _account_at(metered: Metered, time: int) -> Account:
    return Account(until=time, registers=_registers_at(metered, time), meter=metered.meter_at(time))


def _in_words(energy: Energy) -> str:
    return f"{energy.import_wh / 1000:g} kWh in and {energy.export_wh / 1000:g} kWh out"
