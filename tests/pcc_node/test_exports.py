"""Members with no node on a live site. Sun exports 6 kW, near imports 1 kW, and far and shop 4 and 6 kW."""

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gridpact.market.settlement import Energy
from gridpact.protocol import wire
from gridpact.protocol.messages import Awaited, Exported
from gridpact.protocol.records import Settled
from gridpact.protocol.signing import Identity
from gridpact.protocol.state import Unsettled
from gridpact.site import ADMIN, PCC, Site
from gridpact.units import iso
from pcc_node.accounts import billing
from pcc_node.setup import Setup
from testbed.house import House

from helpers import (
    ADMIN_IDENTITY,
    DAY,
    HOUR,
    NOON,
    billed_wh,
    bills,
    entries,
    replayed,
    restart,
    save,
    street,
    stuck,
    write_site,
    years,
)

WH = {"far": Energy(4000, 0), "shop": Energy(6000, 0)}


def customers(*without_node):
    listed = [*street()["customers"], street()["customers"][-1] | {"id": "shop"}]
    return [each | {"node": each["id"] not in without_node} for each in listed]


def install(net, **changes):
    net.site = Site.model_validate(net.site.model_dump() | changes)
    net.setup = Setup(
        net.site, {name: net.hosts[name].identity.key for name in net.site.nodes} | {ADMIN: ADMIN_IDENTITY.key}
    )
    restart(net, PCC)


def site(hours=3, **changes):
    powers = {"sun": [0, 0, 6000], "near": [1000, 0, 0], "far": [4000, 0, 0], "shop": [6000, 0, 0]}
    market = {"method": "central", "sharing": True, "seller_share": "scarcity"}
    net = years(powers=lambda name, _: powers[name], customers=customers("far", "shop"), market=market, **changes)
    install(net)
    net.run(NOON + hours * HOUR + 60)
    return net


def submit(net, slot, energies=WH, identity=ADMIN_IDENTITY, **fields):
    """Return the PCC's answer."""
    answers, publish = [], net.publish

    def listen(sender, packet):
        answers.append(wire.peek(packet.payload).body)
        publish(sender, packet)

    net.publish = listen
    publish(ADMIN, wire.seal(identity, PCC, Exported(**{"slot": slot, "seconds": HOUR, "energies": energies} | fields)))
    net.run(net.now + 1)
    net.publish = publish
    return next((each for each in answers if isinstance(each, Awaited)), None)


def shared_wh(net, name):
    return sum(each.energy_wh for bill in bills(net, name) for each in bill.shared)


def test_exports_that_come_weeks_later_share_pro_rata_what_the_nodes_left(run, tmp_path):
    net = site(hours=16 * 24, timing={"tick_seconds": 1800, "lead_seconds": 1800})
    slot = NOON + 2 * HOUR
    before = len(bills(net, "sun"))
    assert submit(net, slot).periods["far"] == [(NOON, slot), (slot + HOUR, NOON + 16 * DAY)]

    # 5 kWh are left. With 6 offered and 11 wanted, the seller has 11/17 of the 22 ct between the tariffs.
    price_micro = round(80_000 + 220_000 * 11 / 17)
    (sold,), (far,), (shop,) = bills(net, "sun")[before].shared, *(bills(net, name)[0].shared for name in WH)
    assert [(each.energy_wh, each.price_micro) for each in (sold, far, shop)] == [
        (wh, price_micro) for wh in (5000, 2000, 3000)
    ]
    assert not net.hosts["sun"].warnings and Unsettled(slot=slot).key not in net.hosts[PCC].state
    assert not stuck(net)
    replayed(run, net, tmp_path)


def test_a_home_still_holds_a_late_bill_to_its_meter(monkeypatch):
    net = site()
    for name in [name for name in net.hosts["sun"].state if name.startswith("unshared")]:
        del net.hosts["sun"].state[name]
    restart(net, "sun")
    net.run(net.now + 600)
    books = net.hosts[PCC].machine.books
    record = books.unsettled[NOON + HOUR]
    books.unsettled[record.slot] = record.model_copy(update={"metered": record.metered | {"sun": Energy(0, 6001)}})
    submit(net, record.slot)
    assert "it shares more than the meter showed" in net.hosts["sun"].warnings[-1][1]


