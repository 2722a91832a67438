"""Real node programs from their bundles, on the wall clock and over Mosquitto, through what happens to a site."""

import shutil
import signal
import time
import urllib.error

import pytest

from gridpact.ledger.own_bills import own_bills
from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Committed, Settled, signed_contracts
from gridpact.units import iso

from helpers import needs_mosquitto, wait_for
from releases.installations import TODAY
from releases.live_site import HOMES, METERS_W, live_site


def stored(path, *kinds):
    with open_ledger(path) as ledger:
        return [*ledger.entries(*kinds)] if kinds else [row.entry for row in ledger.rows()]


def bills(site, name):
    return [(e.slot, bill) for e in stored(site.ledger, Settled) for bill in e.bills if bill.customer == name]


def contracts(site):
    return {(e.slot, each) for e in stored(site.ledger, Committed, Settled) for each in signed_contracts(e)}


def problems(site):
    try:
        return site.get("/healthz").removeprefix("ok\n")
    except urllib.error.HTTPError as error:
        return error.read().decode()


@pytest.mark.slow
@needs_mosquitto
def test_a_restore_a_lost_card_a_price_rise_and_a_new_length_of_slot(tmp_path):
    with live_site(TODAY, tmp_path, "central", has_registers=True) as site:
        nodes, backups = tmp_path / "fleet/nodes", site.ledger.parent / "backups"
        site.data["backup"] = {"every_hours": 0.002, "keep": 100}
        site.provision(TODAY)
        site.start(TODAY, site.programs)
        site.wait_for_trade("central")

        # The PCC's card dies, and its oldest backup of its own making is put back.
        oldest = wait_for(lambda: min(backups.glob("*.sqlite"), default=None))
        wait_for(lambda: len(stored(site.ledger, Settled)) >= len(stored(oldest, Settled)) + 2)
        signed = contracts(site)
        site.stop(["pcc"], signal.SIGKILL)
        TODAY.gridpact("restore", oldest, "--config", nodes / "pcc/node.toml", folder=tmp_path)
        assert signed - contracts(site)
        site.start(TODAY, ["pcc"])
        last_signed = max(slot for slot, _ in signed)
        wait_for(lambda: signed <= contracts(site))
        wait_for(lambda: all(any(slot > last_signed for slot, _ in bills(site, name)) for name in HOMES))

        # A home's card dies. While it is away the price rises, and slots get longer.
        site.stop(["far"], signal.SIGKILL)
        shutil.rmtree(nodes / "far/data")
        wait_for(lambda: "far is not billed" in problems(site))
        assert 'gridpact_stuck{kind="meter"} 1' in site.get("/metrics")
        assert "run gridpact doctor" in " ".join(TODAY.json("status", site.url, folder=tmp_path, expect=1)["problems"])

        rises_at = int(time.time()) // 4 * 4 - 8
        site.data["changes"] = [{"from": iso(rises_at), "tariffs": {"flat": {"retail_price": 0.4}}}]
        site.data["timing"] = site.data["timing"] | {"slot_minutes": 0.1}
        site.provision(TODAY)
        site.start(TODAY, site.programs)
        last = site.wait_for_trade("central")
        wait_for(lambda: not problems(site))
        wait_for(lambda: bills(site, "far")[0] in own_bills(stored(nodes / "far/data/store.sqlite")))

    replayed = site.replay(TODAY)
    assert (replayed["mismatches"], replayed["gaps"], last % 6) == (0, [], 0)
    for name, watts in METERS_W.items():
        own = [(slot, bill) for slot, bill in bills(site, name) if bill.metered and slot <= last]
        billed_wh = sum(bill.metered.import_wh - bill.metered.export_wh for _, bill in own)
        # A reading can be a moment old at either end.
        assert billed_wh == pytest.approx(watts * (last + 6 - own[0][0]) / 3600, abs=abs(watts) / 3600)

    # Far was on the tariff throughout its absence, and is billed for it at each slot's own price.
    absent = [(slot, bill.prices.retail_micro) for slot, bill in bills(site, "far") if bill.is_estimated]
    assert {(slot >= rises_at, price) for slot, price in absent[-6:]} <= {(False, 300_000), (True, 400_000)}
    assert {price for _, price in absent} == {300_000, 400_000}
