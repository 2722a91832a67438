"""Putting together a customer's node, which DERs and loads do alike."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

from gridpact.devices.bench import BenchLink
from gridpact.devices.catalogue import Catalogue
from gridpact.devices.meter import Surroundings
from gridpact.home.forecast import Forecaster
from gridpact.home.household import Household
from gridpact.node.config import CustomerConfig
from gridpact.node.health import serve_health
from gridpact.node.home_assistant import announce
from gridpact.node.log import Log
from gridpact.node.program import clock_for
from gridpact.node.runner import Parts
from gridpact.node.store import open_store
from gridpact.protocol.member import Member
from gridpact.protocol.records import Mark, State
from gridpact.protocol.signing import Identity


def assemble_customer(config: CustomerConfig, path: Path, stack: ExitStack, *, has_inverter: bool) -> Parts:
    folder, clock = path.parent, clock_for(config, config.timing)
    identity = config.identity(folder)
    store = stack.enter_context(open_store(folder / config.store, identity))

    if isinstance(clock, BenchLink):
        forecaster = clock.foresight if config.testbed and config.testbed.foresight else None
        boot = partial(boot_member, config, identity, forecaster)
        inverter = clock.inverter if has_inverter else None
        return Parts(config, folder, store, boot, clock, clock.meter, inverter, services=[clock.run])

    # A home that cannot steer its battery must not offer what is in it.
    may_steer = config.home.controllable and config.inverter is not None and config.inverter.control
    config = config.replace(home=config.home.replace(controllable=may_steer))

    log, catalogue = Log(config.id), Catalogue(config, path, stack)
    start_wh = next((record.registers_wh for record in store.state() if isinstance(record, Mark)), (0, 0))
    meter = catalogue.meter(Surroundings(partial(log.warn, "meter"), 1000 * config.home.connection_kw, start_wh))
    driver = catalogue.inverter(config.home, partial(log.warn, "inverter"), may_curtail=config.curtail)
    if not meter:
        log.warn("meter", f"not trading: {path} names no meter; add one")

    services = [device.run for device in (meter, driver) if device]
    services.append(partial(serve_health, folder / config.store, meter, driver))
    observers = [partial(announce, config, folder)] if config.home_assistant else []
    boot = partial(boot_member, config, identity, None)
    return Parts(config, folder, store, boot, clock, meter, driver, services=services, observers=observers)


def boot_member(
    config: CustomerConfig, identity: Identity, forecaster: Forecaster | None, stored: list[State]
) -> Member:
    household = Household(config.home, may_curtail=config.curtail, forecaster=forecaster)
    return Member(
        identity, config.timing, stored, pcc_key=config.pcc_key, household=household, own_prices=config.own_prices
    )
