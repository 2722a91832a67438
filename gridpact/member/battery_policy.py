"""What a battery may do for its home: by its owner's reserve or, where the site plans, by the day's plan."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gridpact.battery_model import Battery
from gridpact.planning.forecast import STEP_S, STEPS_A_DAY, Forecaster
from gridpact.units import HOUR_S

# A planned exchange within this share of the steered power is what the rounds leave of none at all.
_BALANCED = 0.15


@dataclass(frozen=True, slots=True)
class PlannedPower:
    """One slot of a home's plan."""

    battery_w: float
    exchange_w: float
    loads_w: float = 0
    serves_limits: bool = False  # whether the PCC gets the whole battery to hold a limit
    serves_street: bool = False  # and to keep the street on its plan
    hedged_wh: tuple[int, int] | None = None  # beyond these at the slot's end, it serves only its house, or a limit
    at_limit: float = 0  # above 0 where the grid has no room for more import, and below for export

    def on_its_side(self, exchange_w: float) -> float:
        """The nearest exchange that does not cross to the side that the plan is not on."""
        balanced_w = _BALANCED * (abs(self.battery_w) + self.loads_w)
        if abs(self.exchange_w) <= balanced_w:
            return 0
        return max(exchange_w, 0) if self.exchange_w > 0 else min(exchange_w, 0)


class Powers(NamedTuple):
    """The battery's, positive when discharging."""

    natural_w: float  # with no word from a controller
    lowest_w: float
    highest_w: float
    hedged_w: tuple[float, float] | None = None  # if it goes less far below and above the natural for the plan's sake


class BatteryPolicy:
    def __init__(self, battery: Battery, forecaster: Forecaster) -> None:
        self.battery, self._forecaster = battery, forecaster
        self._reserves_wh: dict[int, float] = {}

    def reserve_wh(self, slot: int, slot_s: int) -> float:
        """What to hold at the end of a slot. It is decided once, so the offer and the delivery agree."""
        if slot not in self._reserves_wh:
            after_w = self._forecaster.surplus_w(slot + slot_s, STEPS_A_DAY)
            self._reserves_wh = {known: wh for known, wh in self._reserves_wh.items() if abs(known - slot) <= slot_s}
            self._reserves_wh[slot] = self.battery.reserve_wh(after_w, STEP_S / HOUR_S)
        return self._reserves_wh[slot]

    def toward(self, reserve_wh: float, surplus_w: float, stored_wh: float, hours: float, left_hours: float) -> Powers:
        """Anything from self-consumption to reaching the reserve in the time that is left."""
        battery = self.battery
        natural_w = battery.possible_w(-surplus_w, stored_wh, hours)
        policy_w = battery.possible_w(battery.power_to_reach_w(reserve_wh, stored_wh, left_hours), stored_wh, hours)
        if policy_w < natural_w and not battery.buy_to_store:
            policy_w = natural_w
        elif battery.modes is not None:
            lowest_w, highest_w = battery.reach_w(surplus_w)
            policy_w = battery.possible_w(min(max(policy_w, lowest_w), highest_w), stored_wh, hours)
        return Powers(natural_w, min(natural_w, policy_w), max(natural_w, policy_w))


def without_trade_w(battery_w: float, surplus_w: float) -> float:
    """The part of a battery's power that serves its own house, or stores its own sun."""
    return min(max(-surplus_w, min(battery_w, 0)), max(battery_w, 0))


def allowed_w(battery: Battery, surplus_w: float, stored_wh: float, hours: float) -> tuple[float, float]:
    """What the owner keeps back is for the house alone, and some owners store only their own surplus."""
    spare_wh = stored_wh - battery.keep_share * battery.capacity_wh
    lowest_w, highest_w = battery.reach_w(surplus_w)
    highest_w = min(highest_w, max(spare_wh * battery.efficiency / hours, -surplus_w, 0))
    return battery.possible_w(lowest_w, stored_wh, hours), battery.possible_w(highest_w, stored_wh, hours)


def powers_under(
    battery: Battery, plan: PlannedPower, surplus_w: float, stored_wh: float, hours: float, later_hours: float = 0
) -> Powers:
    """The planned power, as long as the meter does not cross to the side that the plan is not on.

    It holds for `hours`, and `later_hours` of the slot are left after that.
    """
    lowest_w, highest_w = allowed_w(battery, surplus_w, stored_wh, hours)

    # Until the slot ends, the hedge also covers what the house is yet to take, or its sun to bring.
    least_wh, most_wh = plan.hedged_wh or (-math.inf, math.inf)
    to_come_wh = (plan.exchange_w - plan.battery_w) * later_hours
    least_wh += max(-to_come_wh, 0) / battery.efficiency
    most_wh -= max(to_come_wh, 0) * battery.efficiency
    least_w = max(lowest_w, min((stored_wh - most_wh) / battery.efficiency / hours, -surplus_w, 0))
    most_w = min(highest_w, max((stored_wh - least_wh) * battery.efficiency / hours, -surplus_w, lowest_w))

    wanted_w = plan.on_its_side(surplus_w + plan.battery_w) - surplus_w
    natural_w = min(max(wanted_w, least_w), most_w)
    if not plan.serves_limits:
        # It gives nothing for a limit, but stops buying or selling where that would break one.
        own_w = without_trade_w(natural_w, surplus_w)
        return Powers(natural_w, min(natural_w, own_w), max(natural_w, own_w), None if own_w == natural_w else (0, 0))
    if not plan.serves_street:
        least_w = most_w = natural_w
    is_hedged = (least_w, most_w) != (lowest_w, highest_w)
    return Powers(natural_w, lowest_w, highest_w, (natural_w - least_w, most_w - natural_w) if is_hedged else None)