def test_a_slot_is_billed_once_in_any_order_and_through_a_restart(run, tmp_path):
    net = site()
    for hour in 2, 0, 2, 0:
        submit(net, NOON + hour * HOUR, {"far": WH["far"]})
        restart(net, PCC)
        net.run(net.now + 600)
    assert submit(net, NOON - HOUR).periods["far"] == [(NOON + HOUR, NOON + 2 * HOUR)]
    assert billed_wh(net, "far") == 8000

    submit(net, NOON + 2 * HOUR, WH | {"near": Energy(9000, 0)})
    assert (billed_wh(net, "far"), billed_wh(net, "shop"), billed_wh(net, "near")) == (8000, 6000, 3000)
    statement = run("bill", replayed(run, net, tmp_path), "--customer", "far").out
    assert "2 of 4 slots wait" in statement


@pytest.mark.parametrize(
    ("slot", "fields", "refusal"),
    [
        (NOON + 3 * HOUR, {}, "has not ended"),
        (NOON, {"seconds": 900}, "slot_minutes"),
        (NOON, {"energies": {"far": Energy(-1, 0)}}, "connection_kw"),
        (NOON, {"energies": {"far": Energy(0, 200_000)}}, "connection_kw"),
        (NOON, {"energies": {"nobody": Energy(1, 0)}}, "nobody"),
    ],
)
def test_what_cannot_be_right_is_refused(slot, fields, refusal):
    net = site()
    assert refusal in submit(net, slot, **fields).refusal and not bills(net, "far")


def test_only_the_fleets_own_key_can_submit(run, tmp_path):
    net = site()
    stranger = Identity(ADMIN_IDENTITY.site, ADMIN, Ed25519PrivateKey.generate())
    assert not submit(net, NOON, identity=stranger) and not submit(net, NOON, identity=net.hosts["near"].identity)

    submit(net, NOON)
    stored = net.hosts[PCC].entries
    at = next(n for n, entry in enumerate(stored) if isinstance(entry, Settled) and entry.exported)
    stored[at] = stored[at].model_copy(update={"exported": stored[at].exported.replace("4000", "4001")})
    assert "site.admin did not sign" in run("replay", save(net, tmp_path / "ledger"), expect=1).out


def test_an_export_that_is_too_late_is_billed_at_the_tariff(monkeypatch, run, tmp_path):
    monkeypatch.setattr(billing, "SHARING_ENDS_S", HOUR)
    monkeypatch.setattr(billing, "EXPORTS_END_S", 3 * HOUR)
    net = site(hours=5)
    submit(net, NOON)
    assert (billed_wh(net, "far"), shared_wh(net, "far")) == (4000, 0)
    submit(net, NOON + 2 * HOUR)
    assert shared_wh(net, "far") == 2000
    replayed(run, net, tmp_path)


def test_a_member_gets_a_node_before_its_last_exports_have_come(run, tmp_path):
    net = site()
    net.add("far", House(net.site.customer["far"]))
    install(net, customers=customers("shop"))
    net.boot("far")
    net.run(NOON + 8 * HOUR + 60)
    for hour in range(8):
        submit(net, NOON + hour * HOUR)

    assert billed_wh(net, "far") == 8 * 4000 and not stuck(net) and not net.hosts["far"].warnings
    assert [bool(each.exported) for each in entries(net, Settled) if each.slot == NOON + 6 * HOUR] == [False, True]
    assert bills(net, "far")[2].deliveries and not submit(net, NOON).periods
    replayed(run, net, tmp_path)


