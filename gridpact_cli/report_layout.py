"""A run's summary as JSON and as text."""

from collections.abc import Callable, Mapping

from gridpact.ledger.stuck import describe
from gridpact.ledger.summary import Summary
from gridpact.units import currency
from gridpact.wiring import NAMES
from gridpact_cli.screen import kwh, local, money, say, show_table
from testbed.run_folder import GridState, PhaseState
from testbed.run_summary import RunSummary

_LARGEST_TRADES = 10
_MOST_NOTES = 10
# In billionths. A smaller loss shows as 0.00.
_HALF_A_CENT = 5 * 10**6

GRID_ROWS: dict[str, Callable[[GridState], str]] = {
    "Losses, kWh": lambda grid: f"{grid.loss_wh / 1000:,.2f}",
    "Peak import, kW": lambda grid: kwh(grid.peak_import_w),
    "Peak export, kW": lambda grid: kwh(grid.peak_export_w),
    "Voltage, pu": lambda grid: f"{grid.min_pu:.3f} to {grid.max_pu:.3f}",
    "Highest loading": lambda grid: f"{grid.max_loading:.0%}",
    "Hours over a limit": lambda grid: (
        "not measured" if grid.hours_over_limit is None else f"{grid.hours_over_limit:,.2f}"
    ),
    "PV curtailed, kWh": lambda grid: kwh(grid.curtailed_wh),
    "PV still to shed, kWh": lambda grid: "not measured" if grid.to_shed_wh is None else kwh(grid.to_shed_wh),
    "Left in batteries, kWh": lambda grid: kwh(grid.stored_wh),
}


def as_document(summary: RunSummary) -> dict[str, object]:
    def grid(prefix: str, state: GridState | None) -> dict[str, object]:
        values = {
            name.replace("_w", "_kw"): value / 1000 if value and "_w" in name else value
            for name, value in state or GridState()
            if name != "phases"
        }
        phases = {f"{prefix}phases": state.phases.model_dump()} if state and state.phases else {}
        return {prefix + name: value if state else None for name, value in values.items()} | phases

    gains, over_alone = summary.gains, summary.gains_over_alone
    return {
        "site": summary.site.id,
        "currency": summary.site.currency,
        "slots": len(summary.slots),
        "slots_cleared": len(summary.rounds),
        "median_rounds": summary.median_rounds,
        "contracted_kwh": summary.contracted_wh / 1000,
        "traded_kwh": summary.traded_wh / 1000,
        "shared_kwh": summary.total("shared_sold_wh") / 1000,
        "median_plan_rounds": summary.median_plan_rounds,
        "worse_off": len(summary.worse_off),
        "seller_gain": currency(summary.total("selling_gain")),
        "buyer_gain": currency(summary.total("buying_gain")),
        "pcc_cost": currency(summary.total("saving")),
        "pcc_discounts": currency(summary.total("discount")),
        "pcc_lost_margin": currency(summary.lost_margin),
        "pcc_fees": currency(summary.total("fees")),
        **({"paid_by": {name: currency(each) for name, each in summary.payers.items()}} if summary.payers else {}),
        **(
            {"planning_most_kwh": summary.movable_wh / 1000, "planning_most_gain": currency(summary.movable_gain)}
            if summary.is_shared
            else {}
        ),
        **grid("", summary.market),
        **grid("baseline_", summary.baseline),
        **(grid("alone_", summary.alone) if summary.alone else {}),
        "customers": [
            {
                "id": name,
                "sold_kwh": statement.sold_wh / 1000,
                "bought_kwh": statement.bought_wh / 1000,
                "bill": currency(statement.bill),
                "saving": currency(statement.saving),
                "gaps": sum(gap.customer == name for gap in summary.gaps),
                "baseline_bill": currency(summary.baseline_bills[name]) if summary.baseline else None,
                **({"alone_bill": currency(summary.alone_bills[name])} if summary.alone_bills else {}),
                **({"gain": currency(gains[name])} if gains else {}),
                **({"gain_over_alone": currency(over_alone[name])} if over_alone else {}),
            }
            for name, statement in summary.statements.items()
        ],
        "trades": [
            {"seller": seller, "buyer": buyer, "energy_kwh": energy_wh / 1000}
            for (seller, buyer), energy_wh in summary.delivered_wh.most_common()
        ],
        "faults": [fault.model_dump() for fault in summary.info.faults] if summary.info else [],
        "left_out": summary.left_out,
        "traded_kwh_without_faults": calm.traded_wh / 1000 if summary.info and (calm := summary.info.calm) else None,
        "warnings": warnings(summary),
    }


