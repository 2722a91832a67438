"""Offers what the home can spare, buys when it is short, and steers its inverter."""

from contextlib import ExitStack
from pathlib import Path

from gridpact.files import read_toml
from gridpact.node.config import CustomerConfig
from gridpact.node.customer import assemble_customer
from gridpact.node.program import run_program
from gridpact.node.runner import Parts


def assemble(path: Path, stack: ExitStack) -> Parts:
    return assemble_customer(read_toml(path, CustomerConfig), path, stack, has_inverter=True)


def main() -> None:
    run_program("der-node", "Run the gridpact node of a home with solar or a battery.", assemble)
