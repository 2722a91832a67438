"""`gridpact share`: adds to a community's ledger the days that its meter exports bring or change."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gridpact.community.readings import KEPT_MEASURED, DayReadings, Readings
from gridpact.errors import InputError
from gridpact.files import new_folder, read_toml
from gridpact.inputs.prices import read_price_files
from gridpact.ledger import price_log
from gridpact.ledger.reader import Ledger, ledger_in, open_ledger
from gridpact.ledger.shared_days import UNKNOWN, settled
from gridpact.ledger.shared_ledger import SharedLedger
from gridpact.ledger.store import open_store
from gridpact.protocol.machine import Effects
from gridpact.protocol.records import Configured, Entry, FilePrices, SharedDay
from gridpact.protocol.signing import Identity
from gridpact.protocol.state import ExportsState
from gridpact.runtime import collect_garbage_rarely
from gridpact.series import Series
from gridpact.site import PCC, Site
from gridpact.tariff import PriceFile
from gridpact.units import iso


@dataclass
class Added:
    notes: list[str] = field(default_factory=list)
    new_days: int = 0
    revised_days: list[int] = field(default_factory=list)  # by their first slot
    revised_bills: Counter[str] = field(default_factory=Counter)  # how much more each member owes for those

    def note(self, old: SharedDay | None, new: SharedDay) -> None:
        if not old:
            self.new_days += 1
            return
        self.revised_days.append(new.slot)
        self.revised_bills.update({name: each.bill for name, each in new.statements.items()})
        self.revised_bills.subtract({name: each.bill for name, each in old.statements.items()})


def share_exports(site_file: Path, exports: Sequence[Path], out: Path, *, may_revise: bool = False) -> Added:
    """With no exports, it reads the customers' profiles. All of it is written, or none."""
    collect_garbage_rarely()
    site = read_toml(site_file, Site).without_devices
    _check(site, site_file)
    prices, path = read_price_files(site, site_file.parent), out / "ledger.sqlite"
    readings = _read(site, site_file.parent, exports, path)

    # Anybody can work this key out. It only lets replay find an entry that was damaged.
    key = Ed25519PrivateKey.from_private_bytes(hashlib.sha256(site.id.encode()).digest())
    identity, added, new = Identity(site.id, PCC, key), Added(), list[SharedDay]()
    if not path.exists():
        new_folder(out)
    with open_store(path, identity) as store:
        ledger = ledger_in(store.archive.database, path)
        earlier = _earlier_site(ledger, site)
        stored = {day.slot: day for day in ledger.days()} if isinstance(ledger, SharedLedger) else {}
        if earlier and earlier != site:
            _refuse_to_revise(site, site_file, [*stored.values()], may_revise=may_revise)

        for slot in sorted(stored.keys() | {slot for slot, day in readings.days.items() if day.wh}):
            old = stored.pop(slot, None)
            day = _with_prices(_with_readings(old, slot, readings), prices)
            if day != old or (earlier != site and may_revise):
                day = settled(day, site)
            if day != old:
                added.note(old, day)
                new.append(day)

        configured = Configured(slot=0, site=site, keys={PCC: identity.key}, since=0, is_simulated=True)
        entries: list[Entry] = [*new] if earlier == site else [configured, *new]
        state = ExportsState(digests=sorted(readings.digests))
        store.apply(Effects(entries, state={state.key: state}))
    added.notes = [*readings.notes, *_warnings(site, new)]
    return added


def _check(site: Site, path: Path) -> None:
    for problem in site.overdrawn_keys:
        raise InputError(f"{path}: {problem}")
    if site.corrections:
        raise InputError(f"{path}: corrections are for a PCC; take them out, and give the corrected export")


def _read(site: Site, folder: Path, exports: Sequence[Path], path: Path) -> Readings:
    digests: list[str] = []
    if path.exists() and path.stat().st_size:
        with open_ledger(path) as ledger:
            digests = next((each.digests for each in ledger.state() if isinstance(each, ExportsState)), [])

    readings = Readings(site, folder, digests)
    readings.add_all(exports)
    if not (digests or any(day.wh for day in readings.days.values())):
        raise InputError("the exports cover no whole slot; give longer ones")
    return readings


