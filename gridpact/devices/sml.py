"""SML, as German meters send it through their optical port."""

from smllib import SmlStreamReader
from smllib.errors import CrcError

from gridpact.devices.counting import Values
from gridpact.devices.driver import DeviceError

# The codes of units in DLMS.
_WATT = 27
_WATT_HOUR = 30
# Where newer and older meters give their own number.
_SERIALS = "96.1.0", "0.0.9"


class SmlDecoder:
    def __init__(self) -> None:
        self._reader = SmlStreamReader()

    def add(self, data: bytes) -> None:
        self._reader.add(data)

    def next_values(self) -> Values | None:
        try:
            if not (frame := self._reader.get_frame()):
                return None
            entries = frame.get_obis()
            serial = next((str(each.value) for each in entries if each.obis.obis_short in _SERIALS), "")
            numbers = {
                entry.obis.obis_short: value
                for entry in entries
                if entry.unit in (_WATT, _WATT_HOUR) and isinstance(value := entry.get_value(), int | float)
            }
        except CrcError:
            raise DeviceError("a frame fails its CRC; if many do, move the reading head") from None
        except Exception as error:  # smllib raises whatever an odd frame runs into
            raise DeviceError(f"a frame cannot be read ({type(error).__name__})") from None

        power_w = numbers.get("16.7.0")
        if power_w is None and "1.7.0" in numbers:
            power_w = numbers["1.7.0"] - numbers.get("2.7.0", 0)
        if power_w is None:
            raise DeviceError("the meter sends no power; enter its PIN and switch its full data set on")
        return Values(power_w, numbers.get("1.8.0"), numbers.get("2.8.0"), serial=serial)
