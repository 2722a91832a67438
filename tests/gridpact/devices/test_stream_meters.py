import asyncio
import json
from datetime import UTC, datetime

import pytest

from gridpact.devices.counting import Values
from gridpact.devices.driver import DeviceError
from gridpact.devices.p1 import P1Decoder, parse_telegram
from gridpact.devices.readings import MeterReading
from gridpact.devices.sml import SmlDecoder
from gridpact.node.log import Log

from support.hardware import Terminal, driving, signed, sml_frame, telegram
from support.wall_clock import until

POWER, IMPORT, EXPORT = (16, 7, 0), (1, 8, 0), (2, 8, 0)
FRAME = sml_frame((IMPORT, 30, -1, 123_456), (EXPORT, 30, -1, 70), (POWER, 27, 0, -2500))


def decoded(decoder, data, chunk=7):
    results = []
    for start in range(0, len(data), chunk):
        decoder.add(data[start : start + chunk])
        try:
            results += filter(None, [decoder.next_values()])
        except DeviceError as error:
            results.append(str(error))
    return results


@pytest.mark.parametrize(
    ("data", "values"),
    [
        (telegram(-1200, 5000, 70), Values(-1200, 5000, 70)),
        (telegram(0, 0, 0), Values(0, 0, 0)),
        (
            signed("1-0:1.8.0(30*Wh)", "1-0:1.8.1(20*Wh)", "1-0:1.8.2(10*Wh)", "1-0:1.7.0(286*W)", "1-0:3.7.0(5*var)"),
            Values(286, 30, None, 5),
        ),
        (
            signed("0-0:96.13.0(a/b)", "1-0:21.7.0(9.0*kW)", "1-0:1.6.0(632525252525W)(3*kW)", "1-0:1.7.0(1.0*kW)"),
            Values(1000),
        ),
        (b"/ISk5\\2MT\r\n\r\n1-0:1.8.1(1.5*kWh)\r\n1-0:1.7.0(0001.01*kW)\r\n(00001.001)\r\n!\r\n", Values(1010, 1500)),
    ],
    ids=["exporting", "true zeros", "Wh beside tariff registers", "odd lines", "version 2.2"],
)
def test_a_telegram_is_read_after_noise_and_after_half_of_another(data, values):
    assert decoded(P1Decoder(), b"\xff\x00!" + telegram()[:90] + data) == [values]


def test_a_meter_gives_its_own_serial_number_and_not_that_of_the_gas():
    lines = "0-1:96.1.1(4731)", "0-0:96.1.1(4530303434)", "1-0:1.7.0(1.0*kW)"
    assert decoded(P1Decoder(), signed(*lines)) == [Values(1000, serial="4530303434")]
    frame = sml_frame(((96, 1, 0), 255, 0, 77), (POWER, 27, 0, 5))
    assert decoded(SmlDecoder(), frame) == [Values(5, serial="77")]


def test_stamps_tell_summer_from_winter_in_the_repeated_hour():
    stamps = [parse_telegram(telegram(stamp=f"261025023000{season}").decode()).stamp for season in "SW"]
    assert stamps == [datetime(2026, 10, 25, hour, 30, tzinfo=UTC) for hour in (0, 1)]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (telegram().replace(b"00.500", b"90.500"), "fails its CRC"),
        (telegram()[:-6] + b"\r\n", "lost its CRC"),
        (signed("0-1:24.2.1(260215200523W)(240.860*GJ)"), "no electric power"),
        (signed("1-0:1.7.0(1*m3)"), "cannot be read"),
        (signed("1-0:1.7.0(1.2.3*kW)"), "cannot be read"),
    ],
)
def test_a_bad_telegram_is_refused_and_the_next_one_is_read(data, cause):
    refusal, values = decoded(P1Decoder(), data + telegram())
    assert cause in refusal and values.power_w == 500


def test_sml_frames_are_scaled_and_checked():
    damaged, locked = FRAME.replace(b"\x62\x1b", b"\x62\x1c"), sml_frame((IMPORT, 30, 3, 12))
    values, bad_crc, no_power = decoded(SmlDecoder(), FRAME[9:] + FRAME + damaged + locked)
    assert values == Values(-2500, 12_345.6, 7) and "CRC" in bad_crc and "PIN" in no_power


@pytest.mark.parametrize("stamp", ["270115130000W", "000101000000W", "000000000000X"])
async def test_a_serial_meter_goes_stale_when_unplugged_and_comes_back_whatever_its_clock_says(tmp_path, stamp):
    port = Terminal(tmp_path / "tty")
    async with driving(meter={"driver": "p1", "address": str(port.path), "stale_seconds": 0.5}) as meter:
        await until(lambda: port.send(telegram(700, stamp=stamp)) or meter.read())
        assert meter.read() == MeterReading(1_000_000, 0, -700)

        port.unplug()
        await until(lambda: meter.read() is None and "cannot be opened" in meter.trouble)
        port.plug_in()
        await until(lambda: port.send(telegram(0, 1_000_001, stamp=stamp)) or meter.read())
        assert meter.read() == MeterReading(1_000_001, 0, 0)
    port.unplug()


async def test_a_tcp_adapter_that_falls_silent_is_dialled_again():
    lines = []

    def serve(_, writer):
        lines.append(writer)
        writer.write(FRAME)

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    address = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    async with driving(meter={"driver": "sml", "address": address, "stale_seconds": 0.5}) as meter:
        await until(lambda: len(lines) > 1 and meter.read())
        assert meter.read().active_w == 2500 and "nothing readable" in meter.warnings[0]
    for each in *lines, server:
        each.close()


def test_a_crc_error_each_second_is_one_line_of_log_a_minute(capsys, monkeypatch):
    log = Log("home")
    for second, refusal in enumerate(decoded(P1Decoder(), telegram().replace(b"00.500", b"00.501") * 121)):
        monkeypatch.setattr("time.monotonic", lambda second=second: second)
        log.warn("meter", refusal)
    assert [json.loads(line).get("held_back") for line in capsys.readouterr().err.splitlines()] == [None, 59, 59]
