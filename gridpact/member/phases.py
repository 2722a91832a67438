"""What a home tells the PCC so that the grid can be held by phase."""

from gridpact.grid.span import PhaseSpan, Span
from gridpact.member.household import Household
from gridpact.planning.forecast import STEP_S, STEPS_A_DAY
from gridpact.protocol.machine import Tick
from gridpact.protocol.messages import ENVELOPE_SLOTS, Reach
from gridpact.wiring import ByPhase, DevicePowers

# A forecast is a usual day. On a busy one a street may take this many times as much.
_BUSY_DAY = 1.5
# A new node may have seen only the night. By day a shop takes this many times as much.
_UNSEEN_DAY = 3
# And a home takes about this much more.
_UNSEEN_W = 1000


def phase_span(household: Household, span: Span, tick: Tick) -> PhaseSpan | None:
    if not (household.wiring.is_mixed and tick.meter):
        return None
    wiring, loads, natural = household.wiring, household.loads, household.natural(span)
    drawn_w = {name: reading.power_w for name, reading in tick.loads.items() if name in natural.loads_w}
    battery_w = tick.inverter.battery_w if tick.inverter else 0
    pv_w = tick.meter.active_w + natural.house_w - battery_w + sum(drawn_w.values())

    read = loads.read if loads else {}
    ranges_w = {name: load.range_w[1] - load.range_w[0] + load.last_resort_w for name, load in read.items()}
    less_w, more_w = loads.room_w if loads else (0, 0)
    below_w, above_w = (round(sum(load.switching.stepless_w[side] for load in read.values()), 1) for side in (0, 1))
    return PhaseSpan(
        metered_w=_rounded(wiring.by_phase(DevicePowers(natural.house_w, pv_w, battery_w, drawn_w)), 1),
        natural_w=_rounded(wiring.by_phase(natural), 1),
        loads=_rounded(wiring.of_loads(ranges_w), 3),
        less_w=round(less_w, 1),
        more_w=round(more_w, 1),
        loads_stepless_w=(below_w, above_w),
    )


def load_shares(household: Household) -> ByPhase | None:
    """On which phases it draws what it plans."""
    if not (wiring := household.wiring).is_mixed:
        return None
    powers_w = {load.id: load.power_w for load in household.home.flexible}
    return _rounded(wiring.of_loads(powers_w), 3) if powers_w else wiring.battery


def reach(household: Household, slot: int, slot_s: int) -> tuple[Reach, Reach]:
    home, surplus_w = household.home, household.forecaster.surplus_w(slot, STEPS_A_DAY)
    can_shed = household.can_shed(is_forced=False)
    battery_w = 1000 * home.battery.power_kw if home.battery and household.steers_battery else 0
    loads = household.loads.read.values() if household.loads else ()
    loads_w = sum(load.settings.power_w for load in loads)
    steered_w = sum(load.settings.power_w for load in loads if load.obeys and not household.choices.is_paused)
    busy, unseen_w = (_BUSY_DAY, 0) if household.forecaster.knows_a_day() else (_UNSEEN_DAY, _UNSEEN_W)

    def over(steps_w: list[float], *, may_shine: bool) -> Reach:
        taken_w, given_w = busy * max(-min(steps_w), 0) + unseen_w, max(*steps_w, 0)
        sheddable_w = max(1000 * home.inverter_kva - battery_w, given_w) if can_shed and (given_w or may_shine) else 0
        return Reach(
            firm_w=(round(taken_w + loads_w - steered_w), 0 if can_shed else round(given_w)),
            steered_w=(round(battery_w + steered_w), round(battery_w + sheddable_w)),
        )

    return over(surplus_w[: ENVELOPE_SLOTS * slot_s // STEP_S + 1], may_shine=False), over(surplus_w, may_shine=True)


def _rounded(powers: ByPhase, digits: int) -> ByPhase:
    a, b, c = (round(each, digits) + 0.0 for each in powers)
    return a, b, c
