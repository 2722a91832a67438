"""One pass over a ledger, which holds only the slots that are still open."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from gridpact.errors import InputError
from gridpact.grid.controller import find_controller
from gridpact.ledger.reader import Ledger, open_ledger
from gridpact.ledger.replay.chain import Chain
from gridpact.ledger.replay.findings import Differs, Findings
from gridpact.ledger.replay.recompute import Recomputer
from gridpact.ledger.replay.stores import check_store
from gridpact.ledger.stuck import unreported
from gridpact.protocol.records import Configured, Gap, Priced, Rewound, SharedDay


@dataclass(frozen=True)
class Verdict:
    entries: int
    pcc_key: str
    findings: Findings
    notices: int  # the commits and bills in customers' stores that the ledger was held to
    is_signed: bool  # False for a ledger from `simulate`
    has_offers: bool  # without them no clearing can be recomputed, but only the bills
    gaps: list[Gap]  # energy that is on no bill, and will not come by itself
    awaited: list[Gap]  # meters that have not reported as far as the others
    lapsed: int  # contracts


def verify(
    ledger: Ledger,
    period: range,
    *,
    pcc_key: str | None = None,
    stores: Sequence[Path] = (),
    on_entry: Callable[[], None] = lambda: None,
) -> Verdict:
    """Check the whole chain, recompute the slots of the period, and hold them to the customers' own stores."""
    findings = Findings()
    chain = Chain(ledger, findings, pcc_key)
    first: Configured | None = None
    recomputer: Recomputer | None = None

    for entry in chain.entries():
        on_entry()
        if isinstance(entry, Configured):
            if not findings.count:
                find_controller(entry.site.control.controller)
            if not first:
                first, recomputer = entry, Recomputer(entry, is_partial=period.start > 0)
                if entry.is_simulated and (pcc_key or stores):
                    raise InputError(
                        f"{ledger.path}: is from simulate, so it has no signatures to hold to a key or a store; "
                        "give a testbed's or a PCC's ledger"
                    )
        is_inside = entry.slot in period or (
            isinstance(entry, SharedDay) and entry.slot < period.start < entry.edges[-1]
        )
        if recomputer and (is_inside or isinstance(entry, Configured | Priced | Rewound)):
            recomputer.rebiller.archive = ledger.before(chain.number)
            try:
                recomputer.take(entry)
            except Differs as differs:
                findings.add(entry.slot, differs.field, differs.text)

    # A live ledger always has open slots. After a deletion, they are where to look.
    for slot in recomputer.open_slots if recomputer and chain.has_gaps else ():
        findings.add(slot, "entries", "this slot is left unfinished, and the missing entry may be its own")
    if not (recomputer or findings.count):
        raise InputError(f"{ledger.path}: names no site; give the PCC's ledger, from a run that has started")

    key, notices = chain.pcc_key or "", 0
    for path in stores:
        with open_ledger(path / "store.sqlite" if path.is_dir() else path) as store:
            notices += check_store(ledger, store, key, period, findings)
    is_signed, has_offers = (not first.is_simulated, first.logs_offers) if first else (True, True)
    if not recomputer:
        return Verdict(chain.length, key, findings, notices, is_signed, has_offers, [], [], 0)

    rebiller, meters = recomputer.rebiller, recomputer.rebiller.books.meters
    latest = max((meters[name].until for name in meters.names), default=0)
    awaited = [*unreported(rebiller.books, latest)] if is_signed else []
    return Verdict(chain.length, key, findings, notices, is_signed, has_offers, meters.gaps, awaited, rebiller.lapsed)
