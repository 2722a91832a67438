"""Each member's quantities and amounts for a period, for a program that writes invoices."""

from collections.abc import Iterator
from decimal import ROUND_HALF_UP, Decimal

from gridpact.errors import InputError
from gridpact.ledger.reader import Ledger
from gridpact.ledger.statement_lines import exact_kwh
from gridpact.ledger.summary import Summary
from gridpact.units import currency, iso

HEADERS = ["customer", "name", "metering_point", "from", "until", "item", "kwh", "mean_price", "amount", "currency"]


def invoice_lines(ledger: Ledger, summary: Summary) -> Iterator[list[object]]:
    """A positive amount is owed by the member. The tariff's energy is left out, since its supplier invoices that."""
    if not summary.slots:
        raise InputError(f"{ledger.path}: has no slots in that period; check --from and --until")
    period = iso(min(summary.slots)), iso(ledger.calendar().slot_at(max(summary.slots))[1])
    # Where suppliers bill and pay as if nothing were shared, the community only hands out the premium.
    tariffs = summary.site.at(max(summary.slots)).tariffs.values()
    is_virtual = all(each.on_shared.energy == each.on_shared.feed_in == 1 for each in tariffs)

    for name, own in summary.statements.items():
        customer = summary.site.customer.get(name)
        who = [name, customer.name or "", customer.metering_point or ""] if customer else [name, "", ""]
        items = (
            ("local_purchases", own.bought_wh, own.paid_neighbours),
            ("local_sales", own.sold_wh, -own.earned),
            ("discount", own.bought_wh if own.discount else 0, -own.discount),
            ("grid_fees", own.bought_wh if own.fees else 0, own.fees),
        )
        for item, energy_wh, money in [("premium", own.bought_wh + own.sold_wh, -own.saving)] if is_virtual else items:
            if energy_wh:
                kwh, amount = exact_kwh(energy_wh), currency(money)
                price, cents = round(amount / kwh, 6), amount.quantize(Decimal("0.01"), ROUND_HALF_UP)
                yield [*who, *period, item, kwh, price, cents, summary.site.currency]
