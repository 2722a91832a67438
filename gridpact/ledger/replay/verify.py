"""One pass over a ledger, which holds only the slots that are still open."""

from collections.abc import Callable
from dataclasses import dataclass

from gridpact.errors import InputError
from gridpact.grid.controller import find_controller
from gridpact.ledger.reader import Ledger
from gridpact.ledger.replay.chain import Chain
from gridpact.ledger.replay.findings import Differs, Findings
from gridpact.ledger.replay.recompute import Recomputer
from gridpact.protocol.records import Configured


@dataclass(frozen=True)
class Verdict:
    entries: int
    pcc_key: str
    findings: Findings


def verify(
    ledger: Ledger, period: range, *, pcc_key: str | None = None, on_entry: Callable[[], None] = lambda: None
) -> Verdict:
    """Check the whole chain, and recompute the slots of the period."""
    findings, recomputer = Findings(), None
    chain = Chain(ledger, findings, pcc_key)

    for entry in chain.entries():
        on_entry()
        if isinstance(entry, Configured):
            if not findings.count:
                _refuse_the_unreplayable(ledger, entry)
            recomputer = recomputer or Recomputer(entry)
        if recomputer and (entry.slot in period or isinstance(entry, Configured)):
            try:
                recomputer.take(entry)
            except Differs as differs:
                findings.add(entry.slot, differs.field, differs.text)

    # A live ledger always has open slots. After a deletion, they are where to look.
    for slot in recomputer.open_slots if recomputer and chain.has_gaps else ():
        findings.add(slot, "entries", "this slot is left unfinished, and the missing entry may be its own")
    if not (recomputer or findings.count):
        raise InputError(f"{ledger.path}: names no site; give the PCC's ledger, from a run that has started")
    return Verdict(chain.length, chain.pcc_key or "", findings)


def _refuse_the_unreplayable(ledger: Ledger, entry: Configured) -> None:
    if entry.is_simulated:
        raise InputError(f"{ledger.path}: is from simulate, which logs no messages; replay a testbed's or a PCC's")
    find_controller(entry.site.control.controller)
