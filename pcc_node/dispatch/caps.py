"""An operator's caps, on one home or on the whole site. Each goes into the ledger, and to the homes in every tick."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from gridpact.arrays import Floats
from gridpact.errors import PeerError
from gridpact.ledger.stuck import Stuck
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Cap, CapOrder, Reading, Receipt
from gridpact.protocol.records import Capped, OrderState
from gridpact.site import ADMIN, Site

_SITE = ""
# An order that is older than this may have been held back on its way.
_FRESH_S = 600
# A meter may show this much more than a limit that is kept.
_SLACK_W = 100
# A cap that is exceeded for longer needs a person.
_PATIENCE_TICKS = 15
# Import counts inward.
_SIGNS = -1, 1


class Caps:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._orders = {each.order.home: each.order for each in context.recall(OrderState)}
        self._parts_w: list[dict[str, float]] = [{}, {}]  # of the site's import and export, as they were last sent
        self._exceeded: Counter[str] = Counter()  # in how many ticks in a row

    @property
    def stuck(self) -> Iterator[Stuck]:
        for name in (name for name, ticks in self._exceeded.items() if ticks > _PATIENCE_TICKS):
            yield Stuck("cap", f"{name or 'the site'} is above its cap; what no node steers cannot be held to one")

    def receive(self, order: CapOrder, payload: bytes, site: Site) -> None:
        context, last, refusal = self._context, self._orders.get(order.home), ""
        if order.home not in (_SITE, *site.nodes):
            refusal = "the site has no such home with a node"
        elif abs(order.time - context.now.time) > _FRESH_S:
            refusal = "the clocks of the PCC and of this computer differ by more than ten minutes"
        elif not last or order.time > last.time:
            context.effects.entries.append(Capped(slot=context.slot, order=payload.decode()))
            # A home that is away holds the last cap until it ends, so its lifting is repeated for as long.
            if last and order.limits_w == (None, None):
                order = order.model_copy(update={"until": last.until})
            self._orders[order.home] = context.keep(OrderState(order=order)).order
        elif order.time < last.time:
            raise PeerError("stale")
        context.send(ADMIN, Receipt(slot=order.slot, refusal=refusal))

    def send(self, readings: Mapping[str, Reading], wanted_w: Mapping[str, float]) -> None:
        context = self._context
        if not (orders := {name: order for name, order in self._orders.items() if context.now.time < order.until}):
            self._parts_w, self._exceeded = [{}, {}], Counter()
            return
        site_w = orders[_SITE].limits_w if _SITE in orders else (None, None)
        self._parts_w = [self._shared_out(side, watts, readings, wanted_w) for side, watts in enumerate(site_w)]

        for name in readings:
            if own := [orders[each] for each in (name, _SITE) if each in orders]:
                given_w = orders[name].limits_w if name in orders else (None, None)
                import_w, export_w = map(_least, given_w, (parts.get(name) for parts in self._parts_w))
                until = max(order.until for order in own)
                context.send(
                    name, Cap(slot=context.slot, tick=context.tick, limits_w=(import_w, export_w), until=until)
                )

        powers_w = {name: reading.active_w for name, reading in readings.items()}
        powers_w[_SITE] = sum(powers_w.values())
        exceeded = (name for name, order in orders.items() if _exceeds(powers_w.get(name, 0), order))
        self._exceeded = Counter({name: self._exceeded[name] + 1 for name in exceeded})

    def _shared_out(
        self, side: int, most_w: int | None, readings: Mapping[str, Reading], wanted_w: Mapping[str, float]
    ) -> dict[str, float]:
        if most_w is None:
            return {}
        sign, last_w = _SIGNS[side], self._parts_w[side]

        def firm_w(name: str, reading: Reading) -> float:
            """What it cannot give up shows once it has had a part: it exceeds that, or has not moved."""
            span, watts = reading.span, sign * reading.active_w
            is_rigid = span.lowest_w == span.highest_w and not span.curtailable_w
            is_unmoved = is_rigid and abs(reading.active_w - span.natural_w) < _SLACK_W
            return watts if name in last_w and (is_unmoved or watts > last_w[name] + _SLACK_W) else 0

        wishes_w = np.array([sign * wanted_w.get(name, each.span.natural_w) for name, each in readings.items()])
        parts_w = fair_parts_w(most_w, np.array([firm_w(*each) for each in readings.items()]).clip(0), wishes_w)
        return dict(zip(readings, parts_w.tolist(), strict=True))


def fair_parts_w(most_w: float, firm_w: Floats, wishes_w: Floats) -> Floats:
    """Everyone gets what it wishes, up to one level for all. Room that is left over is shared evenly."""
    room_w = most_w - wishes_w.clip(max=0).sum()
    wishes_w = np.maximum(wishes_w, firm_w)
    levels_w = np.unique([0, *firm_w, *wishes_w])
    level_w = np.interp(room_w, [np.clip(level, firm_w, wishes_w).sum() for level in levels_w], levels_w)
    return np.asarray(np.minimum(level_w, wishes_w) + max(room_w - wishes_w.sum(), 0) / len(wishes_w))


def _least(*limits_w: float | None) -> int | None:
    return min((math.floor(watts) for watts in limits_w if watts is not None), default=None)


def _exceeds(power_w: float, order: CapOrder) -> bool:
    sides = zip(_SIGNS, order.limits_w, strict=True)
    return any(most_w is not None and sign * power_w > most_w + _SLACK_W for sign, most_w in sides)