def test_a_node_that_is_taken_away_leaves_a_named_gap_that_a_correction_closes(run, tmp_path):
    net = site()
    net.crash("near")
    install(net, customers=customers("near", "far", "shop"))
    net.run(NOON + 6 * HOUR + 60)
    assert submit(net, NOON + 5 * HOUR, {"near": Energy(1000, 0)}).periods["near"] == [
        (NOON + 4 * HOUR, NOON + 5 * HOUR)
    ]
    assert f"from {iso(NOON + 3 * HOUR)} until {iso(NOON + 4 * HOUR)}: its node was taken away" in stuck(net)["gap"]

    hour = {"customer": "near", "import_kwh": 1}
    corrections = [
        hour | {"id": f"c{n}", "from": iso(NOON + n * HOUR), "until": iso(NOON + (n + 1) * HOUR)} for n in (3, 4, 5)
    ]
    install(net, corrections=corrections)
    net.run(net.now + HOUR)
    assert billed_wh(net, "near") == 6000 and "has not come" in stuck(net)["correction"] and "gap" not in stuck(net)
    replayed(run, net, tmp_path)


def test_a_member_with_no_node_has_no_devices():
    (sun, *others) = customers()
    with pytest.raises(Exception, match="needs a node"):
        Site.model_validate(street(customers=[sun | {"node": False, "inverter_kva": 5}, *others]))


def submit_all(net, hours, energies=WH):
    for hour in range(hours):
        submit(net, NOON + hour * HOUR, energies)


def restore(net, entries=(), state=()):
    net.crash(PCC)
    net.hosts[PCC].entries, net.hosts[PCC].state = list(entries), dict(state)
    net.boot(PCC)
    net.run(net.now + 2 * HOUR)


@pytest.mark.parametrize("has_backup", [False, True])
def test_after_a_restore_the_same_files_give_the_same_bills(has_backup, run, tmp_path):
    net = site(hours=4)
    backup = (list(net.hosts[PCC].entries), dict(net.hosts[PCC].state)) if has_backup else ()
    submit_all(net, 4)
    net.run(net.now + HOUR)
    before = bills(net, "shop")

    restore(net, *backup)
    submit_all(net, 4)
    net.run(net.now + HOUR)
    assert bills(net, "shop") == before and billed_wh(net, "shop") == 24_000
    assert "false bill" not in dict(net.hosts["sun"].warnings)
    replayed(run, net, tmp_path)


def test_a_date_of_leaving_that_comes_after_the_export_is_named():
    submit_all(net := site(hours=4), 4)
    *others, shop = customers("far", "shop")
    install(net, customers=[*others, shop | {"leaves": iso(NOON + 2 * HOUR)}])
    net.run(net.now + HOUR)
    assert f"shop is billed too much from {iso(NOON + 2 * HOUR)} until {iso(NOON + 4 * HOUR)}" in stuck(net)["gap"]


def test_an_id_that_is_used_again_before_its_exports_have_come_leaves_a_gap():
    net = site()
    for listed in customers("far", "shop")[:-1], customers("far", "shop"):
        install(net, customers=listed)
        net.run(net.now + 2 * HOUR)
    assert f"shop is not billed in full from {iso(NOON)}" in stuck(net)["gap"]


def test_a_slot_that_awaits_its_export_gets_no_correction(run, tmp_path):
    net = site()
    for hour in 0, 2:
        submit(net, NOON + hour * HOUR)
    ledger, export = save(net, tmp_path / "ledger"), tmp_path / "far.csv"
    export.write_text("start,import kW\n" + "".join(f"{iso(NOON + hour * HOUR)},4\n" for hour in range(3)))
    file = write_site(tmp_path, street(customers=customers("far", "shop")))
    assert run("reconcile", ledger, "far", export, "--correct", file, "--json").json["added"] == 0
    assert run("export", ledger, "readings").out.count(",far,4") == 2


def test_a_site_with_no_node_at_all_is_well():
    net = years(customers=[each | {"node": False, "inverter_kva": 0} for each in customers()])
    net.run(NOON + 2 * HOUR)
    assert not net.hosts[PCC].machine.failure and not net.hosts[PCC].warnings
