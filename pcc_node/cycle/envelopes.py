"""Each slot's operating envelopes, from the homes' offers."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridpact.arrays import Floats
from gridpact.grid.phases.envelopes import Envelopes, Wishes
from gridpact.grid.phases.model import PhaseGrid
from gridpact.protocol.messages import ENVELOPE_SLOTS, Offer, OperatingEnvelope, Reach
from gridpact.site import Site

# What a home cannot steer may draw this many var for each W, which is a power factor of 0.95.
_VAR_PER_W = 0.33


class EnvelopePlanner:
    def __init__(self) -> None:
        # A home that makes no offer still keeps to its last envelope, so that room stays its own.
        self._last: dict[str, Offer] = {}

    def remember(self, offers: Mapping[str, Offer], envelopes: Mapping[str, OperatingEnvelope]) -> None:
        for name, offer in offers.items():
            firm_w = _reach(offer)[1].firm_w
            if own := envelopes.get(name):
                import_w, export_w = map(max, *own.limits_w, own.default_w)
                firm_w = import_w, export_w
            self._last[name] = offer.model_copy(update={"reach": (Reach(firm_w=firm_w),) * 2})

    def plan(self, site: Site, present: Mapping[str, Offer]) -> dict[str, OperatingEnvelope]:
        offers = {name: offer for name, offer in sorted({**self._last, **present}.items()) if name in site.customer}
        near, day = zip(*map(_reach, offers.values()), strict=True)
        steers = np.array([any(each.steered_w) for each in day])
        if not steers.any():
            return {}
        connection_w = np.array([1000 * site.customer[name].connection_kw for name in offers])
        envelopes = _envelopes(site, offers, day)

        def ends_w(reaches: Sequence[Reach]) -> Floats:
            firm_w, steered_w = np.array([(each.firm_w, each.steered_w) for each in reaches]).transpose(1, 2, 0)
            return np.asarray(np.minimum([firm_w, firm_w + steered_w], connection_w))

        def limits_w(reaches: Sequence[Reach], planned_w: Floats) -> list[tuple[int, int]]:
            firm_w, likely_w = ends_w(reaches)
            # Where a busy day alone would break a limit, its allowance is cut, or a car would take it.
            firm_w = envelopes.limits_w(Wishes(firm_w * ~steers, firm_w, firm_w))
            granted_w = envelopes.limits_w(Wishes(firm_w, np.array([-planned_w, planned_w]), likely_w))
            # Room that is left goes to a sun that nobody has forecast.
            if (unlikely_w := (ends_w(day)[1] - likely_w).clip(0) * [[0], [1]]).any():
                granted_w = envelopes.limits_w(Wishes(granted_w, granted_w, granted_w + unlikely_w))
            return [(round(taken), round(given)) for taken, given in granted_w.T.tolist()]

        steps = [limits_w(near, _planned_w(offers, step)) for step in range(ENVELOPE_SLOTS)]
        defaults_w = limits_w(day, np.zeros(len(offers)))
        return {
            name: OperatingEnvelope(limits_w=[step[home] for step in steps], default_w=defaults_w[home])
            for home, name in enumerate(offers)
            if steers[home]
        }


def _envelopes(site: Site, offers: Mapping[str, Offer], day: Sequence[Reach]) -> Envelopes:
    buses = np.array([site.bus[name] for name in offers])
    house = np.array([site.wiring[name].house for name in offers])
    # Where a home's devices are on different phases, all of its power may be on any one.
    is_mixed = np.array([bool(offer.load_shares) or site.wiring[name].is_mixed for name, offer in offers.items()])
    shares = np.where(is_mixed[:, None], np.eye(3)[:, None], house) if is_mixed.any() else house[None]
    now_var = np.array([offer.span.natural_var for offer in offers.values()])
    busy_var = -_VAR_PER_W * np.array([each.firm_w[0] for each in day])
    ends_var = np.array([np.minimum(now_var, busy_var), now_var.clip(0)])
    grid = PhaseGrid.of(site.tree, buses)
    return Envelopes(grid, grid.node[buses], shares, ends_var[..., None] * house)


def _reach(offer: Offer) -> tuple[Reach, Reach]:
    """A home of an earlier release takes no envelope, so all that it may do is firm."""
    firm_w = round(max(-offer.span.lowest_w, 0)), round(max(offer.span.highest_w, 0))
    return offer.reach or (Reach(firm_w=firm_w), Reach(firm_w=firm_w))


def _planned_w(offers: Mapping[str, Offer], step: int) -> Floats:
    return np.array([it.plan_w[step] if step < len(it.plan_w) else it.span.natural_w for it in offers.values()])
