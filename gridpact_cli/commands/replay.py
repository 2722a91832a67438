"""The arguments and the output of `gridpact replay`."""

import asyncio
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from gridpact.errors import CheckFailed, InputError
from gridpact.units import iso
from gridpact_cli.options import AllowPlain, Controller, From, Json, Run, Until, period
from gridpact_cli.screen import err, say, show_json, show_table

if TYPE_CHECKING:
    from gridpact.ledger.reader import Ledger
    from gridpact.ledger.replay.verify import Verdict
    from gridpact.ledger.replay.what_if import Changes
    from gridpact.protocol.records import Gap

_LABELS = {
    "contracted_kwh": "Contracted, kWh",
    "traded_kwh": "Borne out by the meters, kWh",
    "shared_kwh": "Shared beyond that, kWh",
    "distance_kwh": "Distance from the target, kWh",
    "seller_gain": "Sellers' gain",
    "buyer_gain": "Buyers' gain",
    "pcc_discounts": "Discounts",
    "pcc_cost": "The PCC's cost",
    "bills": "All bills",
}
_MOST_SHOWN = 5

WhatIf = Annotated[float | None, Option(help="What if it had been this?")]


def replay(
    run: Run,
    slot: Annotated[str | None, Option(metavar="ISO", help="Only the slot that holds this time.")] = None,
    since: From = None,
    until: Until = None,
    store: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A customer's own store to hold the ledger to. May be repeated.")
    ] = None,
    pcc_key: Annotated[str | None, Option(metavar="KEY", help="The PCC's public key, as in any node.toml.")] = None,
    alpha: WhatIf = None,
    rule: Annotated[Literal["split", "paper"] | None, Option(help="What if it had been this?")] = None,
    seller_share: WhatIf = None,
    efficiency_weight: WhatIf = None,
    retail_price: WhatIf = None,
    feed_in_price: WhatIf = None,
    controller: Controller = None,
    site: Annotated[
        Path | None, Option(metavar="SITE.toml", help="What if the terms, weights and tariffs had been this file's?")
    ] = None,
    broker_url: Annotated[str | None, Option(metavar="URL", help="Play the messages onto this broker.")] = None,
    speed: Annotated[float, Option(min=0.001, help="How many times faster than life to play them.")] = 60,
    allow_plain: AllowPlain = False,
    as_json: Json = False,
) -> None:
    """Verify and recompute a ledger. Then, if asked, try other terms or play it onto a broker."""
    from gridpact.files import read_toml
    from gridpact.inputs.prices import read_price_files
    from gridpact.ledger.reader import open_ledger
    from gridpact.ledger.replay.what_if import Changes
    from gridpact.mqtt.address import Broker
    from gridpact.schema import parse
    from gridpact.site import Site

    def given(**values: object) -> dict[str, object]:
        return {name: value for name, value in values.items() if value is not None}

    market = given(alpha=alpha, rule=rule, seller_share=seller_share, efficiency_weight=efficiency_weight)
    rates, control = given(retail_price=retail_price, feed_in_price=feed_in_price), given(controller=controller)
    broker = broker_url and parse(Broker, {"url": broker_url, "allow_plain": allow_plain}, source="--broker-url")

    with open_ledger(run) as ledger:
        chosen = _period(ledger, slot, since, until)
        verdict = _verify(ledger, chosen, store or [], pcc_key)
        slots, findings = len(ledger.slots(chosen.start, chosen.stop)), verdict.findings
        document: dict[str, object] = {
            "slots": slots,
            "mismatches": findings.count,
            "entries": verdict.entries,
            "notices": verdict.notices,
            "signed": verdict.is_signed,
            "contracts_recomputed": verdict.has_offers,
            "pcc_key": verdict.pcc_key,
            "details": [asdict(each) for each in findings.first],
            "gaps": [_gap(each) for each in verdict.gaps],
            "awaited": [_gap(each) for each in verdict.awaited],
            "lapsed_contracts": verdict.lapsed,
        }
        if not as_json:
            _show_verdict(verdict, slots, with_stores=bool(store))

        if not findings.count and (market or rates or control or site):
            other = read_toml(site, Site) if site else None
            price_files = read_price_files(other, site.parent) if other and site else {}
            document |= _what_if(ledger, chosen, Changes(other, price_files, market, control, rates), show=not as_json)
        if not findings.count and broker:
            from gridpact.ledger.replay.playback import play

            say(f"Playing onto gridpact-replay/# at {speed:g} times life.", to=err)
            document["published"] = asyncio.run(play(ledger, chosen, broker, speed))

    if as_json:
        show_json(document)
    if findings.count:
        first = findings.first[0]
        raise CheckFailed(f"{ledger.path}: slot {first.slot}, {first.field}: {first.text}")
    if verdict.gaps:
        raise CheckFailed(f"{ledger.path}: every entry is right, but some energy is on no bill; add corrections")


