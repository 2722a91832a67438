"""Streets whose single-phase PV and chargers break their limits. Homes, sun and seasons are SimBench's."""

import random
import tomllib
from pathlib import Path

import pandapower
import pandapower.networks
import tomli_w

from gridpact.inputs.grids.pandapower.json_file import import_pandapower
from gridpact.inputs.grids.simbench_site import import_simbench

IEEE = "ieee"
# Britain's band, which is the IEEE feeder's.
MIN_PU, MAX_PU = 0.94, 1.1


def write_street(
    folder: Path, grid: str, week: str, seed: int, *, controller: str = "plan", mixed: bool = False
) -> Path:
    """`grid` is IEEE or a SimBench name. With `mixed`, a third of the homes have three phases, and a device on any."""
    chance = random.Random(seed)
    import_simbench(f"1-LV-{'rural2' if grid == IEEE else grid}--0-sw", folder / "simbench", [week])
    site = tomllib.loads((folder / "simbench/site.toml").read_text())
    households = [each for each in site["customers"] if any(name.startswith("H0") for name in each.get("load_kw", ()))]
    suns = [name for each in site["customers"] for name in each.get("pv_kw", ())]

    if grid == IEEE:
        pandapower.to_json(pandapower.networks.ieee_european_lv_asymmetric(), str(folder / "ieee.json"))
        import_pandapower(folder / "ieee.json", folder / "ieee", zone=site["timezone"], transformer=None)
        site = tomllib.loads((folder / "ieee/site.toml").read_text())
        for customer in site["customers"]:
            like = chance.choice(households)
            customer |= {key: like[key] for key in ("profile", "load_kw", "load_kvar")}
        households = site["customers"]
    else:
        for customer in households:
            customer["phase"] = chance.choice("abc")

    for customer in households:
        _equip(customer, chance, suns, is_mixed=mixed and chance.random() < 1 / 3)
    site["grid"] |= {"min_pu": MIN_PU, "max_pu": MAX_PU}
    site["control"] = {"controller": controller, "curtail": True}
    (folder / "simbench/street.toml").write_text(tomli_w.dumps(site))
    return folder / "simbench/street.toml"


def _equip(customer: dict, chance: random.Random, suns: list[str], *, is_mixed: bool) -> None:
    def own_phase() -> dict:
        return {"phase": chance.choice("abc")} if is_mixed else {}

    if is_mixed:
        customer["phase"] = "abc"
    if "pv_kw" not in customer and chance.random() < 0.7:
        kw = chance.choice([5, 6, 8, 10])
        customer |= {"pv_kw": {chance.choice(suns): 1.5 * kw}, "inverter_kva": 1.5 * kw * 0.7}
        customer |= {"pv_phase": chance.choice("abc")} if is_mixed else {}
        if chance.random() < 0.15:
            customer["battery"] = {"capacity_kwh": 8, "power_kw": 3} | own_phase()
    if chance.random() < 0.6:
        arrives = f"{chance.choice([17, 18, 18, 19]):02}:{chance.choice([0, 15, 30, 45]):02}"
        need = {"kwh": chance.randint(6, 20), "by": f"{chance.choice([6, 7, 8]):02}:00"}
        customer["flexible"] = [{"kind": "car", "power_kw": 7.4, "arrives": arrives, "needs": [need]} | own_phase()]
