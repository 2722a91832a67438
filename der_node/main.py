"""Offers what the home can spare, buys when it is short, and steers its inverter."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

from der_node.catalogue import Catalogue
from gridpact.files import read_toml
from gridpact.member.assembly import assemble_on_devices, assemble_on_testbed
from gridpact.member.config import CustomerConfig
from gridpact.node.log import Log
from gridpact.node.program import run_program
from gridpact.node.runner import Parts


def assemble(path: Path, stack: ExitStack) -> Parts:
    config = read_toml(path, CustomerConfig)
    if config.testbed:
        return assemble_on_testbed(config, path, stack, has_inverter=True)

    # A home that cannot steer its battery must not offer what is in it.
    may_steer = config.home.controllable and config.inverter is not None and config.inverter.control
    config = config.replace(home=config.home.replace(controllable=may_steer))
    if config.inverter:
        config = config.replace(inverter=config.inverter.replace(control=may_steer))

    catalogue, warn = Catalogue(config, path, stack, config.store), partial(Log(config.id).warn, "inverter")
    inverter = catalogue.inverter(config.home, warn, may_curtail=config.curtail)
    if inverter:
        config = config.replace(home=config.home.replace(battery=inverter.battery))
    return assemble_on_devices(config, path, stack, catalogue, inverter)


def main() -> None:
    run_program("der-node", "Run the gridpact node of a home with solar or a battery.", assemble)
