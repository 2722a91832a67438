"""The site's accounts: each meter, and the slots that are still open. The PCC and replay both keep them this way.

What depends on the time, such as the end of a wait, the PCC decides and writes in the entry, where replay reads it.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from gridpact.changes import Correction
from gridpact.errors import PeerError
from gridpact.ledger.dated_settings import Calendar
from gridpact.ledger.meter_accounts import BILLED_AFTER_LEAVING, MeterAccounts, Part
from gridpact.ledger.slot_bills import bill_readings, end_sharing, is_open, share_the_rest, unmetered
from gridpact.market.contracts import Contract
from gridpact.market.settlement import NO_ENERGY, Bill, Energy, Prices
from gridpact.protocol.archive import Archive
from gridpact.protocol.messages import Billed, Commit, Exported, Metered, SignedContract
from gridpact.protocol.records import Configured, Gap, Settled
from gridpact.protocol.state import MetersState, Unsettled
from gridpact.protocol.wire import peek, unseal
from gridpact.site import PCC


@dataclass(frozen=True)
class Waits:
    """Which of a slot's waits are over."""

    now: float
    for_meters: bool = False  # so what has come is shared
    for_sharers: bool = False  # so nobody shares any more
    for_contracts: bool = False  # so those without both meters lapse


@dataclass
class _Returned:
    """What the notices that homes have returned say of a slot."""

    is_any: bool = False
    contracts: list[SignedContract] = field(default_factory=list)
    prices: dict[str, Prices] = field(default_factory=dict)
    seller_share: float | None = None
    slot_end: int | None = None


