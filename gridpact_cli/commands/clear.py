"""The arguments and the output of `gridpact clear`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gridpact.errors import InputError
from gridpact_cli.options import Json
from gridpact_cli.screen import say, show_json, show_table


def clear(
    case_file: Annotated[Path, Argument(metavar="CASE.json", help="Sellers, buyers, pairs and terms.")],
    method: Annotated[Literal["central", "admm", "regional"], Option(help="Who solves it.")] = "central",
    as_json: Json = False,
) -> None:
    """Clear one slot, with no broker."""
    from gridpact import api

    case = api.load_case(case_file)
    try:
        outcome = api.clear(case, method=method)
    except InputError as error:
        raise InputError(f"{case_file}: {error}") from None

    if as_json:
        fields = "seller", "buyer", "energy_kwh", "price", "discount"
        totals = (
            "rounds",
            "seconds",
            "alpha",
            "traded_kwh",
            "seller_gain",
            "buyer_gain",
            "pcc_cost",
            "distance_kwh",
        )
        contracts = [{name: getattr(contract, name) for name in fields} for contract in outcome.contracts]
        show_json({"contracts": contracts} | {name: getattr(outcome, name) for name in totals})
        return

    if outcome.contracts:
        rows = [
            (each.seller, each.buyer, f"{each.energy_kwh:.3f}", f"{each.price:.6f}", f"{each.discount:.6f}")
            for each in outcome.contracts
        ]
        show_table(("Seller", "Buyer", "kWh", "Price", "Discount"), rows, text_columns=2)
        say()
    say(
        f"{len(outcome.contracts)} contracts for {outcome.traded_kwh:.3f} kWh by rule {case.rule}, "
        f"method {method}: {outcome.rounds} rounds, {outcome.seconds:.3f} s."
    )
    say(
        f"Sellers gain {outcome.seller_gain:.2f} and buyers {outcome.buyer_gain:.2f}. "
        f"It costs the PCC {outcome.pcc_cost:.2f}, with {outcome.pcc_discounts:.2f} paid in discounts."
    )
    if outcome.alpha < case.alpha:
        say(f"The discount budget lowered alpha from {case.alpha:g} to {outcome.alpha:g}.")