def headline(summary: RunSummary) -> list[str]:
    unit, total = summary.site.currency, summary.total
    rounds = f", in a median of {summary.median_rounds:g} rounds" if any(summary.rounds.values()) else ""
    shared = f" They shared {kwh(shared_wh)} more." if (shared_wh := total("shared_sold_wh")) else ""
    planned = f" The day's plan took a median of {summary.median_plan_rounds:g} rounds." if summary.plan_rounds else ""
    gains = (
        f"Sellers gained {money(total('selling_gain'))} {unit} and buyers {money(total('buying_gain'))}. "
        f"{', '.join(summary.worse_off) or 'Nobody'} paid more than on the tariffs."
    )
    if summary.is_shared:
        return [
            f"In {len(summary.slots)} slots, the members shared {kwh(shared_wh)} of the {kwh(total('export_wh'))} kWh "
            f"that they exported, and imported {kwh(total('import_wh'))}.",
            gains,
            *_who_pays(summary),
            *_of_tariffs(summary),
            f"Planning could have added up to {kwh(summary.movable_wh)} kWh and {money(summary.movable_gain)} {unit}, "
            "by moving use to the hours of surplus on the same day.",
        ]
    return [
        f"{len(summary.rounds)} of {len(summary.slots)} slots cleared{rounds}.{planned}",
        f"Neighbours contracted {kwh(summary.contracted_wh)} kWh, and their meters bore out {kwh(summary.traded_wh)}."
        f"{shared}",
        gains,
        *_who_pays(summary),
    ]


def _who_pays(summary: RunSummary) -> list[str]:
    unit, total = summary.site.currency, summary.total
    if payers := summary.payers:
        supplier, grid, state = map(money, payers.values())
        return [f"Of that gain, the suppliers paid {supplier} {unit}, the grid operator {grid} and the state {state}."]
    if summary.is_shared:
        return []
    fees = f", less {money(total('fees'))} in grid fees" if total("fees") else ""
    return [
        f"It cost the PCC {money(total('saving'))} {unit}: {money(total('discount'))} in discounts "
        f"and {money(summary.lost_margin)} in lost margin{fees}."
    ]


def against_no_market(summary: RunSummary) -> list[str]:
    """What the homes gain, and what the utility pays beside what it gets. Only a simulated grid can tell."""
    if not ((market := summary.market) and (baseline := summary.baseline)):
        return []
    unit, lines = summary.site.currency, []
    if gains := summary.gains:
        lines.append(_homes_gain(summary, sum(gains.values())))
        over_alone = summary.gains_over_alone
        alone = f" {_losers(over_alone)} did worse than by planning alone." if over_alone else ""
        lines.append(f"{_losers(gains)} lost.{alone}")

    def change(label: str, figure: Callable[[GridState], float], unit: str) -> str:
        return f"{label} by {figure(market) - figure(baseline):+z,.1f} {unit}"

    changes = [change("its peak", lambda grid: grid.peak_w / 1000, "kW")]
    if baseline.hours_over_limit or market.hours_over_limit:
        changes += [
            change("the time over a limit", lambda grid: grid.hours_over_limit or 0, "hours"),
            change("the PV to shed for limits", lambda grid: grid.shed_for_limits_wh / 1000, "kWh"),
        ]
    takings = summary.total("bill") - summary.baseline_bills.total()
    losses = change("its losses", lambda grid: grid.loss_wh / 1000, "kWh")
    took = f"took {money(abs(takings))} {unit} {'more' if takings > 0 else 'less'}"
    return [*lines, f"The utility {took}, and changed {', '.join(changes)} and {losses}."]


