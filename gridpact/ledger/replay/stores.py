"""Holds a ledger to what the PCC once signed and sent to a customer."""

from gridpact.errors import InputError, PeerError
from gridpact.ledger.reader import Ledger
from gridpact.ledger.replay.findings import Findings
from gridpact.protocol.messages import Billed, Commit, History
from gridpact.protocol.records import Notified, Settled, signed_contracts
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

        held = [*notice.commits, *notice.bills] if isinstance(notice, History) else [notice]
        for each in held:
            if isinstance(each, Commit | Billed) and each.slot in period and not _holds(ledger, name, each):
                kind = "committed" if isinstance(each, Commit) else "settled"
                verdict = "rewritten" if any(ledger.rows([kind], each.slot)) else "cut short"
                findings.add(each.slot, each.kind, f"the ledger was {verdict}: it lacks what the PCC sent to {name}")
    return count


def _holds(ledger: Ledger, name: str, notice: Commit | Billed) -> bool:
    """Annulled entries count, since they too were once sent."""
    entries = [row.entry for row in ledger.rows_of(notice.slot) if row.kind in ("committed", "settled")]
    settled = [entry for entry in entries if isinstance(entry, Settled)]
    if isinstance(notice, Commit):
        signed = [each for entry in entries for each in signed_contracts(entry)]
        lapsed = [each for entry in settled for each in entry.lapsed]
        own = {each for each in signed if name in (each.contract.seller, each.contract.buyer)}
        if any(entry.is_recovered for entry in settled) or len(entries) - len(settled) > 1:
            return all(each in own or each.contract in lapsed for each in notice.contracts)
        return own == {*notice.contracts} and bool(entries)

    bills = [bill for entry in settled for bill in entry.bills if bill.customer == name]
    # After a loss a slot is billed anew, and meters that come in another order split its trades differently.
    if any(entry.is_recovered for entry in settled):
        return not notice.bill.metered or any(bill.metered for bill in bills)
    return notice.bill in bills
