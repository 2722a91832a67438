"""Forecasts the home's demand and buys it from neighbours."""

from contextlib import ExitStack
from pathlib import Path

from gridpact.devices.catalogue import MeterCatalogue
from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.member.assembly import assemble_on_devices, assemble_on_testbed
from gridpact.member.config import CustomerConfig
from gridpact.node.program import run_program
from gridpact.node.runner import Parts


def assemble(path: Path, stack: ExitStack) -> Parts:
    config = read_toml(path, CustomerConfig)
    if config.home.battery or config.home.inverter_kva or config.inverter:
        raise InputError(f"{path}: home has a battery or an inverter; run it with der-node")
    if config.testbed:
        return assemble_on_testbed(config, path, stack, has_inverter=False)
    return assemble_on_devices(config, path, stack, MeterCatalogue(config, path, stack, config.store), inverter=None)


def main() -> None:
    run_program("load-node", "Run the gridpact node of a home that only consumes.", assemble)
