"""Giving a home its own contracts and bills again, from the ledger."""

from gridpact.ledger.dated_settings import Calendar
from gridpact.protocol.archive import Archive
from gridpact.protocol.messages import Billed, Commit, History
from gridpact.protocol.records import Committed, Settled, signed_contracts

# So that one answer neither holds up the PCC nor outgrows a payload.
_MOST_SLOTS = 24
_MOST_CONTRACTS = 1000


def history(archive: Archive, calendar: Calendar, name: str, start: int, *, sequence: int) -> History:
    """Some slots of it. Whoever had that id before does not count as this home."""
    commits: list[Commit] = []
    bills: list[Billed] = []
    since = max(start, calendar.membership(name)[0])
    until = archive.next_slot(since)

    for _ in range(_MOST_SLOTS):
        if until is None or sum(len(each.contracts) for each in commits) > _MOST_CONTRACTS:
            break
        for entry in archive.entries(Committed, Settled, start=until, end=until + 1):
            if isinstance(entry, Settled):
                bills += [Billed(slot=entry.slot, bill=bill) for bill in entry.bills if bill.customer == name]
            if own := [each for each in signed_contracts(entry) if name in (each.contract.seller, each.contract.buyer)]:
                attempt = entry.attempt if isinstance(entry, Committed) else 0
                commits.append(Commit(slot=entry.slot, attempt=attempt, contracts=own))
        until = archive.next_slot(until + 1)
    return History(slot=start, until=until, sequence=sequence, commits=commits, bills=bills)
