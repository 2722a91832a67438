"""Putting together a customer's node, which DERs and loads do alike."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

from gridpact.devices.bench import BenchLink
from gridpact.errors import InputError
from gridpact.home.forecast import Forecaster
from gridpact.home.household import Household
from gridpact.node.config import CustomerConfig
from gridpact.node.program import clock_for
from gridpact.node.runner import Parts
from gridpact.node.store import open_store
from gridpact.protocol.member import Member
from gridpact.protocol.records import State
from gridpact.protocol.signing import Identity


def assemble_customer(config: CustomerConfig, path: Path, stack: ExitStack, *, has_inverter: bool) -> Parts:
    folder, clock = path.parent, clock_for(config, config.timing)
    if not isinstance(clock, BenchLink) or not config.testbed:
        raise InputError(f"{path}: testbed is missing; a node reads its meter from the testbed")
    identity = config.identity(folder)
    forecaster = clock if config.testbed.foresight else None

    boot = partial(boot_member, config, identity, forecaster)
    store = stack.enter_context(open_store(folder / config.store, identity))
    inverter = clock.inverter if has_inverter else None
    return Parts(config, folder, store, boot, clock, clock.meter, inverter, services=[clock.run])


def boot_member(
    config: CustomerConfig, identity: Identity, forecaster: Forecaster | None, stored: list[State]
) -> Member:
    household = Household(config.home, may_curtail=config.curtail, forecaster=forecaster)
    return Member(
        identity, config.timing, stored, pcc_key=config.pcc_key, household=household, own_prices=config.own_prices
    )
