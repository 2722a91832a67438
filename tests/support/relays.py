"""The settings of a heat pump with the two relays of SG-Ready."""


def _relays(*words):
    return [{"topic": f"{name}/set", "value": word} for name, word in map(str.split, words)]


SG_READY = {
    "driver": "mqtt",
    "control": True,
    "off": _relays("boost OFF", "dim ON"),
    "on": _relays("dim OFF", "boost ON"),
    "release": _relays("dim OFF", "boost OFF"),
}
