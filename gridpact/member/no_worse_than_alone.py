"""How far a home is ahead of where it would be, had it always planned alone. It risks only that lead.

The street's plan is good for each home at the forecast prices, but forecasts fail and prices are the PCC's word. So the
home runs a twin of its battery, on paper and by its own best plan, and holds the twin's bill against its real one.

    ahead           It trades on the forecast, as far as its lead would cover a day that turns out otherwise.
    level           It makes only those trades that pay in any weather.
    well behind     Its trades have not been paid as promised, so it leaves the rounds and plans alone.

Where the grid is at a limit the twin would be held back too, so it then buys or sells no more than the real battery.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gridpact.battery_model import Battery
from gridpact.market.settlement import Bill, Prices, Statement
from gridpact.member.battery_policy import PlannedPower, powers_under, without_trade_w
from gridpact.member.sample import Sample
from gridpact.protocol.machine import Context
from gridpact.protocol.state import LeadState
from gridpact.units import DAY_S, HOUR_S, MICRO

# The home may fall behind by this share of what it costs to fill its battery, since any one trade can turn out badly.
_ALLOWANCE = 0.02
# A kWh that is sold and must be bought back, or bought and then spilled, loses about this share of the tariffs' spread.
_LOSS_ON_A_KWH = 0.3
# A lead or a loss fades over this time, so that a good summer does not excuse a bad winter.
_MEMORY_S = 30 * DAY_S
# A restart forgets what the battery has risked for at most this long. Each tick would wear out an SD card.
_STORE_EVERY_S = 300


class _Tick(NamedTuple):
    time: float
    surplus_w: float
    prices: Prices
    twin_wh: float
    at_limit: float


class Lead:
    """Money is in billionths of the currency."""

    def __init__(self, context: Context, battery: Battery) -> None:
        self._context, self.battery = context, battery
        self._state = context.recall_one(LeadState) or LeadState()
        self.twin_wh: float | None = None
        self.twin_w = 0.0
        self._slot_money = self._state.slot_money
        self._more_wh = self._state.more_wh + self._state.slot_wh  # as of the last tick
        self._last: _Tick | None = None

    def is_behind(self, outlook: Sequence[Prices]) -> bool:
        """As of the end of the last slot, since the present one is not billed yet, and if all goes well from there."""
        prices = _mean(outlook)
        allowance = _ALLOWANCE * self.battery.capacity_wh * abs(prices.retail_micro)
        # What it holds beyond its twin may yet serve the house, and what it lacks may yet come from its own sun.
        return self._money(prices.retail_micro if self._state.more_wh > 0 else prices.feed_in_micro) < -allowance

    def leeway_wh(self, outlook: Sequence[Prices]) -> tuple[float, float]:
        """How much less the battery may come to hold than its own plan would have it, and how much more."""
        prices = _mean(outlook)
        loss_micro = _LOSS_ON_A_KWH * max(prices.retail_micro - prices.feed_in_micro, 1)
        covered_wh = max(self._money(prices.retail_micro), 0) / loss_micro
        return covered_wh + max(self._state.more_wh, 0), covered_wh

    def on_tick(
        self, sample: Sample | None, battery_w: float, twin_plan: PlannedPower | None, prices: Prices | None
    ) -> None:
        """`battery_w` is what the real battery has done since the last tick."""
        context, last, self._last = self._context, self._last, None
        if not sample or sample.stored_wh is None:
            return
        if last and not 0 <= context.now.time - last.time <= context.timing.slot_s:
            last = None
        if last:
            self._add_tick(last, battery_w, sample.stored_wh)

        if self.twin_wh is None or not (last and twin_plan):
            # In a time with no reading or no plan, the twin is taken to have done as the real battery did.
            self.twin_wh = min(max(sample.stored_wh - self._more_wh, 0), self.battery.capacity_wh)
            self.twin_w = battery_w
        if twin_plan and prices:
            surplus_w, hours = sample.generation_w - sample.consumption_w, context.timing.tick_seconds / HOUR_S
            self.twin_w = powers_under(self.battery, twin_plan, surplus_w, self.twin_wh, hours).natural_w
            self._last = _Tick(context.now.time, surplus_w, prices, self.twin_wh, twin_plan.at_limit)

    def on_bill(self, bill: Bill) -> None:
        (statement := Statement()).add(bill)
        if statement.saving and self._state.has_planned:
            self._keep(money=self._state.money + statement.saving)

    def _add_tick(self, last: _Tick, battery_w: float, stored_wh: float) -> None:
        context, battery = self._context, self.battery
        since, surplus_w, prices, twin_wh, at_limit = last
        if at_limit * self.twin_w < 0:
            least_w, most_w = sorted([self.twin_w, without_trade_w(self.twin_w, surplus_w)])
            self.twin_w = min(max(battery_w, least_w), most_w)
        hours = (context.now.time - since) / HOUR_S
        twin, real = (_cost(battery, surplus_w, watts, prices) for watts in (self.twin_w, battery_w))
        self._slot_money += hours * (twin - real)
        self.twin_wh = battery.stored_after(self.twin_w, twin_wh, hours)
        self._more_wh = stored_wh - self.twin_wh

        if context.timing.slot_of(since) != context.slot:
            money = self._state.money * math.exp(-context.timing.slot_s / _MEMORY_S) + self._slot_money
            self._slot_money = 0
            self._keep(money=money, more_wh=self._more_wh)
        elif context.now.time // _STORE_EVERY_S > since // _STORE_EVERY_S:
            self._store()

    def _money(self, price_micro: int) -> float:
        """The lead, with the difference between the batteries at this price."""
        return self._state.money + self.battery.efficiency * self._state.more_wh * price_micro

    def _keep(self, **changes: float) -> None:
        self._state = self._state.model_copy(update=changes | {"has_planned": True})
        self._store()

    def _store(self) -> None:
        """With the slot so far, since its bill will count after a restart too."""
        so_far = {"slot_money": self._slot_money, "slot_wh": self._more_wh - self._state.more_wh}
        self._context.keep(self._state.model_copy(update=so_far))


def _mean(outlook: Sequence[Prices]) -> Prices:
    """What is in a battery is not all spent at one slot's price."""
    retail_micro = sum(each.retail_micro for each in outlook) // len(outlook)
    return Prices(retail_micro, sum(each.feed_in_micro for each in outlook) // len(outlook))


def _cost(battery: Battery, surplus_w: float, battery_w: float, prices: Prices) -> float:
    """Of an hour at the tariff, with the battery's wear."""
    exchange_w = surplus_w + battery_w
    price_micro = prices.feed_in_micro if exchange_w > 0 else prices.retail_micro
    return max(battery_w, 0) * battery.wear_price * MICRO - exchange_w * price_micro
