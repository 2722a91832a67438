"""The hash chain and the PCC's signatures on it."""

from collections.abc import Iterator

from pydantic import ValidationError

from gridpact.errors import InputError
from gridpact.ledger.hash_chain import chain_hash, head_text, link_text
from gridpact.ledger.reader import Ledger, Row
from gridpact.ledger.replay.findings import Findings
from gridpact.protocol.records import Configured, Entry, Notified, Reported, Rewound
from gridpact.protocol.signing import is_signed
from gridpact.site import PCC

_NO_ROW = Row(0, 0, "", "", "", "")


class Chain:
    def __init__(self, ledger: Ledger, findings: Findings, pcc_key: str | None) -> None:
        """Without a key to hold it to, the ledger's first entry says whose it is."""
        self._ledger, self._findings, self.pcc_key = ledger, findings, pcc_key
        self.length, self.number, self.has_gaps = 0, 0, False

    def entries(self) -> Iterator[Entry]:
        """Yield each entry that can be read, noting each link that does not hold."""
        last = _NO_ROW
        for row in self._ledger.all_rows():
            entry = self._read(row)
            if isinstance(entry, Notified | Reported | Rewound) and row.number == 1:
                raise InputError(
                    f"{self._ledger.path}: is a customer's store; give the PCC's ledger, and this as --store"
                )
            if isinstance(entry, Configured):
                self.pcc_key = self.pcc_key or entry.keys.get(PCC)

            self._check_link(last, row)
            self.length, self.number, last = self.length + 1, row.number, row
            if entry:
                yield entry
        self._check_head(last)

    def check_links(self, first: int) -> None:
        """Only the hashes and signatures, from one entry on."""
        rows = self._ledger.all_rows(first - 1)
        last = next(rows, _NO_ROW) if first > 1 else _NO_ROW
        for row in rows:
            self._check_link(last, row)
            last = row
        self._check_head(last)

    def _check_head(self, last: Row) -> None:
        number, slot, signature = self._ledger.head()
        if number != last.number:
            self.has_gaps = True
            self._findings.add(slot, "number", f"the PCC wrote {number} entries, but the last one is {last.number}")
        elif number and not is_signed(head_text(last.hash), str(signature), self.pcc_key or ""):
            self._findings.add(slot, "head", f"the PCC did not sign entry {number} as its last")

    def _read(self, row: Row) -> Entry | None:
        try:
            entry = row.entry
        except ValidationError:
            self._findings.add(row.slot, "body", f"entry {row.number} cannot be read")
            return None
        if (entry.slot, entry.kind) != (row.slot, row.kind):
            self._findings.add(entry.slot, "slot", f"entry {row.number} is filed under another slot or kind")
        return entry

    def _check_link(self, last: Row, row: Row) -> None:
        if row.number != last.number + 1:
            self.has_gaps = True
            self._findings.add(row.slot, "number", f"entry {last.number + 1} is missing, before this slot's {row.kind}")
        elif row.hash != chain_hash(last.hash, row.number, row.slot, row.kind, row.body):
            self._findings.add(row.slot, "hash", f"entry {row.number} ({row.kind}) was altered or moved")
        elif not is_signed(link_text(row.hash), row.signature, self.pcc_key or ""):
            self._findings.add(row.slot, "signature", f"the PCC did not sign entry {row.number} ({row.kind})")
