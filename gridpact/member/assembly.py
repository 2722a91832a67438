"""Putting together a customer's node, which DERs and loads do alike."""

from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from zlib import crc32

from gridpact.devices.catalogue import MeterCatalogue
from gridpact.devices.interfaces import InverterDriver
from gridpact.devices.meters.base import MeterContext
from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.ledger.store import open_store
from gridpact.market.settlement import Prices
from gridpact.member.config import CustomerConfig
from gridpact.member.doctor_socket import Health, serve_health
from gridpact.member.household import Household
from gridpact.member.loads.switching import Loads
from gridpact.member.machine import Member
from gridpact.member.offers import OwnPrices
from gridpact.member.page.listener import serve_page
from gridpact.node.bench_link import BenchLink, BenchLoad
from gridpact.node.log import Log
from gridpact.node.runner import Observer, Parts, Runner
from gridpact.node.updates.launcher import is_on_trial
from gridpact.node.updates.settings import formers
from gridpact.node.wall_clock import WallClock
from gridpact.planning.forecast import Forecaster
from gridpact.protocol.signing import Identity
from gridpact.protocol.state import MeterCheckpoint, State

# The settings that change with no restart.
_TERMS = "tariff", "changes", "sharing"


def assemble_on_testbed(config: CustomerConfig, path: Path, stack: ExitStack, *, has_inverter: bool) -> Parts:
    """The testbed plays the home's clock and devices."""
    assert config.testbed
    folder, bench = path.parent, BenchLink(config.id, config.testbed.port)
    identity = config.identity(folder)
    store = stack.enter_context(open_store(folder / config.store, identity))

    boot = partial(boot_member, config, identity, bench.foresight if config.testbed.foresight else None)
    inverter = bench.inverter if has_inverter else None
    loads = {each.id: BenchLoad(bench, each.id) for each in config.home.flexible}
    return Parts(
        config,
        folder,
        store,
        boot,
        bench,
        bench.meter,
        inverter,
        loads=loads,
        services=[bench.run],
        observers=_observers(config, folder),
    )


def assemble_on_devices(
    config: CustomerConfig, path: Path, stack: ExitStack, catalogue: MeterCatalogue, inverter: InverterDriver | None
) -> Parts:
    folder, log = path.parent, Log(config.id)
    identity = config.identity(folder)
    store = stack.enter_context(open_store(folder / config.store, identity, is_on_trial=is_on_trial()))

    start_wh = next((each.registers_wh for each in store.state() if isinstance(each, MeterCheckpoint)), (0, 0))
    meter = catalogue.meter(MeterContext(partial(log.warn, "meter"), 1000 * config.home.connection_kw, start_wh))
    if not meter:
        log.warn("meter", f"not trading: {path} names no meter; add one")

    drivers = {each.id: catalogue.load(each, partial(log.warn, f"load {each.id}")) for each in config.home.flexible}
    loads = {name: driver for name, driver in drivers.items() if driver}
    flexible = [loads[each.id].load if each.id in loads else each for each in config.home.flexible]
    config = config.replace(home=config.home.replace(flexible=flexible))

    services = [device.run for device in (meter, inverter, *loads.values()) if device]
    health = partial(Health.of, meter, inverter, loads)

    def adopt(runner: Runner, new: Path) -> bool:
        read = read_toml(new, CustomerConfig)
        own = config.replace(**{key: getattr(read, key) for key in _TERMS})
        runner.reconfigure(own, partial(boot_member, own, identity, None, prices=_own_prices(own, new.parent)))
        return True

    return Parts(
        config,
        folder,
        store,
        partial(boot_member, config, identity, None, prices=_own_prices(config, folder)),
        WallClock(config.timing.tick_seconds),
        meter,
        inverter,
        loads=loads,
        services=services,
        observers=[*_observers(config, folder), partial(serve_health, folder / config.store, health)],
        can_adopt=lambda keys: all(key.partition(" ")[2].partition(".")[0] in _TERMS for key in keys),
        adopt=adopt,
        troubles=lambda: health().troubles(has_inverter=inverter is not None),
        takes_upgrades=lambda runner: isinstance(it := runner.machine, Member) and it.household.choices.takes_upgrades,
        got_through=lambda runner: isinstance(it := runner.machine, Member) and it.trader.got_through(it.context.slot),
        is_expected=lambda runner: isinstance(runner.machine, Member) and runner.machine.is_welcome,
    )


def _own_prices(config: CustomerConfig, folder: Path) -> OwnPrices:
    """The PCC changes over after the homes, so for a while a home also takes the prices of its former tariff."""
    earlier = []
    for path, until in formers(folder).items():
        with suppress(InputError):
            earlier.append((read_toml(path, CustomerConfig), until))

    def own_prices(slot: int, announced: Prices) -> Prices:
        is_former = any(slot < until and each.own_prices(slot, announced) == announced for each, until in earlier)
        return announced if is_former else config.own_prices(slot, announced)

    return own_prices


def _observers(config: CustomerConfig, folder: Path) -> list[Observer]:
    """A testbed may have thousands of homes, so there only those that are given a page serve one."""
    observers: list[Observer] = [partial(serve_page, config, folder)] if config.page or not config.testbed else []
    if config.home_assistant:
        from gridpact.member.page.home_assistant_entities import announce

        observers.append(partial(announce, config, folder))
    return observers


def boot_member(
    config: CustomerConfig,
    identity: Identity,
    forecaster: Forecaster | None,
    stored: list[State],
    prices: OwnPrices | None = None,
) -> Member:
    turn = crc32(identity.name.encode()) / 2**32
    flexible, tick_s = config.home.flexible, config.timing.tick_seconds
    loads = Loads(flexible, config.timezone, tick_s, turn) if flexible else None
    household = Household(config.home, may_curtail=config.curtail, forecaster=forecaster, loads=loads)
    return Member(
        identity,
        config.timing,
        stored,
        pcc_key=config.pcc_key,
        household=household,
        own_prices=prices or config.own_prices,
        shares=config.sharing,
        later_timings=[(each.since, each.timing) for each in config.changes],
    )