def _gap(gap: "Gap") -> dict[str, str]:
    return {"customer": gap.customer, "from": iso(gap.start), "until": iso(gap.end), "cause": gap.cause}


def _period(ledger: "Ledger", slot: str | None, since: str | None, until: str | None) -> range:
    if slot and (since or until):
        raise InputError("--slot picks one slot, and --from and --until a range; give one or the other")
    if not (slot or since or until):
        return range(*period(None, None, "UTC"))

    calendar = ledger.calendar()
    start, end = period(slot or since, until, calendar.latest.site.timezone, first_flag="--slot" if slot else "--from")
    chosen = range(first := calendar.slot_at(start)[0], first + 1) if slot else range(start, end)
    if not ledger.slots(chosen.start, chosen.stop, newest=1):
        raise InputError(f"{ledger.path}: has no slot at that time; gridpact report says what it covers")
    return chosen


def _verify(ledger: "Ledger", chosen: range, stores: list[Path], pcc_key: str | None) -> "Verdict":
    from rich.progress import Progress

    from gridpact.ledger.replay.verify import verify

    with Progress(console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task("Entries", total=ledger.head()[0])
        return verify(ledger, chosen, pcc_key=pcc_key, stores=stores, on_entry=lambda: bar.advance(task))


def _show_verdict(verdict: "Verdict", slots: int, *, with_stores: bool) -> None:
    from gridpact.ledger.stuck import describe

    if verdict.is_signed:
        say(f"Checked {verdict.entries} entries against the PCC's key {verdict.pcc_key}")
    else:
        say(f"Checked {verdict.entries} entries of a ledger from simulate or share. It carries no signatures,")
        say("so this shows that its figures agree with each other, and not who made them.")
    if not verdict.has_offers:
        say("It holds no offers, so only its bills were recomputed, and not its contracts.")
    if with_stores:
        say(f"Compared them with {verdict.notices} commits and bills that customers hold.")
    say(f"Slots recomputed: {slots}. Mismatches: {verdict.findings.count}.")
    for each in verdict.findings.first[:_MOST_SHOWN]:
        say(f"  {each.slot}  {each.field}: {each.text}")
    for label, gaps in ("Gap", verdict.gaps), ("Awaited", verdict.awaited):
        for gap in gaps:
            say(f"{label}: {describe(gap)}.")
    if verdict.lapsed:
        say(f"Contracts that lapsed for want of a meter: {verdict.lapsed}. Both sides stayed on their tariffs.")


def _what_if(ledger: "Ledger", chosen: range, changes: "Changes", *, show: bool) -> dict[str, object]:
    from gridpact.ledger.replay import what_if

    logged, changed = (totals.figures for totals in what_if.what_if(ledger, chosen, changes))
    if show:
        say()
        rows = [
            [label, f"{logged[name]:z,.2f}", f"{changed[name]:z,.2f}", f"{changed[name] - logged[name]:+z,.2f}"]
            for name, label in _LABELS.items()
            if name != "shared_kwh" or logged[name] or changed[name]
        ]
        show_table((f"Money in {ledger.configuration().site.currency}", "As logged", "What if", "Change"), rows)
        say(f"Recomputed: {what_if.RECOMPUTED}.")
        say(f"Held as logged: {what_if.HELD}.")
    return {"logged": logged, "what_if": changed, "recomputed": what_if.RECOMPUTED, "held": what_if.HELD}
