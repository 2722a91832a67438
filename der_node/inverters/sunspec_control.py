"""What to write to SunSpec models 123, 124 and 704 to follow an order, or to let go."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from gridpact.devices.protocols.sunspec import Block
from gridpact.devices.readings import Ability

# Those that are written, and the two with a grid operator's curve of reactive power.
MODELS = 123, 124, 704, 126, 705
_CURVES = (123, "OutPFSet_Ena"), (704, "PFWInjEna"), (126, "ModEna"), (705, "Ena")

_BOTH_RATES = 3  # StorCtl_Mod: limit charging and discharging
_PERCENT_OF_WMAX = 1  # VArPct_Mod
_WATTS = 1  # WSetMod
_VARS = 4  # VarSetMod


class Group(NamedTuple):
    """By point, in the order of writing. To take hold, timers come first and the switch last: nothing acts half set."""

    block: Block
    points: dict[str, float]
    is_release: bool = False


class Setpoint(NamedTuple):
    block: Block
    value: str
    switch: str
    timer: str

    @property
    def is_on(self) -> bool:
        return self.block[self.switch] == 1


@dataclass(frozen=True)
class Controls:
    blocks: Mapping[int, Block]
    rating_w: float
    revert_s: int
    has_battery: bool
    may_curtail: bool
    # What somebody else, such as the grid operator, has set.
    ceiling_percent: float = 100
    is_reactive_taken: bool = False

    @property
    def storage(self) -> Block | None:
        block = self.blocks.get(124)
        return block if block and block["WChaMax"] and block.can_set("OutWRte") else None

    @property
    def has_curve(self) -> bool:
        return any(model in self.blocks and self.blocks[model][name] == 1 for model, name in _CURVES)

    @property
    def lacks(self) -> set[Ability]:
        abilities: list[Ability] = ["battery", "limit", "reactive"]
        lacks = {each for each in abilities if not self.setpoint(each)}
        # With no timer, reactive power that a crash has left on could not be told from the grid operator's.
        if self.is_reactive_taken or not self.has_timer("reactive"):
            lacks.add("reactive")
        if self.has_battery and self.storage and self.storage["ChaGriSet"] == 0:
            lacks.add("grid-charging")
        return lacks

    def has_timer(self, ability: Ability) -> bool:
        setpoint = None if ability == "limit" and self.ceiling_percent < 100 else self.setpoint(ability)
        return setpoint is not None and setpoint.block[setpoint.timer] is not None

    def setpoint(self, ability: Ability) -> Setpoint | None:
        """Most are optional, even where their model is there."""
        basic = self.blocks.get(123) if self.rating_w else None
        if ability == "battery" and self.has_battery:
            storage = self.storage and Setpoint(self.storage, "OutWRte", "StorCtl_Mod", "InOutWRte_RvrtTms")
            return storage or self._modern("WSet")
        if ability == "limit" and self.may_curtail and self.rating_w:
            is_there = basic and basic.can_set("WMaxLimPct")
            limit = Setpoint(basic, "WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms") if basic and is_there else None
            return self._modern("WMaxLimPct") or limit
        if ability == "reactive":
            is_there = basic and basic["VArWMaxPct"] is not None
            reactive = Setpoint(basic, "VArWMaxPct", "VArPct_Ena", "VArPct_RvrtTms") if basic and is_there else None
            return self._modern("VarSet") or reactive
        return None

    def group(self, ability: Ability, power: float | None) -> Group | None:
        """With no power it lets go. Points that the device lacks are passed over, as revert timers often must be."""
        if ability in self.lacks or not (setpoint := self.setpoint(ability)):
            return None
        block = setpoint.block
        points = self._release(setpoint) if power is None else self._hold(setpoint, power)
        there = {
            name: value
            for name, value in points.items()
            if block.can_set(name) and not ("Rvrt" in name and block[name] is None)
        }
        return Group(block, there, is_release=power is None)

    def _modern(self, name: str) -> Setpoint | None:
        block = self.blocks.get(704)
        if not block or block[name] is None or block[f"{name}Ena"] is None:
            return None
        return Setpoint(block, name, f"{name}Ena", f"{name}RvrtTms")

    def _hold(self, setpoint: Setpoint, power: float) -> dict[str, float]:
        block, name, switch, timer = setpoint
        points: dict[str, float] = {f"{name}EnaRvrt": 0} if block.model == 704 else {}
        points[timer] = self.revert_s
        # This node's timer would lift the grid operator's limit too, and the operator's own is to run on.
        if name == "WMaxLimPct" and self.ceiling_percent < 100:
            points = {timer: 0} if block[timer] == self.revert_s else {}

        match name:
            case "OutWRte":
                return points | self._rates(block, power) | {switch: _BOTH_RATES}
            case "WMaxLimPct":
                points[name] = min(max(100 * power / self.rating_w, 0), self.ceiling_percent)
            case "VArWMaxPct":
                points |= {"VArPct_Mod": _PERCENT_OF_WMAX, name: 100 * power / self.rating_w}
            case _:
                points |= {f"{name}Mod": _WATTS if name == "WSet" else _VARS, name: power}
        return points | {switch: 1}

    def _release(self, setpoint: Setpoint) -> dict[str, float]:
        block, name, switch, _ = setpoint
        if name == "OutWRte":
            return {switch: 0, "OutWRte": 100, "InWRte": 100}
        if name == "WMaxLimPct" and self.ceiling_percent < 100:
            return {name: self.ceiling_percent, switch: 1}
        # Some inverters heed the percentage whatever the switch says, so letting go sets both.
        return {name: 100, switch: 0} if name == "WMaxLimPct" and block.model == 123 else {switch: 0}

    @staticmethod
    def _rates(storage: Block, power_w: float) -> dict[str, float]:
        """The two rates bound the power from both sides, and a negative one forces the opposite direction."""
        percent = min(max(100 * power_w / (storage["WChaMax"] or 1), -100), 100)
        rates = {"InWRte": -percent, "OutWRte": percent}
        # The rate that widens the range goes first, since a device refuses a range that is empty.
        return dict(reversed(rates.items())) if percent > (storage["OutWRte"] or 0) else rates
