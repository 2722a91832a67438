"""Forecasts the home's demand and buys it from neighbours."""

from contextlib import ExitStack
from pathlib import Path

from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.node.config import CustomerConfig
from gridpact.node.customer import assemble_customer
from gridpact.node.program import run_program
from gridpact.node.runner import Parts


def assemble(path: Path, stack: ExitStack) -> Parts:
    config = read_toml(path, CustomerConfig)
    if config.home.battery or config.home.inverter_kva or config.inverter:
        raise InputError(f"{path}: home has a battery or an inverter; run it with der-node")
    return assemble_customer(config, path, stack, has_inverter=False)


def main() -> None:
    run_program("load-node", "Run the gridpact node of a home that only consumes.", assemble)
