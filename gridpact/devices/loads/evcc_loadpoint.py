"""A charger or a heater that evcc controls: its modes, its current and its phases."""

from collections.abc import Mapping

from gridpact.devices.driver import DeviceError
from gridpact.devices.earlier_settings import Found
from gridpact.devices.protocols.evcc import Call, Evcc
from gridpact.devices.protocols.json_paths import find, number_at
from gridpact.devices.settings import EvccLoad
from gridpact.devices.switchboard import Value
from gridpact.devices.tables import RELEASE, States
from gridpact.load_model import VOLTS, Car, Heat
from gridpact.units import DAY_S

# Some versions give the largest integer for the time of a car that they have not seen arrive.
_LONGEST_STAY_S = 60 * DAY_S
# evcc's own defaults for a loadpoint's currents.
_LEAST_A, _USUAL_A = 6, 16
# A write shows long before this many more have been made.
_MOST_UNSHOWN = 12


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
