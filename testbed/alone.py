"""What each home would pay with no neighbours: its own node, told its prices and nothing else, beside the real one."""

from collections.abc import Mapping

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gridpact.devices.readings import Command
from gridpact.member.machine import Member
from gridpact.planning.forecast import Forecaster
from gridpact.planning.price_outlook import outlooks
from gridpact.protocol.machine import Now, Tick
from gridpact.protocol.messages import Open
from gridpact.protocol.wire import LocalMessage
from gridpact.site import PCC
from testbed.lockstep import simulated_home
from testbed.scenario import Scenario


class HomesAlone:
    def __init__(self, scenario: Scenario, forecasters: Mapping[str, Forecaster]) -> None:
        site, key = scenario.site, Ed25519PrivateKey.generate()
        self._scenario = scenario
        self.nodes: dict[str, Member] = {
            name: simulated_home(site, name, key, forecasters.get(name)) for name in sorted(site.planners)
        }
        self.commands: dict[str, Command | None] = {}

    def tick(self, time: float, ticks: Mapping[str, Tick]) -> None:
        site, files, now = self._scenario.site, self._scenario.price_files, Now(time, time)
        for name, node in self.nodes.items():
            self.commands[name] = node.handle(ticks[name], now).commands[-1]

        coming = site.timing.slot_of(time) + site.timing.slot_s
        if time + site.timing.lead_s == coming:
            prices = {name: own for name, own in site.prices(coming, files).items() if name in self.nodes}
            for name, outlook in outlooks(site, files, coming, time, prices).items():
                opening = Open(slot=coming, prices=prices[name], outlook=outlook)
                self.nodes[name].handle(LocalMessage(PCC, name, opening, b""), now)
