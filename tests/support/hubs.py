"""A made-up home, and stand-ins for the servers that show it: evcc, Home Assistant, and any fixed replies."""

import time
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from aiohttp import web

from testbed.processes import free_port

TOKEN = "eyJhbGciOi.a-long-lived.token"


@dataclass
class Premises:
    """The battery serves the house unless it is told a mode or a power. `deaf` devices take orders and ignore them."""

    house_w: float = 2000
    pv_w: float = 0
    percent: float = 50
    mode: str = "normal"
    told_w: float | None = None
    is_plugged_in: bool = True
    is_car_full: bool = False
    amperes: float = 0
    heat_w: float = 0
    has_battery: bool = True
    is_deaf: bool = False
    calls: list = field(default_factory=list)

    @property
    def car_w(self):
        amperes = 16 if self.is_deaf and self.amperes is not None else self.amperes or 0
        return 690 * amperes if self.is_plugged_in and not self.is_car_full else 0

    @property
    def use_w(self):
        return self.house_w + self.car_w + self.heat_w - self.pv_w

    @property
    def battery_w(self):
        own_w = min(max(self.use_w, -5000), 5000) if self.has_battery else 0
        if self.is_deaf or self.told_w is not None:
            return own_w if self.is_deaf else self.told_w
        return {"normal": own_w, "hold": min(own_w, 0), "holdcharge": max(own_w, 0), "charge": -5000}[self.mode]

    @property
    def grid_w(self):
        return self.use_w - self.battery_w


@asynccontextmanager
async def serving(answer):
    """Yields its URL."""
    runner, port = web.ServerRunner(web.Server(answer), shutdown_timeout=0.1), free_port()
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    try:
        yield f"http://127.0.0.1:{port}"
    finally:
        await runner.cleanup()


def replying(replies):
    async def answer(request):
        reply = replies.get(request.path) or replies.get("")
        if reply is None:
            raise web.HTTPNotFound
        return web.Response(text=reply) if isinstance(reply, str) else web.json_response(reply)

    return serving(answer)


class Evcc:
    """With one loadpoint, which is a charger on three phases, or else a heat pump that it can boost."""

    def __init__(self, premises, *, is_old=False, has_heat_pump=False):
        self.premises, self._is_old, self._has_heat_pump = premises, is_old, has_heat_pump
        self.loadpoint, self.called_at = {"mode": "pv", "minCurrent": 6, "maxCurrent": 16, "phasesActive": 3}, 0
        self.changes, self.is_refusing = {}, False

    def state(self):
        home = self.premises
        if time.monotonic() > self.called_at + 60:
            home.mode = "normal"
        is_on = self.loadpoint["mode"] == "now"
        home.heat_w = (3000 if is_on else 900) if self._has_heat_pump else 0
        home.amperes = None if self._has_heat_pump else self.loadpoint["maxCurrent"] * is_on

        loadpoint = {"chargePower": home.car_w + home.heat_w, "connected": home.is_plugged_in, "chargedEnergy": 1500}
        loadpoint |= {"connectedDuration": 600, "chargeRemainingEnergy": 0, "title": "Garage"} | self.loadpoint
        state = {"gridConfigured": True, "pvPower": home.pv_w, "batteryMode": home.mode, "loadpoints": [loadpoint]}
        if self._is_old:
            old = {"gridPower": home.grid_w, "batteryPower": home.battery_w, "batterySoc": home.percent}
            return {"result": state | old | {"battery": [{"power": home.battery_w}]} | self.changes}
        new = {"grid": {"power": home.grid_w}, "battery": {"power": home.battery_w, "soc": home.percent}}
        return state | new | self.changes

    async def __call__(self, request):
        if request.method != "GET":
            self.premises.calls.append(f"{request.method} {request.path}")
            if self.is_refusing:
                raise web.HTTPBadRequest
        match request.method, request.path.split("/")[2:]:
            case "GET", ["state"]:
                return web.json_response(self.state())
            case "POST", ["batterymode", mode]:
                self.premises.mode, self.called_at = mode, time.monotonic()
            case "DELETE", ["batterymode"]:
                self.premises.mode = "normal"
            case "POST", ["loadpoints", "1", "mode", mode]:
                self.loadpoint["mode"] = mode
            case "POST", ["loadpoints", "1", "maxcurrent", amperes] if float(amperes) >= 6:
                self.loadpoint["maxCurrent"] = float(amperes)
            case _:
                raise web.HTTPBadRequest
        return web.json_response(0)


