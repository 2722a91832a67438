"""Files that commands are given."""

import random

from gridpact.units import iso

from helpers import NOON, write_site
from support.cards import local_wheels
from support.flexible import CAR, HEAT, site_with
from support.phases import ROOF, row


def add_card(folder):
    """A boot partition in `bootfs`, and `wheels` to carry, so that flashing fetches nothing."""
    (folder / "bootfs").mkdir()
    (folder / "bootfs/cmdline.txt").write_text("console=tty1 rootwait\n")
    (folder / "bootfs/config.txt").write_text("arm_64bit=1\n")
    local_wheels(folder / "wheels")


def add_phased_site(folder):
    """`phased/site.toml`: nine homes on single phases, with twelve hours of loads by chance."""
    (folder := folder / "phased").mkdir()
    chance, columns = random.Random(1), [f"use{number}" for number in range(9)]
    rows = [[iso(NOON + 300 * tick), *(f"{chance.uniform(0, 2):.2f}" for _ in columns)] for tick in range(144)]
    (folder / "use.csv").write_text("\n".join(map(",".join, [["start", *columns], *rows])))
    homes = [
        (ROOF if phase == "a" else {}) | {"profile": "use.csv", "load_kw": {column: 1}, "phase": phase}
        for column, phase in zip(columns, "abc" * 3, strict=True)
    ]
    return write_site(folder, row(*homes, length_m=40))


def add_flexible_site(folder):
    """`flexible/site.toml`: a street that plans, whose home `far` has a battery, a heat pump and a car from 18:00."""
    (folder := folder / "flexible").mkdir()
    data = site_with(CAR | {"arrives": "18:00"}, HEAT | {"use_kw": 1})
    data["customers"][0]["pv_kw"] = 3
    data["customers"][2]["battery"] = {"capacity_kwh": 10, "power_kw": 5}
    return write_site(folder, data)


def add_community(installation, folder):
    """`eeg/site.toml`: the tutorial's community, which has no nodes."""
    export = installation.source / "examples/exports/community.csv"
    options = "--meter", export, "--scheme", "at-eeg", "--timezone", "Europe/Vienna"
    installation.gridpact("init", "eeg", *options, folder=folder)
    return folder / "eeg/site.toml"


def add_network(folder):
    import pandapower
    import pandapower.networks

    pandapower.to_json(pandapower.networks.create_kerber_landnetz_freileitung_1(), folder / "NET.json")