class Books:
    def __init__(self, calendar: Calendar, meters: MetersState, unsettled: Iterable[Unsettled] = ()) -> None:
        self.calendar, self.meters = calendar, MeterAccounts(calendar, meters)
        self.exports = self.meters.exports
        self.unsettled = {record.slot: record for record in unsettled}
        self.seller_share: float | None = None  # of the slot that was settled last

    def configure(self, entry: Configured) -> range:
        """Return the earlier time whose tariffs it changes."""
        calendar = self.calendar
        before = calendar.latest.site.customer if calendar else entry.site.customer
        left = {name: calendar.membership(name)[1] for name in entry.site.membership}
        newcomers = sorted(entry.site.customer.keys() - before.keys())
        for name in newcomers:
            for start, end in self.exports.awaited(name):
                self.meters.note(Gap(customer=name, start=start, end=end, cause="its id is in use again"))
        dated_back = calendar.add(entry)

        # Whoever takes an id that was used before begins a new account.
        for name in self.meters.names & newcomers:
            self.meters.skip_to(name, entry.since or 0)
        for name, customer in entry.site.customer.items():
            if name in before and before[name].node != customer.node:
                self._change_meter(name, entry.since or 0, has_node=customer.node)
        for name in sorted(left):
            start = calendar.first_slot_from(calendar.membership(name)[1])
            billed_until = max(self.meters[name].until, *(end for _, end in self.exports.billed.get(name, [(0, 0)])))
            if start < (end := min(billed_until, left[name])):
                self.meters.note(Gap(customer=name, start=start, end=end, cause=BILLED_AFTER_LEAVING))
        return dated_back

    def _change_meter(self, name: str, since: int, *, has_node: bool) -> None:
        """Its node takes over from its exports, or these from its node."""
        start = max(self.meters[name].until, self.calendar.first_slot, self.calendar.membership(name)[0])
        if not has_node and start < since:
            self.meters.note(Gap(customer=name, start=start, end=since, cause="its node was taken away"))
        self.meters.skip_to(name, since)

    def expect(self, slot: int, contracts: list[Contract], prices: dict[str, Prices], share: float | None) -> None:
        """Hold a slot's contracts, and the terms that they were made on, until the meters report."""
        if contracts or self.calendar.site_at(slot).market.sharing:
            self.unsettled[slot] = Unsettled(slot=slot, contracts=contracts, prices=prices, seller_share=share)

    def lacks_contracts(self, name: str, metered: Metered) -> bool:
        record = self.unsettled.get(metered.slot)
        known = sum(name in (each.seller, each.buyer) for each in record.contracts) if record else 0
        return metered.contracts > known and not metered.notices

    def billed_prices(self, slot: int, readings: Mapping[str, Metered]) -> dict[str, Prices]:
        """At which a slot was billed before, going by the bills that these readings return."""
        return self._returned(slot, readings).prices

    def slot_for(self, name: str, metered: Metered) -> int:
        """One that was billed before keeps the slot that it had then."""
        if metered.notices and self._returned(metered.slot, {name: metered}).slot_end:
            return metered.slot
        return self.meters.next_slot(name, metered)

    def settle(self, slot: int, readings: Mapping[str, Metered], prices: Mapping[str, Prices], waits: Waits) -> Settled:
        """Bill what is new of a slot. The entry still lacks the signed readings."""
        record = self.unsettled.pop(slot, None) or Unsettled(slot=slot)
        returned = self._returned(slot, readings)
        record, recovered, lapsed = self._recover(record, returned)
        if returned.is_any and slot < self.exports.first_slot:
            self.exports.recovered_from = slot
        # What a slot was billed at stands, unless the tariff has been dated back since.
        prices = {**returned.prices, **prices} if self.calendar.is_dated_back(slot) else {**prices, **returned.prices}

        slot_end = returned.slot_end or self.calendar.slot_at(slot)[1]
        parts = {name: self.meters.take(name, readings[name], slot, slot_end) for name in sorted(readings)}
        members = {name: part for name, part in parts.items() if name in prices or self.calendar.is_member(name, slot)}
        entry = self._bill(record, readings, members, prices, waits)
        update = {
            "gaps": [gap for part in parts.values() for gap in part.gaps],
            "is_recovered": returned.is_any,
            "recovered": recovered,
            "lapsed": lapsed + entry.lapsed,
        }
        return entry.model_copy(update=update)

    def settle_export(self, exported: Exported, prices: Mapping[str, Prices], waits: Waits) -> Settled:
        """Bill the values that are new, and share with them what the slot has left."""
        record = self.unsettled.pop(exported.slot, None) or Unsettled(slot=exported.slot)
        readings = self.exports.take(exported)
        parts = {name: Part(each.energy, is_first=True, is_whole=True, gaps=[]) for name, each in readings.items()}
        # The slot's market saw only the nodes, so it is the meters that say how scarce energy was.
        entry = self._bill(record.model_copy(update={"seller_share": None}), readings, parts, prices, waits)
        self.seller_share = None
        return entry

    def _bill(
        self,
        record: Unsettled,
        readings: Mapping[str, Metered],
        members: Mapping[str, Part],
        prices: Mapping[str, Prices],
        waits: Waits,
    ) -> Settled:
        slot, site = record.slot, self.calendar.site_at(record.slot)
        bills, further, record = _bill_parts(record, prices, readings, members, shares=site.market.sharing)
        # The wait runs from the first reading, so that after an outage all homes have time to catch up.
        if site.market.sharing and members and record.sharing_since is None:
            record = record.model_copy(update={"sharing_since": waits.now})

        has_all = all(name in record.metered for name in self.calendar.members(slot))
        has_exports = not any(self.exports.awaits(name, slot) for name in self.calendar.members_without_node(slot))
        is_complete = has_all and has_exports and not record.unpriced and record.sharing_since is not None
        ends = is_complete or waits.for_sharers or (waits.for_contracts and record.sharing_since is not None)
        if shares := bool(record.sharers) and (has_all or record.is_sharing or waits.for_meters or ends):
            bills, record = share_the_rest(record, bills, site)
        self.seller_share = record.seller_share
        if ends:
            record = end_sharing(record)
        absent = unmetered(record) if waits.for_contracts else set()
        lapsed = [each for each in record.contracts if absent & {each.seller, each.buyer}]
        if is_open(record) and not waits.for_contracts:
            self.unsettled[slot] = record
        return Settled(slot=slot, readings=[], bills=bills + further, shares=shares, ends_sharing=ends, lapsed=lapsed)

    def correct(self, correction: Correction, slot: int, prices: Prices) -> Settled:
        """Bill one slot's even share of a correction."""
        site, name = self.calendar.latest.site, correction.customer
        start, end, slot_end = site.time(correction.start), site.time(correction.until), self.calendar.slot_at(slot)[1]
        total = Energy(round(1000 * correction.import_kwh), round(1000 * correction.export_kwh))
        before, after = (total.share(time - start, end - start) for time in (max(slot, start), min(slot_end, end)))

        if self.calendar.has_node(name, slot):
            self.meters.skip_to(name, min(slot_end, end))
        self.meters.close_gaps(name, start, end)
        bill = Bill(name, prices, [], after - before, is_estimated=True, is_correction=True)
        return Settled(slot=slot, readings=[], bills=[bill], correction=correction.id)

    def reprice(self, slot: int, prices: Mapping[str, Prices], archive: Archive) -> Settled | None:
        """Move what a slot's bills left on the tariff to these prices. What neighbours traded stands."""
        if record := self.unsettled.get(slot):
            known = {name: prices.get(name, old) for name, old in record.prices.items()}
            self.unsettled[slot] = record.model_copy(update={"prices": known})
        on_tariff: dict[tuple[str, Prices], Energy] = defaultdict(lambda: NO_ENERGY)
        for bill in (bill for entry in archive.entries(Settled, start=slot, end=slot + 1) for bill in entry.bills):
            traded = bill.energy_delivered + bill.energy_shared
            on_tariff[bill.customer, bill.prices] += (bill.metered or NO_ENERGY) - traded

        bills = []
        for (name, old), energy in on_tariff.items():
            if energy != NO_ENERGY and prices.get(name, old) != old:
                bills.append(Bill(name, old, [], NO_ENERGY - energy, is_correction=True))
                bills.append(Bill(name, prices[name], [], energy, is_correction=True))
        return Settled(slot=slot, readings=[], bills=bills, reprices=True) if bills or record else None

    def rewind(self, slot: int, archive: Archive) -> None:
        annulled: dict[str, dict[int, Metered]] = defaultdict(dict)
        for entry in archive.entries(Settled, start=slot):
            for envelope in (peek(payload.encode()) for payload in entry.readings):
                if isinstance(envelope.body, Metered):
                    annulled[envelope.sender][envelope.body.slot] = envelope.body
        self.unsettled = {each: record for each, record in self.unsettled.items() if each < slot}
        self.exports.rewind(slot)
        for name in [name for name in self.meters.names if self.meters[name].until > slot]:
            self.meters.rewind(name, slot, [*annulled[name].values()])

    def _returned(self, slot: int, readings: Mapping[str, Metered]) -> _Returned:
        returned, configured = _Returned(), self.calendar.latest
        for name, metered in sorted(readings.items()):
            for payload in metered.notices if self.meters[name].until <= slot == metered.slot else ():
                try:
                    notice = unseal(
                        payload.encode(), site=configured.site.id, sender=PCC, key=configured.keys[PCC], to=name
                    )
                except PeerError:
                    continue
                if not isinstance(notice, Commit | Billed) or notice.slot != slot:
                    continue

                returned.is_any = True
                if isinstance(notice, Commit):
                    returned.contracts += notice.contracts
                    continue
                if notice.bill.metered:
                    returned.prices[name] = notice.bill.prices
                if notice.bill.metered == metered.energy and metered.seconds:
                    returned.slot_end = metered.end
                if notice.seller_share is not None:
                    returned.seller_share = notice.seller_share
        return returned

    def _recover(
        self, record: Unsettled, returned: _Returned
    ) -> tuple[Unsettled, list[SignedContract], list[Contract]]:
        """Add the contracts that were lost. One whose other side has been billed without it can only lapse."""
        if not returned.is_any:
            return record, [], []
        recovered, lapsed, known = [], [], set(record.contracts)
        for signed in returned.contracts:
            if (contract := signed.contract) in known:
                continue
            known.add(contract)
            if any(self.meters[name].until > record.slot for name in (contract.seller, contract.buyer)):
                lapsed.append(contract)
            else:
                recovered.append(signed)

        contracts = sorted([*record.contracts, *(each.contract for each in recovered)], key=_pair)
        share = returned.seller_share if record.seller_share is None else record.seller_share
        return record.model_copy(update={"contracts": contracts, "seller_share": share}), recovered, lapsed


def _bill_parts(
    record: Unsettled,
    prices: Mapping[str, Prices],
    readings: Mapping[str, Metered],
    parts: Mapping[str, Part],
    *,
    shares: bool,
) -> tuple[list[Bill], list[Bill], Unsettled]:
    """Return the bills for each member's first part of a slot, those for further ones, and the slot's record."""
    energy, further, sharers, estimated = {}, [], [], []
    for name, part in parts.items():
        is_estimated = readings[name].estimated or (part.energy is not None and part.energy != readings[name].energy)
        own_prices, own = record.prices.get(name) or prices.get(name), part.energy or NO_ENERGY
        if not part.is_first and own_prices and name not in record.unpriced:
            further.append(Bill(name, own_prices, [], own, is_estimated=is_estimated))
            continue
        energy[name] = own + record.metered.get(name, NO_ENERGY)
        if is_estimated:
            estimated.append(name)
        if shares and part.is_whole and readings[name].shares:
            sharers.append(name)

    if estimated:
        record = record.model_copy(update={"estimated": sorted({*record.estimated, *estimated})})
    bills, record = bill_readings(record, prices, energy, sharers)
    return bills, further, record


def _pair(contract: Contract) -> tuple[str, str]:
    return contract.seller, contract.buyer
