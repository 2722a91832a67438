"""Home Assistant's REST API: any sensor as a reading, and any number, select or switch as a control."""

import math
from collections.abc import Mapping, Sequence

from gridpact.devices.driver import DeviceError, Refused
from gridpact.devices.protocols.http import Client
from gridpact.devices.protocols.json_paths import find, number_at, total_of
from gridpact.devices.settings import HomeAssistantServer
from gridpact.devices.switchboard import Value
from gridpact.devices.tables import Entity, EntityWrite
from gridpact.load_model import VOLTS

# For the end of each value's name: the units that fit it, and their size.
_UNITS: dict[str, dict[str, float]] = {
    "w": {"mW": 1e-3, "W": 1, "kW": 1e3, "MW": 1e6},
    "wh": {"Wh": 1, "kWh": 1e3, "MWh": 1e6},
    "percent": {"%": 1},
}
_UNIT = "attributes.unit_of_measurement"
_NO_STATE = "unavailable", "unknown"


class HomeAssistantApi:
    # Many integrations poll their device every 30 or 60 s.
    lag_s = 120.0

    def __init__(
        self,
        settings: HomeAssistantServer,
        sensors: Mapping[str, Sequence[Entity]],
        ratings_w: Mapping[str, float],
        phases: int = 0,
    ) -> None:
        """`ratings_w` has each control, with what 100 % of it is. Only a load, on so many `phases`, takes amperes."""
        self._client = Client(settings.url, settings.token)
        self._sensors = {name: entities for name, entities in sensors.items() if entities}
        self._entities = sorted({each.entity for entities in sensors.values() for each in entities} | {*ratings_w})
        self._ratings_w, self._phases = ratings_w, phases
        self._states: dict[str, object] = {}

    async def poll(self) -> Mapping[str, float | None]:
        for entity in self._entities:
            try:
                self._states[entity] = await self._client.get(f"/api/states/{entity}")
            except Refused as error:
                raise DeviceError(f"{entity} does not exist" if "status 404" in str(error) else str(error)) from None
        return {
            name: total_of([each.scale * self._number(name, each.entity) for each in entities])
            for name, entities in self._sensors.items()
        }

    def value_for(self, write: EntityWrite, power_w: float) -> Value:
        state = self._states.get(write.entity)
        units = _UNITS["w"] | {"A": VOLTS * self._phases, "%": self._ratings_w[write.entity] / 100}
        value = write.scale * power_w / self._size(write.entity, {unit: size for unit, size in units.items() if size})
        if step := number_at(state, "attributes.step"):
            value = round(round(value / step) * step, 6)
        lowest, highest = (number_at(state, f"attributes.{end}") for end in ("min", "max"))
        return min(max(value, -math.inf if lowest is None else lowest), math.inf if highest is None else highest)

    async def write(self, write: EntityWrite, value: Value) -> None:
        # It answers a call to such an entity as if it had been carried out.
        if self._state(write.entity) == "unavailable":
            raise Refused(f"{write.entity} is unavailable; check its integration")
        services = {"number": ("set_value", "value"), "select": ("select_option", "option")}
        service, key = services.get(write.kind, (f"turn_{value}", ""))
        route = f"/api/services/{write.entity.partition('.')[0]}/{service}"
        try:
            await self._client.call("POST", route, {"entity_id": write.entity} | ({key: value} if key else {}))
        except Refused:
            raise Refused(f"{write.entity} refuses {value}; check its options and its range") from None

    async def shows(self, write: EntityWrite, value: Value) -> bool | None:
        if (state := self._state(write.entity)) in _NO_STATE:
            return None
        if isinstance(value, str):
            return state == value
        return (shown := number_at(state, "")) is not None and math.isclose(shown, value, rel_tol=0.01, abs_tol=1e-3)

    def _state(self, entity: str) -> str:
        return str(next(iter(find(self._states.get(entity), "state")), "unknown"))

    def _number(self, name: str, entity: str) -> float:
        state = self._state(entity)
        if state in _NO_STATE:
            raise DeviceError(f"{entity} is {state}; check its integration")
        if name == "connected":
            if state not in ("on", "off"):
                raise DeviceError(f"{entity} is neither on nor off; name a binary sensor")
            return 1 if state == "on" else 0
        if (number := number_at(state, "")) is None:
            raise DeviceError(f"{entity} holds no number")
        return number * self._size(entity, _UNITS[name.rpartition("_")[2]])

    def _size(self, entity: str, units: Mapping[str, float]) -> float:
        unit = str(next(iter(find(self._states.get(entity), _UNIT)), ""))
        if unit not in units:
            raise DeviceError(f'{entity} has the unit "{unit[:10]}"; it needs {" or ".join(units)}')
        return units[unit]
