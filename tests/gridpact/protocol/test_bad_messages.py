"""What a stranger, a member or the PCC might send, and that the market goes on."""

import json
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gridpact import Contract
from gridpact.market.settlement import Energy
from gridpact.mqtt.packet import Packet
from gridpact.node.log import Log
from gridpact.protocol.machine import FLOOD_BURST, Now
from gridpact.protocol.messages import Commit, Metered, Receipt, SignedContract
from gridpact.protocol.records import Committed, Notified, Settled
from gridpact.protocol.signing import contract_text, is_signed
from gridpact.protocol.state import Undelivered, Unsettled
from gridpact.protocol.wire import MAX_PAYLOAD_BYTES, seal
from gridpact.site import PCC
from pcc_node.accounts import billing, outbox

from helpers import HOUR, NOON, bills, energies_wh, entries, network
from support.memory import traced_bytes


def signed(identity, message):
    return b'{"signature":"%s","message":%s}' % (identity.sign(message).encode(), message)


def resealed(identity, packet, edit):
    message = json.loads(packet.payload)["message"]
    edit(message)
    return signed(identity, json.dumps(message).encode())


def nan_iterate(message):
    message["body"]["answer"]["energy_kwh"][0] = float("nan")


def stranger(identity):
    return replace(identity, private_key=Ed25519PrivateKey.generate())


@pytest.mark.parametrize(
    ("kind", "spoil", "reason"),
    [
        ("offer", lambda me, packet: b"", "malformed"),
        ("offer", lambda me, packet: signed(me, b"\xff{"), "malformed"),
        ("offer", lambda me, packet: signed(me, b"[" * 100_000), "malformed"),
        ("offer", lambda me, packet: signed(me, b" " * MAX_PAYLOAD_BYTES), "oversized"),
        ("offer", lambda me, packet: packet.payload.replace(b"4000", b"3000"), "wrongly signed"),
        ("offer", lambda me, packet: resealed(stranger(me), packet, lambda m: None), "wrongly signed"),
        ("offer", lambda me, packet: resealed(me, packet, lambda m: m.update(site="other")), "misaddressed"),
        ("offer", lambda me, packet: resealed(me, packet, lambda m: m.update(sender="near")), "misaddressed"),
        ("offer", lambda me, packet: resealed(me, packet, lambda m: m.update(version=2)), "malformed"),
        ("offer", lambda me, packet: resealed(me, packet, lambda m: m["body"].update(slot=NOON - HOUR)), "stale"),
        (
            "offer",
            lambda me, packet: resealed(me, packet, lambda m: m["body"].update(demand_wh=50_001)),
            "beyond rated power",
        ),
        ("iterate", lambda me, packet: resealed(me, packet, nan_iterate), "malformed"),
        (
            "iterate",
            lambda me, packet: resealed(me, packet, lambda m: m["body"]["answer"].update(energy_kwh=[9])),
            "bad iterate",
        ),
        (
            "consent",
            lambda me, packet: resealed(me, packet, lambda m: m["body"].update(signatures=[me.sign(b"")])),
            "wrongly signed",
        ),
    ],
)
def test_a_bad_message_is_dropped_and_counted_and_the_others_trade(kind, spoil, reason):
    net = network()

    def route(sender, _, packet):
        is_spoilt = sender == "far" and packet.topic.endswith(kind)
        return [(0.01, Packet(packet.topic, spoil(net.hosts["far"].identity, packet)) if is_spoilt else packet)]

    net.route = route
    net.run(NOON)
    (commit,) = entries(net, Committed)
    assert net.hosts[PCC].machine.dropped[reason] > 0 and commit.left_out.keys() == {"far"}
    assert energies_wh(each.contract for each in commit.contracts) == {("sun", "near"): 2000}


def test_a_field_from_a_later_version_is_ignored():
    net = network()
    net.route = lambda sender, _, packet: [
        (0.01, Packet(packet.topic, resealed(net.hosts[sender].identity, packet, lambda m: m["body"].update(new=1))))
    ]
    net.run(NOON)
    assert len(entries(net, Committed)[0].contracts) == 2


def test_hearing_a_whole_hour_again_changes_nothing():
    net, heard = network(), []
    net.route = lambda sender, _, packet: heard.append((sender, packet)) or [(0.01, packet)]
    net.run(NOON + HOUR + 30)
    before = {name: list(host.entries) for name, host in net.hosts.items()}

    for sender, packet in list(heard):
        net.publish(sender, packet)
        net.run(net.now + 0.05)
    assert {name: host.entries for name, host in net.hosts.items()} == before
    assert net.hosts[PCC].machine.dropped["duplicate"] and net.hosts["near"].machine.dropped["duplicate"]


