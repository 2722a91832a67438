"""The least that a street's members could pay, with the future known: a linear programme that uses none of gridpact.

It reads a site as `gridpact import simbench --flexible` writes it. It may run a device at any power for any time, and
ignores the grid's limits, so no real plan can beat it.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

HOURS = 0.25
STEPS_A_SLOT = 4


class Programme:
    """Rows and unknowns come in blocks, one of each for every step."""

    def __init__(self):
        self.cost, self.lower, self.upper, self.rows = [], [], [], {}

    def unknowns(self, cost, lower=0.0, upper=np.inf):
        first = len(self.cost)
        for own, values in (self.cost, cost), (self.lower, lower), (self.upper, upper):
            own += np.broadcast_to(values, np.shape(cost)).tolist()
        return np.arange(first, len(self.cost))

    def require(self, kind, terms, right):
        """Each term is a factor, and an unknown for each row."""
        self.rows.setdefault(kind, []).append((terms, right))

    def solve(self):
        matrices = {}
        for kind, blocks in self.rows.items():
            entries, first = [], 0
            for terms, right in blocks:
                rows = first + np.arange(len(right))
                entries += [(np.broadcast_to(factor, rows.shape), rows, columns) for factor, columns in terms]
                first += len(right)
            factors, rows, columns = map(np.concatenate, zip(*entries, strict=True))
            matrices[f"A_{kind}"] = sparse.csr_array((factors, (rows, columns)), shape=(first, len(self.cost)))
            matrices[f"b_{kind}"] = np.concatenate([right for _, right in blocks])
        result = linprog(self.cost, **matrices, bounds=np.column_stack([self.lower, self.upper]))
        assert result.success, result.message
        return result.fun


def least_bill(site, table, retail, feed_in, *, steers):
    """Less the worth of what is left in the stores. `table` holds the quarters of an hour, and prices are for each."""
    programme, zero = Programme(), np.zeros(len(table))
    imports, exports, import_kw, export_kw, constant = [], [], zero, zero, 0.0

    def power_kw(mix):
        return sum((factor * table[column].to_numpy() for column, factor in mix.items()), zero)

    for home in site["customers"]:
        net_kw, draws = power_kw(home.get("load_kw", {})) - power_kw(home.get("pv_kw", {})), []
        if battery := home.get("battery"):
            draws += add_battery(programme, battery, zero, (retail[-1] + feed_in[-1]) / 2)
        for load in home.get("flexible", ()):
            use_kw = power_kw(load["use_kw"])
            add = add_car if load["kind"] == "car" else add_heat
            unsteered_kw, terms = add(programme if steers else None, load, use_kw, table.index, retail[-1])
            net_kw, draws = (net_kw, draws + terms) if steers else (net_kw + unsteered_kw, draws)
            constant += steers * (load["kind"] == "car") * HOURS * unsteered_kw.sum() * retail[-1]

        if draws:
            imports.append(programme.unknowns(HOURS * retail))
            exports.append(programme.unknowns(-HOURS * feed_in))
            programme.require("eq", [(1, imports[-1]), (-1, exports[-1]), *((-sign, x) for sign, x in draws)], net_kw)
        else:
            import_kw, export_kw = import_kw + net_kw.clip(0), export_kw - net_kw.clip(None, 0)

    shared = programme.unknowns(-HOURS * (retail - feed_in - site["market"]["grid_fee"])[::STEPS_A_SLOT])
    for flows, fixed_kw in (imports, import_kw), (exports, export_kw):
        terms = [(-1, each[quarter::STEPS_A_SLOT]) for each in flows for quarter in range(STEPS_A_SLOT)]
        programme.require("ub", [(1, shared), *terms], fixed_kw.reshape(-1, STEPS_A_SLOT).sum(axis=1))
    return programme.solve() + HOURS * (retail @ import_kw - feed_in @ export_kw) + constant


def earlier(unknowns, factor):
    """A term for the step before, of which the first step has none."""
    return np.append(0, np.broadcast_to(factor, len(unknowns))[1:]), np.roll(unknowns, 1)


def at_the_end(zero, value):
    return np.append(zero[1:], value)


def add_battery(programme, battery, zero, worth, efficiency=0.95):
    charge, discharge = (programme.unknowns(zero, upper=battery["power_kw"]) for _ in range(2))
    stored = programme.unknowns(at_the_end(zero, -efficiency * worth), upper=battery["capacity_kwh"])
    flows = [(-HOURS * efficiency, charge), (HOURS / efficiency, discharge)]
    programme.require("eq", [(1, stored), earlier(stored, -1), *flows], zero)
    return [(1, charge), (-1, discharge)]


def add_heat(programme, heat, use_kw, _, worth, loss_per_hour=0.02, memory_hours=48):
    if not programme:
        return use_kw, []
    fading = 1 - np.exp(-HOURS / memory_hours)
    usual_kw = pd.Series([0, *use_kw]).ewm(alpha=fading, adjust=False).mean().to_numpy()[1:]
    zero, band_kwh = 0 * use_kw, heat["shift_hours"] * usual_kw
    power = programme.unknowns(zero, upper=heat["power_kw"])
    ahead, behind = (programme.unknowns(at_the_end(zero, sign * worth), upper=band_kwh) for sign in (-1, 1))
    before = [earlier(ahead, HOURS * loss_per_hour - 1), earlier(behind, 1)]
    programme.require("eq", [(1, ahead), (-1, behind), *before, (-HOURS, power)], -HOURS * use_kw)
    return use_kw, [(1, power)]


def add_car(programme, car, use_kw, times, worth):
    """It comes when its profile begins to charge, and leaves at the next time that it is due."""
    day = (times.tz_localize(None) - pd.Timedelta(car["needs"][0]["by"] + ":00")).normalize()
    so_far_kwh = HOURS * pd.Series(use_kw).groupby(day).cumsum().to_numpy()
    wanted_kwh = HOURS * pd.Series(use_kw).groupby(day).transform("sum").to_numpy()
    most_kw = np.where(so_far_kwh > 0, car["power_kw"], 0)
    could_kwh = HOURS * (pd.Series(most_kw).groupby(day).cumsum().to_numpy() - most_kw)
    unsteered_kw = ((wanted_kwh - could_kwh) / HOURS).clip(0, most_kw)
    if not programme:
        return unsteered_kw, []

    leaves = np.append(day[1:] != day[:-1], False)
    power = programme.unknowns(0 * use_kw - HOURS * worth, upper=most_kw)
    level = programme.unknowns(0 * use_kw, lower=leaves * wanted_kwh * 0.9999, upper=wanted_kwh)
    programme.require("eq", [(1, level), earlier(level, np.roll(leaves, 1) - 1.0), (-HOURS, power)], 0 * use_kw)
    return unsteered_kw, [(1, power)]
