"""The names that a release had and that have moved since. Each still imports, with a `DeprecationWarning`."""

import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from operator import attrgetter
from types import ModuleType

# A key is a module that is gone, or "module:name". Its value is the new module, or "module:name" if renamed too.
MOVED = {
    "broker.authority": "deploy.certificates.authority",
    "deploy.configs": "deploy.bundles.node_configs",
    "deploy.credentials": "deploy.certificates.credentials",
    "deploy.flash": "deploy.cards.flash",
    "deploy.fleet": "deploy.bundles.fleet",
    "deploy.hooks": "deploy.cards.install_hooks",
    "deploy.partitions": "deploy.cards.partitions",
    "deploy.rollout": "deploy.bundles.provisioning",
    "deploy.rollout:Rollout": "deploy.bundles.provisioning:Provisioned",
    "deploy.rollout:roll_out": "deploy.bundles.provisioning:provision_fleet",
    "deploy.software": "deploy.bundles.software",
    "gridpact.address": "gridpact.mqtt.address",
    "gridpact.devices.bench": "gridpact.node.bench_link",
    "gridpact.devices.catalogue:Catalogue": "der_node.catalogue",
    "gridpact.devices.catalogue:InverterDriver": "gridpact.devices.interfaces",
    "gridpact.devices.counting": "gridpact.devices.meters.counting",
    "gridpact.devices.meter": "gridpact.devices.meters.base",
    "gridpact.devices.meter:Surroundings": "gridpact.devices.meters.base:MeterContext",
    "gridpact.devices.modbus": "gridpact.devices.protocols.modbus",
    "gridpact.devices.modbus:TableMeter": "gridpact.devices.meters.modbus",
    "gridpact.devices.on_mqtt": "gridpact.devices.protocols.mqtt",
    "gridpact.devices.on_mqtt:MqttInverterDriver": "der_node.inverters.on_mqtt",
    "gridpact.devices.on_mqtt:MqttMeterDriver": "gridpact.devices.meters.on_mqtt",
    "gridpact.devices.p1": "gridpact.devices.meters.p1",
    "gridpact.devices.sml": "gridpact.devices.meters.sml",
    "gridpact.devices.steering": "der_node.inverters.steering",
    "gridpact.devices.stream": "gridpact.devices.meters.stream",
    "gridpact.devices.sunspec": "gridpact.devices.protocols.sunspec",
    "gridpact.devices.sunspec_control": "der_node.inverters.sunspec_control",
    "gridpact.devices.sunspec_inverter": "der_node.inverters.sunspec",
    "gridpact.devices.sunspec_meter": "gridpact.devices.meters.sunspec",
    "gridpact.devices.wall_clock": "gridpact.node.wall_clock",
    "gridpact.grid.tree": "gridpact.grid.radial_grid",
    "gridpact.home": "gridpact.member",
    "gridpact.home.battery": "gridpact.battery_model",
    "gridpact.home.forecast": "gridpact.planning.forecast",
    "gridpact.home.household": "gridpact.member.household",
    "gridpact.home.household:Home": "gridpact.equipment",
    "gridpact.home.household:Prospect": "gridpact.member.household:SlotForecast",
    "gridpact.home.sample": "gridpact.devices.readings",
    "gridpact.home.sample:Sample": "gridpact.member.sample",
    "gridpact.home.span": "gridpact.grid.span",
    "gridpact.inputs.channels": "gridpact.inputs.tables.channels",
    "gridpact.inputs.green_button": "gridpact.inputs.formats.green_button",
    "gridpact.inputs.intervals": "gridpact.inputs.times.intervals",
    "gridpact.inputs.nem12": "gridpact.inputs.formats.nem12",
    "gridpact.inputs.numbers": "gridpact.inputs.tables.numbers",
    "gridpact.inputs.sheet": "gridpact.inputs.formats.csv_and_xlsx",
    "gridpact.inputs.source:Parsed": "gridpact.inputs.sheets",
    "gridpact.inputs.source:parse_sheets": "gridpact.inputs.sheets",
    "gridpact.inputs.source:sheets_of": "gridpact.inputs.sheets",
    "gridpact.inputs.stamps": "gridpact.inputs.times.timestamps",
    "gridpact.inputs.table": "gridpact.inputs.tables.table",
    "gridpact.inputs.timeline": "gridpact.inputs.times.time_columns",
    "gridpact.inputs.words": "gridpact.inputs.tables.words",
    "gridpact.inputs.zones": "gridpact.inputs.times.zones",
    "gridpact.ledger:APPLICATION_ID": "gridpact.ledger.sqlite_layout",
    "gridpact.ledger:FAR_FUTURE": "gridpact.ledger.reader",
    "gridpact.ledger:Ledger": "gridpact.ledger.reader",
    "gridpact.ledger:MIGRATIONS": "gridpact.ledger.sqlite_layout",
    "gridpact.ledger:Row": "gridpact.ledger.reader",
    "gridpact.ledger:chain_hash": "gridpact.ledger.hash_chain",
    "gridpact.ledger:damaged": "gridpact.ledger.sqlite_layout",
    "gridpact.ledger:head_text": "gridpact.ledger.hash_chain",
    "gridpact.ledger:link_text": "gridpact.ledger.hash_chain",
    "gridpact.ledger:open_ledger": "gridpact.ledger.reader",
    "gridpact.ledger:schema_version": "gridpact.ledger.sqlite_layout",
    "gridpact.market.anderson": "gridpact.market.admm.anderson",
    "gridpact.market.clusters": "gridpact.market.admm.clusters",
    "gridpact.market.consensus": "gridpact.market.admm.consensus",
    "gridpact.market.local": "gridpact.market.admm.local",
    "gridpact.market.parties": "gridpact.market.admm.parties",
    "gridpact.node.config:CustomerConfig": "gridpact.member.config",
    "gridpact.node.config:OwnTariff": "gridpact.member.config",
    "gridpact.node.customer": "gridpact.member.assembly",
    "gridpact.node.health": "gridpact.member.doctor_socket",
    "gridpact.node.home_assistant": "gridpact.member.page.home_assistant_entities",
    "gridpact.node.mqtt": "gridpact.mqtt.reconnecting",
    "gridpact.node.mqtt:ignore_lost_connections": "asyncio:BaseEventLoop.default_exception_handler",
    "gridpact.node.mqtt:tls_context": "gridpact.mqtt.tls",
    "gridpact.node.store": "gridpact.ledger.store",
    "gridpact.protocol.accounts": "pcc_node.accounts.meter_readings",
    "gridpact.protocol.accounts:Accounts": "pcc_node.accounts.accounts",
    "gridpact.protocol.conversation": "pcc_node.cycle.deadlines",
    "gridpact.protocol.conversation:Answers": "gridpact.protocol.requests",
    "gridpact.protocol.conversation:Ask": "gridpact.protocol.requests",
    "gridpact.protocol.conversation:Compute": "gridpact.protocol.requests",
    "gridpact.protocol.conversation:Conversation": "pcc_node.cycle.deadlines:RequestRounds",
    "gridpact.protocol.conversation:Script": "gridpact.protocol.requests",
    "gridpact.protocol.coordinator": "pcc_node.coordinator",
    "gridpact.protocol.courier": "pcc_node.accounts.outbox",
    "gridpact.protocol.courier:Courier": "pcc_node.accounts.outbox:Outbox",
    "gridpact.protocol.cycle": "pcc_node.cycle.steps",
    "gridpact.protocol.cycle:by_party": "gridpact.market.contracts",
    "gridpact.protocol.cycle:check_offer": "gridpact.protocol.checks",
    "gridpact.protocol.dispatcher": "pcc_node.dispatch.dispatcher",
    "gridpact.protocol.follower": "gridpact.member.setpoints",
    "gridpact.protocol.follower:Follower": "gridpact.member.setpoints:SetpointTracker",
    "gridpact.protocol.member": "gridpact.member.machine",
    "gridpact.protocol.metering": "gridpact.member.metering",
    "gridpact.protocol.metering:most_metered_wh": "gridpact.protocol.checks",
    "gridpact.protocol.pcc": "pcc_node.machine",
    "gridpact.protocol.planning": "gridpact.planning.target",
    "gridpact.protocol.planning:Plan": "gridpact.planning.target:Target",
    "gridpact.protocol.planning:plan_slot": "gridpact.planning.target:slot_target",
    "gridpact.protocol.records:ConfigurationState": "gridpact.protocol.state",
    "gridpact.protocol.records:CycleState": "gridpact.protocol.state",
    "gridpact.protocol.records:InboxState": "gridpact.protocol.state",
    "gridpact.protocol.records:Mark": "gridpact.protocol.state:MeterCheckpoint",
    "gridpact.protocol.records:MetersState": "gridpact.protocol.state",
    "gridpact.protocol.records:PastDay": "gridpact.protocol.state",
    "gridpact.protocol.records:SequenceState": "gridpact.protocol.state",
    "gridpact.protocol.records:SlotState": "gridpact.protocol.state",
    "gridpact.protocol.records:SoleState": "gridpact.protocol.state",
    "gridpact.protocol.records:Stance": "gridpact.protocol.state:TradeState",
    "gridpact.protocol.records:State": "gridpact.protocol.state",
    "gridpact.protocol.records:Undelivered": "gridpact.protocol.state",
    "gridpact.protocol.records:Unreported": "gridpact.protocol.state",
    "gridpact.protocol.records:Unsettled": "gridpact.protocol.state",
    "gridpact.protocol.roll_call": "pcc_node.dispatch.collector",
    "gridpact.protocol.roll_call:RollCall": "pcc_node.dispatch.collector:ReadingCollector",
    "gridpact.protocol.setup": "pcc_node.setup",
    "gridpact.protocol.trader": "gridpact.member.trader",
    "gridpact.protocol.trading": "gridpact.member.offers",
    "gridpact.protocol.trading:as_party": "gridpact.protocol.party",
    "gridpact.protocol.trading:objection": "gridpact.protocol.checks",
    "gridpact.protocol.trading:take_step": "gridpact.protocol.party",
    "gridpact.site:Neighbours": "gridpact.site_tables",
    "gridpact.site:Network": "gridpact.site_tables:NetworkSettings",
    "gridpact.site:Power": "gridpact.schema",
    "gridpact.site:Profile": "gridpact.customer",
    "gridpact.statements": "gridpact.ledger.statement_lines",
    "pcc_node.dashboard.live:Metrics": "pcc_node.dashboard.metrics",
    "testbed.chaos": "testbed.faults.real_processes",
    "testbed.chaos:Blow": "testbed.faults.real_processes:PlannedFault",
    "testbed.chaos:Victim": "testbed.faults.real_processes:FaultTarget",
    "testbed.chaos:random_blows": "testbed.faults.real_processes:random_faults",
    "testbed.demand": "gridpact.inputs.profiles",
    "testbed.demand:Demand": "gridpact.inputs.profiles:Profiles",
    "testbed.figures": "testbed.plots",
    "testbed.network:Network": "testbed.network:SimulatedNetwork",
    "testbed.promises": "testbed.faults.promises",
    "testbed.results": "testbed.run_folder",
    "testbed.results:Calm": "testbed.run_folder:FaultFreeTotals",
    "testbed.schedules": "testbed.faults.simulated_nodes",
    "testbed.wires": "testbed.faults.relays",
    "testbed.wires:Wire": "testbed.faults.relays:Relay",
    "testbed.world:Twins": "testbed.baselines:SideBySide",
}
_MODULES = {old.partition(":")[0] for old in MOVED}


