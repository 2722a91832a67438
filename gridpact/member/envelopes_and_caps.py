"""Keeps a home within its operating envelope, and under an operator's cap.

    The envelope   holds whenever no setpoint does. It gives way to an owner's need, and to a pause.
    A cap          always holds, as far as the devices can make it. It gives way to nothing.

The battery moves first, then the loads draw less, and last of all PV is shed.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from gridpact.devices.readings import Command
from gridpact.grid.span import Span
from gridpact.member.household import Household
from gridpact.protocol.freshness import Latest
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Cap, OperatingEnvelope
from gridpact.protocol.state import CapState, EnvelopeState
from gridpact.site import PCC
from gridpact.wiring import DevicePowers

# By how many W some powers exceed a limit.
_Excess = Callable[[DevicePowers], float]
_ROUNDING_W = 1
# Each step of the search leaves two thirds, so these find a tenth of a W in a MW.
_SEARCH_STEPS = 40
# A site's cap moves each home's part in every tick, which would wear out an SD card.
_STORE_EVERY_S = 60


class Limiter:
    def __init__(self, context: Context, household: Household) -> None:
        self._context, self._household = context, household
        self._envelope = context.recall_one(EnvelopeState)
        self._cap = self._stored_cap = context.recall_one(CapState) or CapState()
        self._stored_at = -math.inf
        self._caps: Latest[Cap] = Latest(context)

    def on_envelope(self, slot: int, envelope: OperatingEnvelope) -> None:
        context = self._context
        earlier = self._envelope.limits_w if self._envelope else {}
        limits_w = {start: own for start, own in earlier.items() if context.slot <= start < slot}
        limits_w |= {slot + step * context.timing.slot_s: own for step, own in enumerate(envelope.limits_w)}
        self._envelope = context.keep(EnvelopeState(limits_w=limits_w, default_w=envelope.default_w))

    def forget_envelope(self) -> None:
        if self._envelope:
            self._context.forget(self._envelope)
            self._envelope = None

    def on_cap(self, cap: Cap) -> None:
        self._caps.put(PCC, cap)
        self._cap, stored, now = CapState(limits=cap.limits), self._stored_cap, self._context.now.monotonic
        is_new = [each.until for each in stored.limits] != [each.until for each in cap.limits]
        if is_new or (stored != self._cap and now >= self._stored_at + _STORE_EVERY_S):
            self._stored_cap, self._stored_at = self._context.keep(self._cap), now

    def _cap_w(self, direction: str) -> float:
        own = (each for each in self._cap.limits if each.direction == direction and self._context.now.time < each.until)
        return min((each.most_w for each in own), default=math.inf)

    def blindly(self) -> Command | None:
        """With no meter to go by, the loads alone keep to the import's cap, and the PV alone to the export's limit."""
        household, left_w, most_out_w = self._household, self._cap_w("import"), self._cap_w("export")
        is_capped = min(left_w, most_out_w) < math.inf
        if (envelope := self._envelope) and household.can_shed(is_forced=False):
            most_out_w = min(most_out_w, envelope.limits_w.get(self._context.slot, envelope.default_w)[1])
        sheds = most_out_w < 1000 * household.home.inverter_kva
        loads_w = {}
        for name, load in household.loads.read.items() if household.loads and left_w < math.inf else ():
            loads_w[name] = load.force(min(load.by_itself_w, left_w))
            left_w -= loads_w[name]
        return Command(0, most_out_w if sheds else None, 0, loads_w) if is_capped or sheds else None

    def hold(self, command: Command | None, span: Span, *, has_setpoint: bool) -> Command | None:
        household = self._household
        if (envelope := self._envelope) and not (has_setpoint or household.choices.is_paused):
            import_w, export_w = envelope.limits_w.get(self._context.slot, envelope.default_w)

            def beyond_envelope_w(powers: DevicePowers) -> float:
                # What one phase exports does not make up for another's import.
                by_phase_w = household.wiring.by_phase(powers)
                given_w = sum(watts for watts in by_phase_w if watts > 0)
                return max(given_w - export_w, 0) + max(given_w - sum(by_phase_w) - import_w, 0)

            command = self._held(command, span, beyond_envelope_w, is_forced=False)

        if not self._cap.limits:
            return command
        most_in_w, most_out_w = self._cap_w("import"), self._cap_w("export")
        if min(most_in_w, most_out_w) < math.inf:
            command = self._held(
                command, span, lambda it: max(it.net_w - most_out_w, -it.net_w - most_in_w, 0), is_forced=True
            )
        return command

    def _held(self, command: Command | None, span: Span, excess_w: _Excess, *, is_forced: bool) -> Command | None:
        household = self._household
        powers = wanted = household.powers_under(command, span)
        held = command or Command(powers.battery_w, None, 0, battery_mode="normal")

        if options := household.battery_options(span, is_forced=is_forced):
            battery_w = _nearest(powers.battery_w, options, lambda watts: excess_w(replace(powers, battery_w=watts)))
            if battery_w != powers.battery_w:
                household.battery_w, powers = battery_w, replace(powers, battery_w=battery_w)
                held = replace(held, battery_w=battery_w, battery_mode=household.mode_for(battery_w))

        for name, load in household.loads.read.items() if household.loads else ():
            if load.obeys if is_forced else load.is_steered:
                most_w = _most_w(name, powers, excess_w)
                if most_w < powers.loads_w[name] or (is_forced and load.is_cut_off):
                    watts = load.force(most_w) if is_forced else load.lower(most_w)
                    powers = replace(powers, loads_w={**powers.loads_w, name: watts})
                    held = replace(held, loads_w=held.loads_w | {name: watts})

        if household.can_shed(is_forced=is_forced):
            pv_w = _nearest(powers.pv_w, [(0, powers.pv_w)], lambda watts: excess_w(replace(powers, pv_w=watts)))
            if pv_w < powers.pv_w:
                # A battery that is left to itself would not know the sun that a limit holds back.
                mode = (
                    held.battery_mode if household.home.battery and household.home.battery.modes is not None else None
                )
                powers, held = replace(powers, pv_w=pv_w), replace(held, pv_limit_w=pv_w, battery_mode=mode)
        return command if powers == wanted else held


def _most_w(name: str, powers: DevicePowers, excess_w: _Excess) -> float:
    def with_load(watts: float) -> float:
        return excess_w(replace(powers, loads_w={**powers.loads_w, name: watts}))

    return _nearest(powers.loads_w[name], [(0, powers.loads_w[name])], with_load)


def _nearest(now_w: float, ranges_w: list[tuple[float, float]], excess_w: Callable[[float], float]) -> float:
    """Of the powers in these ranges that leave the least excess, the nearest to the present one."""
    if excess_w(now_w) < _ROUNDING_W:
        return now_w

    def cost(watts: float) -> float:
        return excess_w(watts) + abs(watts - now_w) / 1000

    def best(low_w: float, high_w: float) -> float:
        for _ in range(_SEARCH_STEPS):
            first_w, second_w = low_w + (high_w - low_w) / 3, high_w - (high_w - low_w) / 3
            low_w, high_w = (low_w, second_w) if cost(first_w) < cost(second_w) else (first_w, high_w)
        return round(low_w, 1)

    return min([now_w, *(best(*each) for each in ranges_w)], key=cost)
