"""One MQTT message."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Packet:
    topic: str
    payload: bytes
    retain: bool = False  # only ever on a home's own broker