def _homes_gain(summary: RunSummary, gain: int) -> str:
    gained = f"Against no market, the homes gained {money(gain)} {summary.site.currency}"
    if not _counts_wear(summary):
        return f"{gained}, counting what is left in batteries."
    on_bills = summary.baseline_bills.total() - summary.total("bill")
    return (
        f"{gained}: {money(on_bills)} on their bills, "
        f"and {money(gain - on_bills)} in avoided battery wear and what is left in batteries."
    )


def _counts_wear(summary: Summary) -> bool:
    return any(customer.battery and customer.battery.wear_price for customer in summary.site.customers)


def _losers(gains: Mapping[str, int]) -> str:
    return ", ".join(f"{name} ({money(gain)})" for name, gain in gains.items() if gain <= -_HALF_A_CENT) or "Nobody"


def show_report(summary: RunSummary) -> None:
    site = summary.site
    since = f", from {local(min(summary.slots), site.timezone)}" if summary.slots else ""
    terms = "" if summary.is_shared else f"; rule {site.market.rule}, controller {site.control.controller}"
    say(f"{site.name or site.id}{since}{terms}")
    for line in headline(summary):
        say(line)

    if summary.market and summary.baseline:
        for line in ["", *against_no_market(summary), *_of_comparison(summary), ""]:
            say(line)
        _show_grid(summary, summary.market, summary.baseline)

    say()
    _show_customers(summary)
    if trades := summary.delivered_wh.most_common(_LARGEST_TRADES):
        say()
        title = f"Seller ({len(trades)} largest of {len(summary.delivered_wh)} pairs)"
        show_table((title, "Buyer", "kWh"), [(*pair, kwh(energy_wh)) for pair, energy_wh in trades], text_columns=2)
    _show_faults(summary)
    if notes := [*_slot_notes(summary), *_of_bills(summary), *_of_simulation(summary)]:
        for note in ["", *notes]:
            say(note)


def _show_grid(summary: RunSummary, market: GridState, baseline: GridState) -> None:
    columns = {"Market": (market, summary.total("bill")), "No market": (baseline, summary.baseline_bills.total())}
    cells = dict(GRID_ROWS)
    if any(customer.flexible for customer in summary.site.customers) or summary.alone or market.missed_wh:
        cells["Needed and missed, kWh"] = lambda grid: kwh(grid.missed_wh)
        if summary.alone and summary.alone_bills:
            columns["Each alone"] = summary.alone, summary.alone_bills.total()

    if any(grid.curtailed_for_price_wh for grid, _ in columns.values()):
        cells["PV curtailed only for a negative price, kWh"] = lambda grid: kwh(grid.curtailed_for_price_wh)

    rows = [[label, *(cell(grid) for grid, _ in columns.values())] for label, cell in cells.items()]
    by_phase = [_phase_cells(grid.phases) for grid, _ in columns.values() if grid.phases]
    rows += [[label, *(each[label] for each in by_phase)] for label in by_phase[0]] if by_phase else []
    rows.append([f"All bills, {summary.site.currency}", *(money(bills) for _, bills in columns.values())])
    show_table(["Simulated grid", *columns], rows)


def _phase_cells(phases: PhaseState) -> dict[str, str]:
    own = list(zip(NAMES, phases.min_pu, phases.max_pu, phases.max_loading, strict=True))
    return {
        **{f"Phase {name}: voltage, pu": f"{low:.3f} to {high:.3f}" for name, low, high, _ in own},
        **{f"Phase {name}: highest loading": f"{loading:.0%}" for name, _, _, loading in own},
        "Highest voltage unbalance": f"{phases.max_unbalance:.2%}",
    }


