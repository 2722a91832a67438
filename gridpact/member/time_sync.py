"""A home's time, which it takes from the PCC.

It says hello when it starts, when its own clock steps, when a market opens at a time that is not its own, and when a
slot passes with no market. The welcome gives the PCC's time and the home's account. A PCC of release 0.1.0 gives
neither, and there the home keeps to its own clock.
"""

from gridpact.errors import PeerError
from gridpact.protocol.clock import TOLERANCE_S
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Hello, Open, Welcome
from gridpact.site import PCC
from gridpact.units import iso

# A market opens once a slot, so after this many slots with no word from the PCC one has been missed.
_QUIET_SLOTS = 1.5


class Greeter:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.is_welcome = False  # since this start
        self.sends_on_change = False
        self._is_answered = not context.is_simulated  # as far as is known
        self._start: float | None = None  # the system's time at the first hello, which no earlier run can share
        self._asking: object | None = None
        self._heard_at = 0.0  # the site's time
        self._stepped_at: float | None = None

    @property
    def hears_the_pcc(self) -> bool:
        """It has opened a market lately, or has answered the hello that follows a missed one."""
        timing = self._context.timing
        return self._overdue_s <= timing.tick_seconds + timing.answer_s

    @property
    def _overdue_s(self) -> float:
        """How long ago it became clear that a market was missed."""
        return self._context.now.time - self._heard_at - _QUIET_SLOTS * self._context.timing.slot_s

    def on_tick(self) -> None:
        context, clock = self._context, self._context.clock
        has_stepped, self._stepped_at = clock.stepped_at != self._stepped_at, clock.stepped_at
        if not self.is_welcome:  # so there is no better time than its own
            context.move_clock(-clock.offset_s)
        if has_stepped or not self.is_welcome or self._overdue_s > 0:
            self._ask()

    def on_open(self, request: Open) -> None:
        context = self._context
        self._is_answered, self._heard_at = request.time is not None, context.now.time
        if request.time is None:
            self._asking, self.sends_on_change = None, False
            context.move_clock(-context.clock.offset_s)
        elif not self.is_welcome:
            self._asking = None
            self._ask()
        elif context.now.is_real and abs(request.time - context.now.time) > TOLERANCE_S:
            self._ask()

    def on_welcome(self, welcome: Welcome) -> None:
        context, (start, asked_at) = self._context, welcome.token
        took_s = context.now.monotonic - asked_at
        if not self._asking or start != self._start or not 0 <= took_s <= context.timing.answer_s:
            raise PeerError("stale")

        ahead_s = welcome.time + took_s / 2 - context.now.time
        if context.now.is_real and abs(ahead_s) > TOLERANCE_S + took_s / 2:
            context.warn("clock", f"taking the PCC's time, {iso(welcome.time)}, for {iso(context.now.time)}")
            context.move_clock(ahead_s)
        self.is_welcome, self._asking, self._heard_at = True, None, context.now.time
        self.sends_on_change = welcome.on_change

    def _ask(self) -> None:
        if self._is_answered and not self._asking:
            self._asking = asking = object()
            self._say_hello(asking, self._context.timing.answer_s / 8)

    def _say_hello(self, asking: object, pause_s: float) -> None:
        """Each is signed anew, so that the answer shows how long it took."""
        context = self._context
        if self._asking is asking:
            self._start = self._start or context.clock.system.time
            context.send(PCC, Hello(slot=max(context.slot, 0), token=(self._start, context.now.monotonic)))
            context.after(pause_s, lambda: self._say_hello(asking, min(2 * pause_s, context.timing.answer_s / 2)))
