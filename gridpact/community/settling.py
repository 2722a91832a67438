"""`gridpact share`: adds to a community's ledger the days that its meter exports bring or change."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gridpact.community.readings import DayReadings, Readings
from gridpact.errors import InputError
from gridpact.files import new_folder, read_toml
from gridpact.inputs.prices import read_price_files
from gridpact.ledger import price_log
from gridpact.ledger.reader import Ledger, ledger_in
from gridpact.ledger.shared_days import settled
from gridpact.ledger.shared_ledger import SharedLedger
from gridpact.ledger.store import open_store
from gridpact.protocol.machine import Effects
from gridpact.protocol.records import Configured, Entry, FilePrices, SharedDay
from gridpact.protocol.signing import Identity
from gridpact.runtime import collect_garbage_rarely
from gridpact.series import Series
from gridpact.site import PCC, Site
from gridpact.tariff import PriceFile
from gridpact.units import NOISE, iso


@dataclass
class Added:
    notes: list[str]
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
    prices, (days, notes) = read_price_files(site, site_file.parent), _read(site, site_file.parent, exports)

    # Anybody can work this key out. It only lets replay find an entry that was damaged.
    key = Ed25519PrivateKey.from_private_bytes(hashlib.sha256(site.id.encode()).digest())
    identity, added = Identity(site.id, PCC, key), Added(notes)
    if not (path := out / "ledger.sqlite").exists():
        new_folder(out)
    with open_store(path, identity) as store:
        ledger = ledger_in(store.archive.database, path)
        earlier = _earlier_site(ledger, site)
        stored = {day.slot: day for day in ledger.days()} if isinstance(ledger, SharedLedger) else {}
        if earlier and earlier != site and not may_revise:
            _refuse_to_revise(site, site_file, [*stored.values()])

        configured = Configured(slot=0, site=site, keys={PCC: identity.key}, since=0, is_simulated=True)
        entries: list[Entry] = [] if earlier == site else [configured]
        for slot in sorted(stored.keys() | days.keys()):
            old = stored.pop(slot, None)
            day = _updated(old, days.pop(slot, None), prices)
            if day != old or (earlier != site and may_revise):
                day = settled(day, site)
            if day != old:
                added.note(old, day)
                entries.append(day)
        store.apply(Effects(entries))
    return added


def _check(site: Site, path: Path) -> None:
    if sum(site.keys.values()) > 1 + NOISE and not site.membership:
        raise InputError(f"{path}: the customers' keys add up to {sum(site.keys.values()):g}; make that 1 or less")
    if site.corrections:
        raise InputError(f"{path}: corrections are for a PCC; take them out, and give the corrected export")


def _read(site: Site, folder: Path, exports: Sequence[Path]) -> tuple[dict[int, DayReadings], list[str]]:
    readings = Readings(site, folder)
    for path in exports:
        readings.add_file(path)
    if not exports:
        readings.add_profiles()
    if not (days := {slot: day for slot, day in readings.days.items() if day.wh}):
        raise InputError("the exports cover no whole slot; give longer ones")
    return days, readings.notes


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


def _refuse_to_revise(site: Site, path: Path, days: list[SharedDay]) -> None:
    if changed := next((day for day in days if settled(day, site) != day), None):
        raise InputError(
            f"{path}: changes bills that are settled, from {iso(changed.slot)}. Give a new price its date under "
            "[[changes]], and a member who goes its leaves; or give --revise to settle those days again"
        )


def _updated(old: SharedDay | None, new: DayReadings | None, prices: Mapping[PriceFile, Series]) -> SharedDay:
    """With the newest readings and prices, and the totals that it had."""
    day = old or SharedDay(slot=0, edges=new.edges if new else [], import_wh={}, export_wh={})
    start, end = day.edges[0], day.edges[-1]
    rows = {each.file: each.rows for each in day.files}
    for file, series in prices.items():
        rows[file] = price_log.merged(rows.get(file, []), price_log.rows_of(series, start, end), 0)
    files = [FilePrices(file=file, rows=own) for file, own in rows.items() if own]
    day = day.model_copy(update={"slot": start, "files": files})
    if not new:
        return day
    if new.edges != day.edges:
        raise InputError(f"the slots of {iso(start)} had another length; date the new one under [[changes]]")

    both = DayReadings(day.edges, estimated=set(day.estimated))
    for name, own in day.import_wh.items():
        both.wh[name] = np.array([own, day.export_wh.get(name) or [0] * len(own)])
    for name, wh in new.wh.items():
        both.put(name, wh, is_estimated=name in new.estimated)
    update = {
        "import_wh": {name: wh[0].tolist() for name, wh in sorted(both.wh.items())},
        "export_wh": {name: wh[1].tolist() for name, wh in sorted(both.wh.items()) if wh[1].any()},
        "estimated": sorted(both.estimated),
    }
    return day.model_copy(update=update)
