"""An operator's caps, on one home or on the whole site. Each goes into the ledger, and again and again to the homes."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from gridpact.arrays import Floats
from gridpact.errors import PeerError
from gridpact.ledger.stuck import Stuck
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Cap, CapLimit, CapOrder, Reading, Receipt
from gridpact.protocol.records import Capped
from gridpact.protocol.state import OrderState
from gridpact.site import ADMIN, Site

_SITE = ""
# An order that is older than this may have been held back on its way.
_FRESH_S = 600
# A meter may show this much more than a limit that is kept.
_SLACK_W = 100
# A cap that is exceeded for longer needs a person.
_PATIENCE_TICKS = 15
# One that has not moved by the slack is repeated after this time.
_REPEAT_S = 10
_SIGNS = {"import": -1, "export": 1}


class Caps:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._orders = {each.home: each for each in context.recall(OrderState)}
        self._shares = {direction: _SiteShare(sign) for direction, sign in _SIGNS.items()}
        self._sent: dict[str, tuple[float, list[CapLimit]]] = {}
        self._doubted: Counter[str] = Counter()  # in how many ticks in a row

    @property
    def stuck(self) -> Iterator[Stuck]:
        for name in (name for name, ticks in self._doubted.items() if ticks > _PATIENCE_TICKS):
            yield Stuck(
                "cap", f"{name or 'the site'} is above its cap, or unheard; only what a node steers can be held"
            )

    def receive(self, order: CapOrder, payload: bytes, site: Site) -> None:
        context, last, refusal = self._context, self._orders.get(order.home) or OrderState(home=order.home), ""
        if order.home not in (_SITE, *site.nodes):
            refusal = "the site has no such home with a node"
        elif abs(order.time - context.now.time) > _FRESH_S:
            refusal = "the clocks of the PCC and of this computer differ by more than ten minutes"
        elif order.time > last.time:
            context.effects.entries.append(Capped(slot=context.slot, order=payload.decode()))
            given = {name: watts for name, watts in zip(_SIGNS, order.limits_w, strict=True) if watts is not None}
            limits = [each for each in last.limits if given and each.direction not in given]
            limits += [CapLimit(direction=name, most_w=watts, until=order.until) for name, watts in given.items()]
            new = OrderState(
                home=order.home, time=order.time, limits=limits, held_until=max(last.held_until, order.until)
            )
            self._orders[order.home] = context.keep(new)
        elif order.time < last.time:
            raise PeerError("stale")
        context.send(ADMIN, Receipt(slot=order.slot, refusal=refusal))

    def send(
        self, tick: int, members: Collection[str], readings: Mapping[str, Reading], wanted_w: Mapping[str, float]
    ) -> None:
        if not self._orders:
            return
        now = self._context.now.time
        limits = {
            name: [each for each in order.limits if now < each.until]
            for name, order in self._orders.items()
            if now < order.held_until
        }
        on_site: dict[str, CapLimit] = {each.direction: each for each in limits.get(_SITE, ())}
        for direction, share in self._shares.items():
            share.update(on_site.get(direction), members, readings, wanted_w)
        for name in members if limits else ():
            if name in limits or _SITE in limits:
                parts = [each.parts[name] for each in self._shares.values() if name in each.parts]
                self._tell(name, tick, [*limits.get(name, ()), *parts])

        powers_w = {name: reading.active_w for name, reading in readings.items()}
        powers_w[_SITE] = sum(powers_w.values())
        doubted = {name for name, own in limits.items() if any(_exceeds(powers_w.get(name), each) for each in own)}
        doubted |= {name for name in members if on_site and name not in readings}
        self._doubted = Counter({name: self._doubted[name] + 1 for name in doubted})

    def _tell(self, name: str, tick: int, limits: list[CapLimit]) -> None:
        context, (sent_at, sent) = self._context, self._sent.get(name, (-np.inf, []))
        is_alike = [each.until for each in sent] == [each.until for each in limits] and all(
            0 <= new.most_w - old.most_w < _SLACK_W for old, new in zip(sent, limits, strict=True)
        )
        if not is_alike or context.now.monotonic >= sent_at + _REPEAT_S:
            self._sent[name] = context.now.monotonic, limits
            context.send(name, Cap(slot=context.slot, tick=tick, limits=limits))


class _SiteShare:
    """Each home's part of the site's cap in one direction."""

    def __init__(self, sign: int) -> None:
        self._sign, self.parts = sign, dict[str, CapLimit]()
        self._given_w: dict[str, float] = {}  # the power of those that gave way in the last tick

    def update(
        self,
        cap: CapLimit | None,
        members: Collection[str],
        readings: Mapping[str, Reading],
        wanted_w: Mapping[str, float],
    ) -> None:
        if not cap:
            self.parts = {}
            return
        # A home that has fallen silent keeps its part.
        parts_w = {name: part.most_w for name, part in self.parts.items() if name in members and name not in readings}
        wishes_w = {name: self._sign * wanted_w.get(name, each.span.natural_w) for name, each in readings.items()}
        if readings:
            firm_w = np.array([self._firm_w(*each) for each in readings.items()]).clip(0)
            shared_w = fair_parts_w(cap.most_w - sum(parts_w.values()), firm_w, np.array([*wishes_w.values()]))
            parts_w |= dict(zip(readings, shared_w.astype(int).tolist(), strict=True))
        powers_w = {name: self._sign * each.active_w for name, each in readings.items()}
        self._given_w = {name: watts for name, watts in powers_w.items() if watts < wishes_w[name] - _SLACK_W}
        self.parts = {name: cap.model_copy(update={"most_w": watts}) for name, watts in parts_w.items()}

    def _firm_w(self, name: str, reading: Reading) -> float:
        """What it cannot give up shows once it has had a part: it exceeds that, or has not moved."""
        span, watts = reading.span, self._sign * reading.active_w
        if name not in self.parts:
            return 0
        # One tick beyond its part may be a restart of its node.
        watts = min(watts, self._given_w.get(name, watts))
        is_rigid = span.lowest_w == span.highest_w and not span.curtailable_w
        is_unmoved = is_rigid and abs(watts - self._sign * span.natural_w) < _SLACK_W
        return watts if is_unmoved or watts > self.parts[name].most_w + _SLACK_W else 0


def fair_parts_w(most_w: float, firm_w: Floats, wishes_w: Floats) -> Floats:
    """Everyone gets what it wishes, up to one level for all. Room that is left over is shared evenly."""
    room_w = most_w - wishes_w.clip(max=0).sum()
    wishes_w = np.maximum(wishes_w, firm_w)
    levels_w = np.unique([0, *firm_w, *wishes_w])
    level_w = np.interp(room_w, [np.clip(level, firm_w, wishes_w).sum() for level in levels_w], levels_w)
    return np.asarray(np.minimum(level_w, wishes_w) + max(room_w - wishes_w.sum(), 0) / len(wishes_w))


def _exceeds(power_w: float | None, limit: CapLimit) -> bool:
    return power_w is None or _SIGNS[limit.direction] * power_w > limit.most_w + _SLACK_W
