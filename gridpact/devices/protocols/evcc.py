"""evcc's REST API: reading its state, and calling it."""

from collections.abc import Mapping
from typing import Literal

from gridpact.battery_model import BatteryMode
from gridpact.devices.driver import DeviceError
from gridpact.devices.protocols.http import Client
from gridpact.devices.protocols.json_paths import find, number_at
from gridpact.devices.switchboard import Value
from gridpact.devices.tables import RELEASE, States, Write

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