def home_assistant_settings(url, **more):
    """Those of a meter, a battery and a charger, for the entities of `HomeAssistant`."""
    server = {"driver": "home-assistant", "url": url, "token": TOKEN, "poll_seconds": 0.05} | more

    def force(option):
        return [{"entity": "input_number.battery_power"}, {"entity": "input_select.battery_mode", "value": option}]

    def switch(is_on):
        return {"entity": "input_boolean.charger", "value": is_on}

    battery = {"pv_w": "sensor.pv", "battery_w": {"entity": "sensor.battery", "scale": -1}}
    battery |= {"charge_percent": "sensor.soc", "charge": force("Charge"), "discharge": force("Discharge")}
    battery |= {"release": [{"entity": "input_select.battery_mode", "value": "Self-use"}]}
    charger = {"power_w": "sensor.charger", "connected": "binary_sensor.plug", "off": [switch(False)]}
    charger |= {"on": [{"entity": "input_number.current"}, switch(True)]}
    charger |= {"release": [{"entity": "input_number.current", "value": 16}, switch(True)]}
    return {
        "meter": server | {"power_w": "sensor.grid"},
        "inverter": server | battery | {"control": True},
        "car": server | charger | {"control": True},
    }


class HomeAssistant:
    """`make home-assistant` holds the drivers to the real one, with the same entities."""

    def __init__(self, premises):
        self.premises, self.changes = premises, {}
        self.set = {"battery_power": 0, "battery_mode": "Self-use", "current": 16, "charger": "off"}

    def states(self):
        home, set_ = self.premises, self.set
        home.amperes = set_["current"] * (set_["charger"] == "on")
        sign = {"Charge": -1, "Discharge": 1}.get(set_["battery_mode"])
        home.told_w = sign and sign * 1000 * set_["battery_power"]
        return {
            "sensor.grid": (home.grid_w / 1000, {"unit_of_measurement": "kW"}),
            "sensor.pv": (home.pv_w, {"unit_of_measurement": "W"}),
            "sensor.battery": (-home.battery_w, {"unit_of_measurement": "W"}),
            "sensor.soc": (home.percent, {"unit_of_measurement": "%"}),
            "sensor.charger": (home.car_w, {"unit_of_measurement": "W"}),
            "binary_sensor.plug": ("on" if home.is_plugged_in else "off", {}),
            "input_number.battery_power": (
                set_["battery_power"],
                {"unit_of_measurement": "kW", "min": 0, "max": 5, "step": 0.1},
            ),
            "input_number.current": (set_["current"], {"unit_of_measurement": "A", "min": 6, "max": 16, "step": 1}),
            "input_select.battery_mode": (set_["battery_mode"], {}),
            "input_boolean.charger": (set_["charger"], {}),
        } | self.changes

    async def __call__(self, request):
        if request.headers.get("Authorization") != f"Bearer {TOKEN}":
            raise web.HTTPUnauthorized(text=f"Wrong: {request.headers.get('Authorization')}")
        *route, last = request.path.split("/")
        if route[-1] == "states":
            if last not in self.states():
                raise web.HTTPNotFound
            state, attributes = self.states()[last]
            return web.json_response({"entity_id": last, "state": str(state), "attributes": attributes})

        call = await request.json()
        value = call.get("value", call.get("option", last.removeprefix("turn_")))
        if "option" in call and value not in ("Self-use", "Charge", "Discharge"):
            raise web.HTTPBadRequest
        if self.states()[call["entity_id"]][0] == "unavailable":
            return web.json_response([])
        self.set[name := call["entity_id"].partition(".")[2]] = value
        self.premises.calls.append(f"{name} {value}")
        return web.json_response([])