def test_a_signature_holds_for_one_site_slot_attempt_and_signer():
    identity, contract = network().hosts["sun"].identity, Contract("sun", "near", 1, 2, 3, 4)
    own = "street", NOON, 1, "sun"
    signature = identity.sign(contract_text(*own, contract))
    assert is_signed(contract_text(*own, contract), signature, identity.key)
    for place, other in enumerate(("lane", NOON + HOUR, 2, "near")):
        assert not is_signed(contract_text(*own[:place], other, *own[place + 1 :], contract), signature, identity.key)


def test_a_node_is_not_bound_by_a_commit_that_it_did_not_sign():
    net = network()
    net.route = lambda sender, _, packet: [] if packet.topic.endswith("step") else [(0.01, packet)]
    net.run(NOON - 599)
    pcc, contract = net.hosts[PCC].identity, Contract("sun", "near", 2000, 900_000, 0, 0)
    forged = SignedContract(
        contract, *(pcc.sign(contract_text("street", NOON, 1, n, contract)) for n in ("sun", "near"))
    )

    net.publish(PCC, seal(pcc, "near", Commit(slot=NOON, sequence=1, attempt=1, contracts=[forged])))
    net.run(NOON - 598)
    assert net.hosts["near"].machine.dropped["false commit"] == 1 and entries(net, Notified, "near") == []


def test_a_flood_is_cut_short_in_bounded_memory_and_the_others_trade():
    net = network()
    net.run(NOON - 599.999)
    machine, packet = net.hosts[PCC].machine, seal(net.hosts["far"].identity, PCC, Receipt(slot=NOON))

    def flood():
        for number in range(10_000):
            machine.handle(packet, Now(net.now, net.now))
            machine.handle(Packet(f"gridpact/v1/street/from/x{number}/offer", b"{}"), Now(net.now, net.now))

    held, _ = traced_bytes(flood)
    assert held < 50_000 and machine.dropped["unknown sender"] == 10_000
    assert machine.dropped["flood"] >= 10_000 - FLOOD_BURST - 1
    net.run(NOON)
    assert ("sun", "near") in energies_wh(each.contract for each in entries(net, Committed)[0].contracts)


@pytest.mark.parametrize(("withheld", "record"), [("metered", Unsettled), ("receipt", Undelivered)])
def test_a_member_that_never_reports_cannot_make_the_pcc_hold_ever_more(monkeypatch, withheld, record):
    monkeypatch.setattr(billing, "MOST_UNMETERED_SLOTS", 3)
    monkeypatch.setattr(outbox, "MOST_UNDELIVERED", 3)
    net = network(timing={"tick_seconds": 600})
    working = net.route
    net.route = lambda sender, _, packet: [] if packet.topic.endswith(f"from/far/{withheld}") else [(0.01, packet)]
    net.run(NOON + 8 * HOUR + 30)
    assert sum(isinstance(each, record) for each in net.hosts[PCC].state.values()) <= 4
    assert entries(net, Committed)[-1].left_out == {"far": "owes meter readings or receipts"}

    net.route = working
    net.run(NOON + 9 * HOUR + 30)
    assert entries(net, Committed)[-1].left_out == {}
    assert sum(bill.customer == "far" and bool(bill.metered) for e in entries(net, Settled) for bill in e.bills) == 9


@pytest.mark.parametrize(
    ("slot", "export_wh"),
    [(NOON + 5 * HOUR, 1), (NOON + 1, 1), (NOON, 10**6), (NOON, -1), (NOON, 10**400)],
    ids=range(5),
)
def test_an_impossible_meter_reading_is_never_billed(slot, export_wh):
    net = network()
    net.run(NOON + 60)
    net.crash("far")
    net.run(NOON + HOUR + 30)
    net.publish("far", seal(net.hosts["far"].identity, PCC, Metered(slot=slot, energy=Energy(0, export_wh))))
    net.run(NOON + HOUR + 50)
    assert [bill for bill in bills(net, "far") if bill.metered != Energy(0, 0) or bill.energy_delivered.export_wh] == []
    assert len(net.hosts[PCC].machine.books.meters.gaps) == len(bills(net, "far")) == (export_wh == 10**6)


def test_a_warning_that_repeats_is_logged_once(capsys):
    log = Log("far")
    for number in range(1000):
        log.warn("malformed", f"number {number}\n")
    (line,) = capsys.readouterr().err.splitlines()
    assert json.loads(line).items() >= {"level": "warning", "node": "far", "event": "malformed"}.items()
