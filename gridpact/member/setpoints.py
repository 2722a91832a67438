"""A home's side of the electrical loop. Without fresh guidance it follows its plan, or else self-consumes."""

from gridpact.errors import PeerError
from gridpact.grid.span import Span
from gridpact.member.envelopes_and_caps import Limiter
from gridpact.member.household import Household, Position
from gridpact.member.trader import Trader
from gridpact.protocol.freshness import Latest
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Cap, Reading, Setpoint, Shaving
from gridpact.protocol.on_change import LONGEST_TICK_S
from gridpact.site import PCC

# A DER does not know its neighbours' connections, so it holds them to the largest that a site may have.
_LARGEST_CONNECTION_W = 1e8
# A PCC that tells a home only of changes says nothing where it agrees. An objection comes within two of its ticks.
_OBJECTION_S = 2 * LONGEST_TICK_S


class SetpointTracker:
    def __init__(self, context: Context, household: Household, trader: Trader) -> None:
        self._context, self._household, self._trader = context, household, trader
        self._guidance: Latest[Setpoint | Shaving] = Latest(context)
        self._neighbours: Latest[Reading] = Latest(context)
        self.limiter = Limiter(context, household)
        self._span: Span | None = None
        self._position, self._is_controlled = Position(), household.home.is_controlled

    @property
    def is_busy(self) -> bool:
        if not (span := self._span) or not self._is_told(span):
            return False
        if (shares := self._trader.shares) is None:
            return not (
                self._guidance.is_current(PCC) or (PCC in self._guidance.fresh and self._guidance.fresh[PCC].lasts)
            )
        return any(name in self._neighbours.fresh and not self._neighbours.is_current(name) for name in shares)

    def _is_told(self, span: Span) -> bool:
        """The PCC sends nothing to a home that has only loads, while those cannot move."""
        loads = self._household.loads
        return self._is_controlled or span.lowest_w < span.highest_w or (loads is not None and loads.last_resort_w > 0)

    def on_tick(self, span: Span | None, position: Position) -> None:
        self._span, self._position = span, position
        self._guidance.grow_older()
        self._neighbours.grow_older()
        self._hold_back_loads(may_be_answered=self._may_be_answered)
        # No load is switched on a request of the last tick, since this tick's is on its way.
        self._steer(may_switch=not self.is_busy or PCC not in self._guidance.fresh)

    @property
    def _may_be_answered(self) -> bool:
        """With short ticks, a PCC that is silent may only have had nothing to say."""
        plan, has_short_ticks = self._position.plan, self._context.timing.tick_seconds <= LONGEST_TICK_S
        return has_short_ticks or PCC in self._guidance.fresh or (plan is not None and plan.serves_street)

    def _hold_back_loads(self, *, may_be_answered: bool) -> None:
        """A load that has started must go on for its least time, so the PCC may object first."""
        if self._household.loads:
            self._household.loads.hold_back(_OBJECTION_S if may_be_answered else 0)

    def on_choices(self, span: Span | None, position: Position) -> None:
        self._span, self._position = span, position
        self._hold_back_loads(may_be_answered=self._may_be_answered)
        self._steer()

    def on_guidance(self, guidance: Setpoint | Shaving) -> None:
        self._guidance.put(PCC, guidance)
        self._hold_back_loads(may_be_answered=False)
        # A setpoint may last, but its last resort is taken once, or it would stop the home's next car too.
        self._steer(is_last_resort=isinstance(guidance, Setpoint) and guidance.is_last_resort)

    def on_cap(self, cap: Cap) -> None:
        self.limiter.on_cap(cap)
        self._steer(may_switch=not self.is_busy)

    def on_neighbour(self, name: str, reading: Reading) -> None:
        if not reading.span.is_within(_LARGEST_CONNECTION_W):
            raise PeerError("beyond rated power")
        self._neighbours.put(name, reading)
        if not self.is_busy:
            self._steer()

    def _steer(self, *, may_switch: bool = True, is_last_resort: bool = False) -> None:
        command, guidance = None, self._guidance.fresh.get(PCC)
        setpoint = guidance if isinstance(guidance, Setpoint) else None
        if self._span and not self._household.choices.is_paused and (aim := self._aim(self._span)):
            parts_w = setpoint.parts_w if setpoint and self._is_told(self._span) else None
            command = self._household.command(
                self._span,
                *aim,
                self._position,
                may_switch=may_switch,
                parts_w=parts_w,
                is_stepless=not (setpoint and setpoint.switches),
                is_last_resort=is_last_resort,
            )
        if self._span:
            command = self.limiter.hold(command, self._span, has_setpoint=setpoint is not None)
            command = command and self._household.with_battery_allowed(command, self._span)
        else:
            command = self.limiter.blindly()
        self._context.effects.commands.append(command)

    def _aim(self, span: Span) -> tuple[float, float] | None:
        """The controller's live optimum for this home."""
        if (shares := self._trader.shares) is not None:
            loads = [
                (shares[name].share, self._neighbours.fresh[name].span)
                for name in shares.keys() & self._neighbours.fresh
            ]
            return surround_aim(span, loads, self._position, is_source=bool(shares))

        guidance = self._guidance.fresh.get(PCC) if self._is_told(span) else None
        if isinstance(guidance, Shaving):
            return span.at(guidance.active, guidance.reactive)
        if guidance and guidance.natural_w is not None:
            # Below the span it would shed PV. Above, it can only take the last resort, and only if it is told so.
            moved_w = span.natural_w + guidance.active_w - guidance.natural_w
            return max(moved_w, span.lowest_w), guidance.reactive_var
        if guidance:
            return guidance.active_w, guidance.reactive_var
        return self._fallback(span)

    def _fallback(self, span: Span) -> tuple[float, float] | None:
        """With no word from the PCC it keeps to its plan. With no plan either, its devices run by themselves."""
        has_a_plan = self._position.plan or self._position.loads_w is not None
        return (span.natural_w, span.natural_var) if has_a_plan else None


def surround_aim(
    span: Span, loads: list[tuple[float, Span]], position: Position, *, is_source: bool
) -> tuple[float, float] | None:
    """Under surround control a source supplies its shares of the loads around it, and others take their target."""
    if not is_source:
        return max(span.lowest_w, min(span.natural_w, position.target_w)), span.natural_var
    if not loads:
        return None
    supply_w = sum(share * max(-load.lowest_w, 0) for share, load in loads)
    return max(supply_w, span.lowest_w), -sum(share * load.natural_var for share, load in loads)
