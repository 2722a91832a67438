"""evcc's REST API: its grid meter, PV and battery, and its loadpoints."""

from collections.abc import Mapping
from typing import Literal

from gridpact.battery_model import BatteryMode
from gridpact.devices.driver import DeviceError
from gridpact.devices.earlier_settings import Found
from gridpact.devices.http import Client
from gridpact.devices.json_paths import find, number_at
from gridpact.devices.settings import EvccLoad
from gridpact.devices.switchboard import Value
from gridpact.devices.tables import RELEASE, States, Write
from gridpact.load_model import VOLTS, Car, Heat
from gridpact.units import DAY_S

# evcc hands a battery back to itself this long after the last call.
WATCHDOG_S = 60
# Nearly every battery that evcc can control has these.
USUAL_MODES: list[BatteryMode] = ["hold", "charge"]
# For each part: its values, with their paths in newer and older versions, and their scales.
_VALUES = {
    "meter": {
        "power_w": ("grid.power|gridPower", 1),
        "import_wh": ("grid.energy", 1000),
        "export_wh": ("grid.returnEnergy", 1000),
    },
    "inverter": {
        "pv_w": ("pvPower", 1),
        "battery_w": ("battery.power|batteryPower", 1),
        "charge_percent": ("battery.soc|batterySoc", 1),
    },
    "load": {
        "power_w": ("chargePower", 1),
        "connected": ("connected", 1),
        "connected_s": ("connectedDuration", 1),
        "charged_wh": ("chargedEnergy", 1),
        "room_wh": ("chargeRemainingEnergy", 1),
    },
}
# Newer versions take the older words for this mode, and show it as "smart".
_SMART = "pv", "minpv"
# Some versions give the largest integer for the time of a car that they have not seen arrive.
_LONGEST_STAY_S = 60 * DAY_S
# evcc's own defaults for a loadpoint's currents.
_LEAST_A, _USUAL_A = 6, 16
# A write shows long before this many more have been made.
_MOST_UNSHOWN = 12


class Call(Write):
    """The value goes at the end of the route. An empty one deletes the setting."""

    route: str
    shown_at: str

    @property
    def target(self) -> str:
        return self.route


def battery_states(modes: list[BatteryMode]) -> States:
    calls = {mode: mode for mode in modes if mode != "normal"} | {RELEASE: ""}
    return {
        state: [Call(route="/api/batterymode", shown_at="batteryMode", value=word)] for state, word in calls.items()
    }


def load_states(settings: EvccLoad, load: Car | Heat) -> States:
    """A loadpoint's "off" leaves a heat pump on its thermostat, and cuts anything else off."""
    route = f"/api/loadpoints/{settings.loadpoint}"

    def mode(word: str) -> Call:
        return Call(route=f"{route}/mode", shown_at="mode", value=word)

    current = Call(route=f"{route}/maxcurrent", shown_at="maxCurrent")
    own = mode(settings.own_mode or ("off" if load.kind == "heat-pump" else "now"))
    if load.kind == "car":
        return {"on": [current, mode("now")], "off": [mode("off")], RELEASE: [current, own]}
    return {"on": [mode("now")], RELEASE: [own]} if own.value != "now" else {"off": [mode("off")], RELEASE: [own]}


class Evcc:
    # It acts on a call in its next cycle, which takes 30 s by default.
    lag_s = 120.0

    def __init__(self, url: str, part: Literal["meter", "inverter", "load"]) -> None:
        self._client, self._part = Client(url), part
        self._state: object = None

    async def poll(self) -> Mapping[str, float | None]:
        document = await self._client.get("/api/state")
        # Before version 0.207, every reply was wrapped.
        self._state = self._own_part(next(iter(find(document, "result")), document))
        values = {
            name: None if (number := number_at(self._state, path)) is None else scale * number
            for name, (path, scale) in _VALUES[self._part].items()
        }
        if self._part == "meter":
            return self._of_the_meter(values)
        if self._part == "inverter" and values["pv_w"] is None and values["battery_w"] is None:
            raise DeviceError("evcc has neither PV nor a battery; add them there")
        return values

    def value_for(self, write: Call, power_w: float) -> Value:
        raise DeviceError(f"{write.route} takes no power")

    async def write(self, write: Call, value: Value) -> None:
        if value == "":
            await self._client.call("DELETE", write.route)
        else:
            await self._client.call("POST", f"{write.route}/{value if isinstance(value, str) else f'{value:g}'}")

    async def shows(self, write: Call, value: Value) -> bool | None:
        if value == "" or not (found := find(self._state, write.shown_at)):
            return None
        return found[0] == value or (found[0] == "smart" and value in _SMART)

    def _own_part(self, site: object) -> object:
        return site

    def _of_the_meter(self, values: dict[str, float | None]) -> dict[str, float | None]:
        if values["power_w"] is None or find(self._state, "gridConfigured") == [False]:
            raise DeviceError("evcc has no grid meter, or has not read it yet; its estimate is not fit for a bill")
        # With one register alone, nothing tells whether that nets the phases.
        return values if values["import_wh"] and values["export_wh"] is not None else {"power_w": values["power_w"]}


class Loadpoint(Evcc):
    """The highest current is its owner's setting, which may guard a cable. It is never exceeded, and is put back."""

    def __init__(self, settings: EvccLoad, phases: int, found: Found) -> None:
        super().__init__(settings.url, "load")
        self._number, self._most_phases, self._found = settings.loadpoint, phases, found
        self._shown_a: float | None = None
        self._unshown_a: list[Value] = []  # what has been written

    async def poll(self) -> Mapping[str, float | None]:
        values = await super().poll()
        if values["power_w"] is None:
            raise DeviceError(f"evcc has no loadpoint {self._number}; they count from 1")
        self._mind_the_owner(number_at(self._state, "maxCurrent"))
        # It says 0 where it does not know how much a car lacks.
        is_plausible = 0 <= (values["connected_s"] or 0) < _LONGEST_STAY_S
        return {
            **values,
            "room_wh": values["room_wh"] or None,
            "connected_s": values["connected_s"] if is_plausible else 0,
            "most_w": self._owners_a * VOLTS * self._phases,
        }

    def value_for(self, write: Call, power_w: float) -> Value:
        least_a = number_at(self._state, "minCurrent") or _LEAST_A
        return min(max(round(power_w / VOLTS / self._phases), least_a), self._owners_a) if power_w else self._owners_a

    async def write(self, write: Call, value: Value) -> None:
        if write.shown_at == "maxCurrent":
            self._found.keep(self._owners_a)
            self._unshown_a = [*self._unshown_a[-_MOST_UNSHOWN:], value]
        await super().write(write, value)

    def _own_part(self, site: object) -> object:
        return next(iter(find(site, f"loadpoints.{self._number - 1}")), None)

    @property
    def _owners_a(self) -> float:
        return self._found.value or self._shown_a or _USUAL_A

    @property
    def _phases(self) -> float:
        """One that switches its phases uses them all in the mode "now"."""
        is_switching = number_at(self._state, "phasesConfigured") == 0
        return (None if is_switching else number_at(self._state, "phasesActive")) or self._most_phases

    def _mind_the_owner(self, shown_a: float | None) -> None:
        is_owners = self._shown_a not in (None, shown_a) and shown_a not in self._unshown_a
        if shown_a is not None and shown_a in self._unshown_a:
            del self._unshown_a[: self._unshown_a.index(shown_a) + 1]
        if self._found.value and (is_owners or (shown_a == self._found.value and not self._unshown_a)):
            self._found.keep(None)
        self._shown_a = shown_a