def _warnings(site: Site, days: list[SharedDay]) -> Iterator[str]:
    def lacks(day: SharedDay, file: PriceFile) -> bool:
        rates = (rate for it in site.at(day.slot).tariffs.values() for rate in (it.retail_price, it.feed_in_price))
        priced_s = sum(end - start for each in day.files if each.file == file for start, end, _ in each.rows)
        return file in rates and priced_s < day.edges[-1] - day.slot

    for file in site.price_files:
        if unpriced := [day for day in days if lacks(day, file)]:
            period = f"between {iso(unpriced[0].slot)} and {iso(unpriced[-1].edges[-1])}"
            yield f"Warning: {file.file} lacks prices {period}. Fetch or add them, and run this again."
    statements = [each for day in days for each in day.statements.values()]
    if any(each.export_wh for each in statements) and not any(each.sold_wh for each in statements):
        yield "Warning: nothing is shared. Check that a price suits both sides; after a change, give --revise."


def _earlier_site(ledger: Ledger, site: Site) -> Site | None:
    if not ledger.head()[0]:
        return None
    if not isinstance(ledger, SharedLedger):
        raise InputError(f"{ledger.path}: is not from gridpact share; name another folder")
    earlier = ledger.configuration().site
    for key in "id", "timezone", "currency":
        if getattr(earlier, key) != getattr(site, key):
            raise InputError(f'{ledger.path}: has the {key} "{getattr(earlier, key)}"; keep that, or name a new folder')
    return earlier


def _refuse_to_revise(site: Site, path: Path, days: list[SharedDay], *, may_revise: bool) -> None:
    if gone := {name for day in days for name in day.statements} - site.customer.keys():
        raise InputError(f'{path}: lacks "{min(gone)}", who has been billed; keep that id, with a name or its leaves')
    if changed := next((day for day in days if not may_revise and settled(day, site) != day), None):
        raise InputError(
            f"{path}: changes bills that are settled, from {iso(changed.slot)}. Give a new price its date under "
            "[[changes]], and a member who goes its leaves; or give --revise to settle those days again"
        )


def _with_readings(old: SharedDay | None, slot: int, readings: Readings) -> SharedDay:
    """It keeps the totals that it had. Where only one direction is known, nothing has flowed the other way."""
    new = readings.days.pop(slot, None)
    day = old or SharedDay(slot=slot, edges=new.edges if new else [], import_wh={}, export_wh={})
    if not new:
        return day
    if new.edges != day.edges:
        raise InputError(f"the slots of {iso(slot)} had another length; date the new one under [[changes]]")

    both = DayReadings(day.edges, estimated=set(day.estimated))
    for name, own in day.import_wh.items():
        both.wh[name] = np.where(np.equal(own, UNKNOWN), UNKNOWN, [own, day.export_wh.get(name) or [0] * len(own)])
    for name, wh in new.wh.items():
        if both.put(name, wh, is_estimated=name in new.estimated):
            readings.note(name, KEPT_MEASURED)

    members = sorted(both.wh.items())
    update = {
        "import_wh": {name: np.where(wh[1] == UNKNOWN, wh[0], wh[0].clip(0)).tolist() for name, wh in members},
        "export_wh": {name: wh[1].clip(0).tolist() for name, wh in members if wh[1].max() > 0},
        "estimated": sorted(both.estimated),
    }
    return day.model_copy(update=update)


def _with_prices(day: SharedDay, prices: Mapping[PriceFile, Series]) -> SharedDay:
    """Those that a file no longer has stay."""
    rows = {each.file: each.rows for each in day.files}
    for file, series in prices.items():
        rows[file] = price_log.merged(rows.get(file, []), price_log.rows_of(series, day.slot, day.edges[-1]), 0)
    return day.model_copy(update={"files": [FilePrices(file=file, rows=own) for file, own in rows.items() if own]})
