"""Files that commands are given."""

from helpers import write_site
from support.cards import local_wheels
from support.flexible import evening_site
from support.phases import ROOF, row, write_use


def add_card(folder):
    """A boot partition in `bootfs`, and `wheels` to carry, so that flashing fetches nothing."""
    (folder / "bootfs").mkdir()
    (folder / "bootfs/cmdline.txt").write_text("console=tty1 rootwait\n")
    (folder / "bootfs/config.txt").write_text("arm_64bit=1\n")
    local_wheels(folder / "wheels")


def add_phased_site(folder):
    """`phased/site.toml`: nine homes on single phases, with twelve hours of loads by chance."""
    (folder := folder / "phased").mkdir()
    write_use(folder)
    homes = [
        (ROOF if phase == "a" else {}) | {"profile": "use.csv", "load_kw": {f"use{number}": 1}, "phase": phase}
        for number, phase in enumerate("abc" * 3)
    ]
    return write_site(folder, row(*homes, length_m=40))


def add_flexible_site(folder):
    """`flexible/site.toml`: a street that plans, whose home `far` has a battery, a heat pump and a car from 18:00."""
    (folder := folder / "flexible").mkdir()
    return write_site(folder, evening_site())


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
