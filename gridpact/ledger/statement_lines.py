"""Customers' statements, line by line."""

from decimal import Decimal

from gridpact.market.settlement import Statement
from gridpact.units import currency

# By column name: the label on screen. Positive money is owed by the customer.
LINES = {
    "local_bought_kwh": "Bought from neighbours, kWh",
    "local_sold_kwh": "Sold to neighbours, kWh",
    "tariff_bought_kwh": "Bought on the tariff, kWh",
    "tariff_sold_kwh": "Sold on the tariff, kWh",
    "local_purchases": "Paid to neighbours",
    "discount": "Discount from the PCC",
    "grid_fees": "Grid fees and levies on local energy",
    "local_sales": "Earned from neighbours",
    "tariff_charges": "Tariff energy",
    "bill": "Bill",
    "bill_on_tariffs": "The same energy on the tariffs",
    "saving": "Saving",
    "shared_bought_kwh": "Of that bought from neighbours: shared, kWh",
    "shared_sold_kwh": "Of that sold to neighbours: shared, kWh",
    "estimated_kwh": "Of all the energy: placed in time by an estimate, kWh",
}
# Shown only where they are not 0.
RARE_LINES = ("shared_bought_kwh", "shared_sold_kwh", "estimated_kwh")


def statement_lines(each: Statement) -> dict[str, Decimal]:
    energies = each.bought_wh, each.sold_wh, each.import_wh - each.bought_wh, each.export_wh - each.sold_wh
    charges = each.paid_neighbours, -each.discount, each.fees, -each.earned, each.tariff_money
    totals = each.bill, each.at_tariffs, each.saving
    parts = each.shared_bought_wh, each.shared_sold_wh, each.estimated_wh
    values = [*map(exact_kwh, energies), *map(currency, charges + totals), *map(exact_kwh, parts)]
    return dict(zip(LINES, values, strict=True))


def shown(column: str, value: Decimal) -> str:
    return f"{value:z,.3f}" if column.endswith("_kwh") else f"{value:z,.2f}"


def exact_kwh(energy_wh: int) -> Decimal:
    return Decimal(energy_wh).scaleb(-3)
