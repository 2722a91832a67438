"""What to write to SunSpec models 123, 124 and 704 to follow a command, or to let go."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from gridpact.devices.readings import Command
from gridpact.devices.sunspec import Block

# By point, in the order of writing. Timers come first and the switch last, so nothing acts half set.
Settings = dict[str, float]

_BOTH_RATES = 3  # StorCtl_Mod: limit charging and discharging
_PERCENT_OF_WMAX = 1  # VArPct_Mod
_WATTS = 1  # WSetMod
_VARS = 4  # VarSetMod


@dataclass(frozen=True)
class Controls:
    blocks: Mapping[int, Block]
    rating_w: float
    revert_s: int
    has_battery: bool
    may_curtail: bool

    def writes(self, command: Command | None, pv_w: float) -> list[list[tuple[int, list[int]]]]:
        """One group for each control. Points that the device lacks are passed over, as revert timers often must be."""
        return [
            [
                block.encoded(name, value)
                for name, value in settings.items()
                if block.can_set(name) and not ("Rvrt" in name and block[name] is None)
            ]
            for block, settings in self._settings(command, pv_w)
        ]

    @property
    def are_usable(self) -> bool:
        return any(self.writes(None, 0))

    def _settings(self, command: Command | None, pv_w: float) -> Iterator[tuple[Block, Settings]]:
        basic, storage, modern = (self.blocks.get(model) for model in (123, 124, 704))
        battery_w = command.battery_w if command and self.has_battery else None
        var = command.reactive_var if command and command.reactive_var else None
        limit = None
        if command and command.pv_limit_w is not None:
            limit = min(max(100 * (command.pv_limit_w + (battery_w or 0)) / self.rating_w, 0), 100)
            pv_w = min(pv_w, command.pv_limit_w)

        if storage and self.has_battery and (most_w := storage["WChaMax"]):
            yield storage, self._storage(None if battery_w is None else min(max(100 * battery_w / most_w, -100), 100))
        elif modern and self.has_battery and modern["WSetEna"] is not None:
            yield modern, self._modern("WSet", None if battery_w is None else pv_w + battery_w, WSetMod=_WATTS)

        # The limit may be the grid operator's, so it is touched only on a site that curtails.
        if self.may_curtail and modern and modern["WMaxLimPctEna"] is not None:
            yield modern, self._modern("WMaxLimPct", limit)
        elif self.may_curtail and basic and basic.can_set("WMaxLimPct"):
            # Some inverters heed the percentage whatever the switch says, so letting go sets both.
            timer = {} if limit is None else {"WMaxLimPct_RvrtTms": self.revert_s}
            yield basic, {**timer, "WMaxLimPct": 100 if limit is None else limit, "WMaxLim_Ena": limit is not None}

        if modern and modern["VarSetEna"] is not None:
            yield modern, self._modern("VarSet", var, VarSetMod=_VARS)
        elif basic and basic["VArWMaxPct"] is not None:
            percent = 100 * (var or 0) / self.rating_w
            on = {"VArPct_RvrtTms": self.revert_s, "VArPct_Mod": _PERCENT_OF_WMAX, "VArWMaxPct": percent}
            yield basic, {**(on if var else {}), "VArPct_Ena": bool(var)}

    def _storage(self, percent: float | None) -> Settings:
        """The two rates bound the power from both sides, and a negative one forces the opposite direction."""
        if percent is None:
            return {"StorCtl_Mod": 0, "OutWRte": 100, "InWRte": 100}
        # The rate that widens the range goes first, since a device refuses a range that is empty.
        rates = {"InWRte": -percent, "OutWRte": percent}
        if percent > (self.blocks[124]["OutWRte"] or 0):
            rates = dict(reversed(rates.items()))
        return {"InOutWRte_RvrtTms": self.revert_s, **rates, "StorCtl_Mod": _BOTH_RATES}

    def _modern(self, name: str, value: float | None, **mode: int) -> Settings:
        if value is None:
            return {f"{name}Ena": 0}
        return {f"{name}EnaRvrt": 0, f"{name}RvrtTms": self.revert_s, **mode, name: value, f"{name}Ena": 1}
