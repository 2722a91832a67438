"""SunSpec: finding a device's models, and reading and writing their points."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from gridpact.devices.driver import DeviceError
from gridpact.devices.protocols.modbus import MOST_REGISTERS, Bus, Refused, decode, encode, width

# The registers at which a map may begin, the most common first.
_BASES = 40_000, 0, 50_000
_MARKER = [0x5375, 0x6E53]  # "SunS"
_MOST_MODELS = 200  # so that a chain that loops comes to an end
_NOT_IMPLEMENTED = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1}


class Point(NamedTuple):
    """Offsets count from a model's id register."""

    offset: int
    type: str = "uint16"
    factor: int | None = None  # the offset of its power of ten

    def after(self, start: int) -> "Point":
        """This point of a repeating group, in the repeat that begins at `start`."""
        return self._replace(offset=start + self.offset)


def _each(models: range, points: dict[str, Point]) -> dict[int, dict[str, Point]]:
    return dict.fromkeys(models, points)


POINTS: Mapping[int, Mapping[str, Point]] = {
    **_each(range(101, 104), {"W": Point(14, "int16", 15), "Var": Point(20, "int16", 21)}),
    **_each(range(111, 114), {"W": Point(22, "float32"), "Var": Point(28, "float32")}),
    **_each(
        range(201, 205),
        {
            **{f"PhVph{name}": Point(8 + phase, "int16", 15) for phase, name in enumerate("ABC")},
            "W": Point(18, "int16", 22),
            "Var": Point(28, "int16", 32),
            "TotWhExp": Point(38, "uint32", 54),
            "TotWhImp": Point(46, "uint32", 54),
        },
    ),
    **_each(
        range(211, 215),
        {
            **{f"PhVph{name}": Point(12 + 2 * phase, "float32") for phase, name in enumerate("ABC")},
            "W": Point(28, "float32"),
            "Var": Point(44, "float32"),
            "TotWhExp": Point(60, "float32"),
            "TotWhImp": Point(68, "float32"),
        },
    ),
    120: {"WMax": Point(3, "uint16", 4)},
    121: {"WMax": Point(2, "uint16", 22)},
    123: {
        "WMaxLimPct": Point(5, "uint16", 23),
        "WMaxLimPct_RvrtTms": Point(7),
        "WMaxLim_Ena": Point(9),
        "OutPFSet_Ena": Point(14),
        "VArWMaxPct": Point(15, "int16", 25),
        "VArPct_RvrtTms": Point(19),
        "VArPct_Mod": Point(21),
        "VArPct_Ena": Point(22),
    },
    124: {
        "WChaMax": Point(2, "uint16", 18),
        "StorCtl_Mod": Point(5),
        "SoC": Point(8, "uint16", 22),
        "OutWRte": Point(12, "int16", 25),
        "InWRte": Point(13, "int16", 25),
        "InOutWRte_RvrtTms": Point(15),
        "ChaGriSet": Point(17),
    },
    126: {"ModEna": Point(3)},
    701: {"W": Point(10, "int16", 116), "Var": Point(12, "int16", 119)},
    702: {"WMax": Point(2, "uint16", 45)},
    704: {
        "PFWInjEna": Point(2),
        "WMaxLimPctEna": Point(14),
        "WMaxLimPct": Point(15, "uint16", 54),
        "WMaxLimPctEnaRvrt": Point(17),
        "WMaxLimPctRvrtTms": Point(18, "uint32"),
        "WSetEna": Point(22),
        "WSetMod": Point(23),
        "WSet": Point(24, "int32", 55),
        "WSetEnaRvrt": Point(30),
        "WSetRvrtTms": Point(31, "uint32"),
        "VarSetEna": Point(35),
        "VarSetMod": Point(36),
        "VarSet": Point(38, "int32", 57),
        "VarSetEnaRvrt": Point(44),
        "VarSetRvrtTms": Point(45, "uint32"),
    },
    705: {"Ena": Point(2)},
    713: {"SoC": Point(4, "uint16", 8)},
    802: {"SoC": Point(11, "uint16", 56), "W": Point(47, "int16", 63)},
}

# The offsets at which a group repeats: the trackers of model 160, and the DC ports of model 714.
REPEATS = {160: slice(10, None, 20), 714: slice(20, None, 25)}


