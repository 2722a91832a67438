"""Feeds a ledger's messages to the code that the PCC and the customers ran, and compares what comes out.

Money is compared exactly. What a solver computed is compared within the tolerances below, and each later
step goes on from the logged value, so that another processor's rounding never adds up.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import TypeVar

from gridpact.errors import PeerError, SolverError
from gridpact.grid.controller import find_controller
from gridpact.ledger.replay.findings import Differs, expect
from gridpact.ledger.replay.rebill import Rebiller
from gridpact.ledger.shared_days import settled
from gridpact.market.case import Case
from gridpact.market.clearing import clear_at_tangents, clear_centrally, runnable
from gridpact.market.contracts import Contract, by_party
from gridpact.planning.target import slot_target
from gridpact.protocol.checks import check_offer, objection
from gridpact.protocol.messages import Exported, Metered, Offer
from gridpact.protocol.negotiation import Negotiation
from gridpact.protocol.records import (
    Abandoned,
    Capped,
    Committed,
    Configured,
    Entry,
    Planned,
    Priced,
    Rewound,
    Settled,
    SharedDay,
)
from gridpact.protocol.signing import contract_text, is_signed
from gridpact.protocol.wire import peek, unseal
from gridpact.site import ADMIN, PCC
from gridpact.units import MICRO, WH_PER_KWH

# How far a target, and a contract under each rule, may lie from the logged one.
TARGET_WH = 10
ENERGY_WH = {"split": 2, "paper": 20}
# Under rule `paper`, a seller's revenue may also differ by this share.
_REVENUE_SHARE = 0.005

B = TypeVar("B", Offer, Metered)


@dataclass
class _Attempt:
    entry: Planned
    offers: dict[str, Offer]


class Recomputer:
    def __init__(self, configured: Configured, *, is_partial: bool = False) -> None:
        self._configured = configured
        self._planned: _Attempt | None = None
        self._committed_slot = -1
        self.rebiller = Rebiller(configured, is_partial=is_partial)
        self._books = self.rebiller.books

    @property
    def open_slots(self) -> list[int]:
        """Slots that were planned and not ended, or committed and not settled."""
        return [*self._books.unsettled, *([self._planned.entry.slot] if self._planned else [])]

    def take(self, entry: Entry) -> None:
        """Raise `Differs` at the first field of an entry that its inputs do not bear out."""
        try:
            if isinstance(entry, Configured):
                self._configure(entry)
            elif isinstance(entry, Planned):
                self._plan(entry)
            elif isinstance(entry, Committed):
                self._commit(entry)
            elif isinstance(entry, Abandoned):
                self._planned = None
            elif isinstance(entry, Settled):
                self.rebiller.settle(entry, self._readings(entry), self._exported(entry))
            elif isinstance(entry, SharedDay):
                totals = {"statements", "billed_slots", "forgone"}
                again = settled(entry, self._configured.site)
                expect("shared", entry.model_dump(include=totals), again.model_dump(include=totals))
            elif isinstance(entry, Capped):
                self._unseal("order", entry.order.encode(), ADMIN)
            elif isinstance(entry, Priced):
                self.rebiller.take_prices(entry)
            elif isinstance(entry, Rewound):
                self._planned, self._committed_slot = None, min(self._committed_slot, entry.slot)
                self.rebiller.rewind(entry.slot)
        except (PeerError, SolverError, LookupError, ValueError) as error:
            raise Differs(entry.kind, f"cannot be recomputed: {error!r}") from None

    def _configure(self, entry: Configured) -> None:
        if (entry.is_simulated, entry.logs_offers) != (self._configured.is_simulated, self._configured.logs_offers):
            raise Differs("is_simulated", "a ledger is signed from its first entry to its last, or not at all")
        if self._configured.since is not None and entry.since is None:
            raise Differs("since", "settings have a date from the first entry that gives one")
        if entry is not self._configured:
            self._books.configure(entry)
        self._configured = entry

    def _plan(self, entry: Planned) -> None:
        site = self._configured.site.at(entry.slot)
        self._planned = _Attempt(entry, offers={})  # so that a bad offer is not also reported as a missing entry
        offers = self._planned.offers = self._messages("offers", entry.offers, Offer, entry.slot)
        # A home signs the prices in its offer, so those from a price file need no other proof.
        prices = {name: offer.prices for name, offer in offers.items()} | site.prices(entry.slot, {})
        for name, offer in offers.items():
            check_offer(site, name, offer, prices[name])

        case = slot_target(site, find_controller(site.control.controller)(), offers, entry.day).case
        expect("case", entry.case.model_dump(exclude={"pairs"}), case.model_dump(exclude={"pairs"}))
        logged, again = (
            {f"{pair.seller}>{pair.buyer}": round(pair.target_kwh * WH_PER_KWH) for pair in each.pairs}
            for each in (entry.case, case)
        )
        # A pair that is listed only for a tiny target may be missing on the other side.
        tiny = dict.fromkeys((pair for pair, wh in (logged | again).items() if wh), 0)
        expect("target_wh", tiny | logged, tiny | again, within=TARGET_WH)

    def _commit(self, entry: Committed) -> None:
        planned, self._planned = self._planned, None
        contracts, was_committed = [signed.contract for signed in entry.contracts], self._committed_slot
        self._committed_slot = max(was_committed, entry.slot)
        prices = {name: offer.prices for name, offer in planned.offers.items()} if planned else {}
        self._books.expect(entry.slot, contracts, prices, planned.entry.case.seller_share if planned else None)

        if entry.slot <= was_committed:
            raise Differs("committed", "this slot, or a later one, is already committed")
        if not self._configured.logs_offers:
            return
        if not planned or (planned.entry.slot, planned.entry.attempt) != (entry.slot, entry.attempt):
            raise Differs("planned", f"the offers of attempt {entry.attempt} are missing")

        if not self._configured.is_simulated:
            self._check_signatures(entry)
        for name, own in by_party(contracts).items():
            if reason := objection(name, planned.offers[name], own):
                raise Differs(f"contracts.{name}", f"its node would refuse them: {reason}")
        _compare_clearing(entry, runnable(planned.entry.case)[0], contracts)

    def _check_signatures(self, entry: Committed) -> None:
        site, keys = self._configured.site, self._configured.keys
        for signed in entry.contracts:
            contract = signed.contract
            for name, signature in (contract.seller, signed.seller_signature), (contract.buyer, signed.buyer_signature):
                text = contract_text(site.id, entry.slot, entry.attempt, name, contract)
                if not is_signed(text, signature, keys[name]):
                    raise Differs(f"contracts.{contract.seller}>{contract.buyer}", f"{name} did not sign this contract")

    def _readings(self, entry: Settled) -> dict[str, Metered]:
        """With no signatures to keep, `simulate` logs each reading only in its bill."""
        if self._configured.is_simulated:
            return {
                bill.customer: Metered(slot=entry.slot, energy=bill.metered, estimated=bill.is_estimated, shares=True)
                for bill in entry.bills
                if bill.metered and not bill.is_correction
            }
        return self._messages("readings", entry.readings, Metered, entry.slot)

    def _exported(self, entry: Settled) -> Exported | None:
        if not entry.exported:
            return None
        body = self._unseal("exported", entry.exported.encode(), ADMIN)
        if not isinstance(body, Exported) or body.slot != entry.slot:
            raise Differs("exported", "this message does not belong here")
        return body

    def _messages(self, field: str, payloads: Iterable[str], kind: type[B], slot: int) -> dict[str, B]:
        messages = {}
        for payload in map(str.encode, payloads):
            sender = (envelope := peek(payload)).sender
            body = envelope.body if self._configured.is_simulated else self._unseal(field, payload, sender)
            # Which slots a reading belongs to is for the books to say.
            if not isinstance(body, kind) or (isinstance(body, Offer) and body.slot != slot) or sender in messages:
                raise Differs(f"{field}.{sender}", "this message does not belong here")
            messages[sender] = body
        return messages

    def _unseal(self, field: str, payload: bytes, sender: str) -> object:
        site, key = self._configured.site.id, self._books.calendar.key(sender)
        try:
            return unseal(payload, site=site, sender=sender, key=key, to=PCC)
        except PeerError:
            raise Differs(f"{field}.{sender}", f"{sender} did not sign this message") from None


def _compare_clearing(entry: Committed, case: Case, logged: list[Contract]) -> None:
    expect("rule", entry.rule, case.rule)
    if case.discount_budget is None or entry.alpha > case.alpha:
        expect("alpha", entry.alpha, case.alpha)
    elif sum(each.energy_wh * each.discount_micro for each in logged) > case.discount_budget * MICRO * WH_PER_KWH:
        raise Differs("discount_budget", "the discounts exceed it")

    case = case.model_copy(update={"alpha": entry.alpha, "discount_budget": None})
    if case.rule == "paper":
        _compare_contracts(case, logged, again := clear_at_tangents(case, entry.tangents))
        _compare_revenues(logged, again)
        return
    try:
        _compare_contracts(case, logged, Negotiation().run_locally(case, entry.method).contracts)
    except (Differs, SolverError):
        # The PCC's ADMM started from the slot before, so it may have stopped on the optimum's other side.
        _compare_contracts(case, logged, clear_centrally(case).contracts)


def _compare_contracts(case: Case, logged: list[Contract], again: list[Contract]) -> None:
    first, second = ({f"{each.seller}>{each.buyer}": each for each in side} for side in (logged, again))
    for pair, contract in (first | second).items():
        ours, theirs = (side.get(pair) or replace(contract, energy_wh=0) for side in (first, second))
        expect(f"contracts.{pair}.energy_wh", ours.energy_wh, theirs.energy_wh, within=ENERGY_WH[case.rule])
        if case.rule == "split":
            expect(f"contracts.{pair}", asdict(ours), asdict(replace(theirs, energy_wh=ours.energy_wh)), within=1)


def _compare_revenues(logged: list[Contract], again: list[Contract]) -> None:
    """Under rule `paper` a seller's revenue is determined, but not how it is spread over its buyers."""
    revenues, slack = (Counter[str](), Counter[str]()), Counter[str]()
    for contracts, revenue in zip((logged, again), revenues, strict=True):
        for each in contracts:
            revenue[each.seller] += each.energy_wh * each.price_micro
            slack[each.seller] += (ENERGY_WH["paper"] + int(each.energy_wh * _REVENUE_SHARE)) * each.price_micro
    for seller, within in slack.items():
        expect(f"contracts.{seller}.revenue", revenues[0][seller], revenues[1][seller], within=within)