def _show_customers(summary: RunSummary) -> None:
    compared = {
        "No market": summary.baseline_bills if summary.baseline else None,
        "Alone": summary.alone_bills,
        "Gain": summary.gains,
    }
    others = {header: bills for header, bills in compared.items() if bills is not None}
    rows = [
        [
            name,
            *map(kwh, (each.sold_wh, each.bought_wh)),
            *map(money, (each.bill, each.at_tariffs, each.saving, *(bills[name] for bills in others.values()))),
        ]
        for name, each in summary.statements.items()
    ]
    show_table(["Customer", "Sold kWh", "Bought kWh", "Bill", "On tariffs", "Saving", *others], rows)
    if summary.gains:
        counted = "what batteries hold and their wear" if _counts_wear(summary) else "what batteries hold"
        say(f"Saving is against the same energy on the tariffs. Gain is against no market, with {counted}.")


def _show_faults(summary: RunSummary) -> None:
    if not (summary.info and (calm := summary.info.calm)):
        return
    zone = summary.site.timezone
    rows = [(each.target, each.kind, local(each.time, zone), local(each.until, zone)) for each in summary.info.faults]
    say()
    show_table((f"Chaos seed {summary.info.chaos_seed}", "Fault", "From", "Until"), rows, text_columns=4)
    unclear = len(summary.slots) - len(summary.rounds)
    say(f"Slots with no market: {unclear}. Customers left out of the others: {summary.left_out}.")
    traded = f"With no faults, the whole run trades {kwh(calm.traded_wh)} kWh"
    gain = f"{money(calm.saving)} {summary.site.currency}"
    if any(era.market.sharing for _, era in summary.site.eras):
        say(f"{traded} under contracts, not counting what is shared. Contracts and sharing together gain {gain}.")
    else:
        say(f"{traded} and gains {gain}.")


def warnings(summary: RunSummary) -> list[str]:
    """All that the text warns of in its several places, with the bills first."""
    kinds = _of_bills, _of_comparison, _of_tariffs, _of_simulation, _slot_notes
    return [line for kind in kinds for line in kind(summary)]


def unbilled(summary: Summary) -> list[str]:
    late = summary.waiting
    waiting = [f"{late.total()} meter readings of {len(late)} customers are not billed yet."] if late else []
    return waiting + holes(summary)


def holes(summary: Summary) -> list[str]:
    times = ([local(time, summary.site.timezone) for time in hole] for hole in summary.holes)
    return [f"No export has been given for the time from {start} to {end}." for start, end in times]


def _not_always_members(summary: Summary) -> list[str]:
    site = summary.site
    return [name for name in site.membership if not all(site.is_member(name, slot) for slot in summary.slots)]


def _slot_notes(summary: Summary) -> list[str]:
    notes = [
        f"{local(slot, summary.site.timezone)}: {note}"
        for slot in sorted(summary.notes)
        for note in summary.notes[slot]
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"The ledger holds {len(notes) - _MOST_NOTES} more such notes."]
    return notes


def _of_bills(summary: RunSummary) -> list[str]:
    notes = unbilled(summary)
    notes += [f"{describe(gap)}." for gap in summary.gaps[:_MOST_NOTES]]
    if len(summary.gaps) > _MOST_NOTES:
        notes.append(f"There are {len(summary.gaps) - _MOST_NOTES} more such gaps, which gridpact bill lists.")
    return notes


def _of_comparison(summary: RunSummary) -> list[str]:
    if not (summary.baseline and summary.gaps):
        return []
    names = ", ".join(dict.fromkeys(gap.customer for gap in summary.gaps))
    return [f"Warning: some energy of {names} is on no bill, so the comparison with no market is off by its price."]


def _of_tariffs(summary: Summary) -> list[str]:
    if not summary.is_shared or summary.payers:
        return []
    return ["The tariffs name no grid_fee or levies, so the whole price counts as saved. Few schemes allow that."]


def _of_simulation(summary: RunSummary) -> list[str]:
    notes = []
    if summary.baseline and (away := _not_always_members(summary)):
        notes.append(f"The simulated grid carries {', '.join(away)} all the time, also while they are not members.")
    if summary.info and summary.info.foresight:
        notes.append("The homes had perfect foresight.")
    return notes