def keep_old_names() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in _MODULES:
            return None
        if name in MOVED:
            is_package = any(old.startswith(f"{name}.") for old in MOVED)
            return ModuleSpec(name, _GoneModule(name, __file__), is_package=is_package)

        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _RemainingModule(name, spec.origin)
        return spec


class _GoneModule(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        _warn(self.name, MOVED[self.name])
        vars(module)["__getattr__"] = partial(_look_up, self.name)


class _RemainingModule(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_look_up, self.name)


def _look_up(module: str, name: str) -> object:
    """Find a name that a module no longer holds itself."""
    if new := MOVED.get(f"{module}:{name}"):
        new_module, _, new_name = new.partition(":")
        _warn(f"{module}.{name}", f"{new_module}.{new_name or name}")
        return attrgetter(new_name or name)(import_module(new_module))

    if module in MOVED and name == "__all__":
        stayed = [each for each in vars(import_module(MOVED[module])) if not each.startswith("_")]
        return stayed + [old.partition(":")[2] for old in MOVED if old.startswith(f"{module}:")]
    if module in MOVED and not name.startswith("__") and f"{module}.{name}" not in MOVED:
        return getattr(import_module(MOVED[module]), name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _warn(old: str, new: str) -> None:
    warnings.warn(f"{old} has moved to {new}", DeprecationWarning, stacklevel=3)
