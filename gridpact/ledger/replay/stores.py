"""Holds a ledger to what the PCC once signed and sent to a customer."""

from gridpact.errors import InputError, PeerError
from gridpact.ledger.reader import Ledger
from gridpact.ledger.replay.findings import Findings
from gridpact.protocol.messages import Billed, Commit
from gridpact.protocol.records import Committed, Notified, Settled
from gridpact.protocol.wire import peek, unseal
from gridpact.site import PCC


def check_store(ledger: Ledger, store: Ledger, pcc_key: str, period: range, findings: Findings) -> int:
    """Return how many commits and bills were compared."""
    if any(store.rows(["configured"])):
        raise InputError(f"{store.path}: is a PCC's ledger; give a customer's store.sqlite")

    count, site = 0, ledger.configuration().site.id
    for entry in store.entries(Notified, start=period.start, end=period.stop):
        count, payload = count + 1, entry.notice.encode()
        try:
            name = peek(payload).to
            notice = unseal(payload, site=site, sender=PCC, key=pcc_key, to=name)
        except PeerError:
            findings.add(entry.slot, "signature", f"{store.path} holds a notice that this ledger's PCC did not sign")
            continue

        if isinstance(notice, Commit | Billed) and not _holds(ledger, name, notice):
            kind = "committed" if isinstance(notice, Commit) else "settled"
            verdict = "rewritten" if any(ledger.rows([kind], notice.slot)) else "cut short"
            findings.add(notice.slot, notice.kind, f"the ledger was {verdict}: it lacks what the PCC sent to {name}")
    return count


def _holds(ledger: Ledger, name: str, notice: Commit | Billed) -> bool:
    if isinstance(notice, Billed):
        return any(notice.bill in entry.bills for entry in ledger.of_slot(notice.slot, Settled))
    return any(notice.contracts == each.by_party.get(name, []) for each in ledger.of_slot(notice.slot, Committed))