@dataclass(frozen=True)
class Block:
    """One model's registers, as they were read."""

    model: int
    address: int
    words: list[int]

    def __getitem__(self, name: str) -> float | None:
        return self.value(POINTS[self.model][name])

    def value(self, point: Point) -> float | None:
        """Return None for a point that is not implemented, or that the device cannot measure just now."""
        words = self.words[point.offset : point.offset + width(point.type)]
        if len(words) < width(point.type) or (unit := self._unit(point)) is None:
            return None
        raw = decode(point.type, words)
        return None if raw == _NOT_IMPLEMENTED.get(point.type) or not math.isfinite(raw) else raw * unit

    def text(self, offset: int, length: int) -> str:
        data = b"".join(word.to_bytes(2) for word in self.words[offset : offset + length])
        return data.split(b"\0")[0].decode(errors="replace").strip()

    def can_set(self, name: str) -> bool:
        point = POINTS[self.model][name]
        return point.offset + width(point.type) <= len(self.words) and self._unit(point) is not None

    def holds(self, name: str, value: float) -> bool | None:
        """None where the point cannot be read. A device may round a measure, but no switch."""
        point = POINTS[self.model][name]
        if (shown := self[name]) is None:
            return None
        wanted = decode(point.type, self.encoded(name, value)[1]) * (self._unit(point) or 1)
        return shown == wanted if point.factor is None else math.isclose(shown, wanted, rel_tol=0.02, abs_tol=0.5)

    def encoded(self, name: str, value: float) -> tuple[int, list[int]]:
        """Return where to write a value, and its words, kept within what the point can hold."""
        point = POINTS[self.model][name]
        sentinel = _NOT_IMPLEMENTED[point.type]
        least, most = (sentinel + 1, -sentinel - 1) if sentinel < 0 else (0, sentinel - 1)
        raw = min(max(round(value / (self._unit(point) or 1)), least), most)
        return self.address + point.offset, encode(point.type, raw)

    def _unit(self, point: Point) -> float | None:
        if point.factor is None:
            return 1
        if point.factor >= len(self.words) or abs(power := decode("int16", [self.words[point.factor]])) > 10:
            return None
        return float(10**power)


class Device:
    def __init__(self, bus: Bus, unit: int, models: dict[int, tuple[int, int]]) -> None:
        self._bus, self._unit = bus, unit
        self.models = models  # by id: the address of the id register, and the length after the header

    @classmethod
    async def find(cls, bus: Bus, unit: int) -> "Device":
        address, models = await _base(bus, unit) + len(_MARKER), dict[int, tuple[int, int]]()
        for _ in range(_MOST_MODELS):
            # The chain should end in 0xFFFF, but some end in 0 and some just run off the map.
            try:
                model, length = await bus.read(unit, address, 2)
            except Refused:
                break
            if model in (0, 0xFFFF):
                break
            models.setdefault(model, (address, length))
            address += 2 + length
        return cls(bus, unit, models)

    async def read(self, *candidates: int) -> Block | None:
        """Read the first of these models that the device has."""
        if (model := next((each for each in candidates if each in self.models), None)) is None:
            return None
        (address, length), words = self.models[model], list[int]()
        for end in _ends_of_reads(model, 2 + length):
            words += await self._bus.read(self._unit, address + len(words), end - len(words))
        if words[:2] != [model, length]:
            raise DeviceError("its registers have moved, as after an update; they are looked for again")
        return Block(model, address, words)

    async def write(self, address: int, words: list[int]) -> None:
        await self._bus.write(self._unit, address, words)


def _ends_of_reads(model: int, size: int) -> list[int]:
    """A device may refuse a read that ends within a point, so a long model is cut only where one is known to end."""
    if size <= MOST_REGISTERS:
        return [size]
    if model in REPEATS:
        return [*range(size)[REPEATS[model]], size]
    points = POINTS.get(model, {}).values()
    return [max((max(each.offset + width(each.type), (each.factor or 0) + 1) for each in points), default=size)]


async def _base(bus: Bus, unit: int) -> int:
    for base in _BASES:
        try:
            if await bus.read(unit, base, len(_MARKER)) == _MARKER:
                return base
        except Refused:
            continue
    raise DeviceError(f"unit {unit} has no SunSpec registers; check the unit number, and switch SunSpec on")
