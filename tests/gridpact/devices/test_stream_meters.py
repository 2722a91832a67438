import asyncio
import json
import random
from datetime import UTC, datetime
from functools import partial

import pytest

from gridpact.devices.driver import DeviceError
from gridpact.devices.meters.counting import Values
from gridpact.devices.meters.dlms import MbusDecoder
from gridpact.devices.meters.p1 import P1Decoder, parse_telegram
from gridpact.devices.meters.sml import SmlDecoder
from gridpact.devices.readings import MeterReading
from gridpact.node.log import Log

from support.hardware import KEY, Terminal, driving, encrypted, first_reading, mbus_frames, signed, sml_frame, telegram
from support.playback import streaming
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


OLD = b"/ISk5\\2MT\r\n\r\n1-0:1.8.1(03100.200*kWh)\r\n1-0:1.8.2(00010.000*kWh)\r\n1-0:2.8.1(00950.100*kWh)\r\n"
OLD += b"1-0:2.8.2(00000.000*kWh)\r\n1-0:1.7.0(0000.00*kW)\r\n1-0:2.7.0(0001.84*kW)\r\n!\r\n"


@pytest.mark.parametrize("before", [b"", OLD], ids=["in the first", "in a later one"])
def test_no_lost_character_gives_a_wrong_value_where_there_is_no_checksum(before):
    for place in range(len(OLD) - 4):
        results = decoded(P1Decoder(), before + OLD[:place] + OLD[place + 1 :] + OLD * 2)
        values = {each for each in results if isinstance(each, Values)}
        assert values == {Values(-1840, 3_110_200, 950_100)} and results[-1] in values, OLD[: place + 1]


def test_a_meter_that_comes_to_write_its_numbers_otherwise_is_believed_in_time():
    results = decoded(P1Decoder(), OLD + OLD.replace(b".00*", b".000*").replace(b".84*", b".841*") * 12)
    assert [each.power_w for each in results if isinstance(each, Values)] == [-1840, -1841, -1841]


@pytest.mark.parametrize(
    ("lines", "values"),
    [
        (["1-0:1.8.0*01(9*kWh)", "1-0:1.8.0*255(12*kWh)", "1-0:16.7.0*255(-000931.25*W)"], Values(-931.25, 12_000)),
        (["1-1:1.8.0(12*kWh)", "1-1:1.7.0(1068*W)", "1-1:2.7.0(1060*W)", "1-0:3.7.0(00.000)"], Values(8, 12_000)),
        (["0-0:42.0.0(5341)", "0-0:96.13.0(/a!b)", "1-0:1.7.0(1*kW)"], Values(1000, serial="5341")),
    ],
)
def test_other_countries_codes_are_read(lines, values):
    assert decoded(P1Decoder(), signed(*lines)) == [values]


def test_an_encrypted_telegram_is_read_after_half_of_another_and_only_with_its_key():
    sealed, key = encrypted(telegram(-300, 9000, 70)), KEY.replace(" ", "")
    assert decoded(P1Decoder(key), sealed[40:] + sealed[:90] + sealed) == [Values(-300, 9000, 70)]
    assert "fails its CRC" in decoded(P1Decoder(key), sealed[:99] + bytes([sealed[99] ^ 1]) + sealed[100:])[0]
    assert "check its key" in decoded(P1Decoder("0" * 32), sealed)[0]
    assert "are encrypted" in decoded(P1Decoder(), sealed * 3)[0]


@pytest.mark.parametrize("first_bytes", [245, 252], ids=["as the standard has it", "with a length that wraps"])
def test_austrias_customer_interface_is_read_from_its_segments(first_bytes):
    frames, key = mbus_frames(-515, 627_660, 12, first_bytes), KEY.replace(" ", "")
    damaged = frames[:99] + bytes([frames[99] ^ 1]) + frames[100:]
    refusal, values = decoded(MbusDecoder(key), frames[30:] + damaged + frames)
    assert "checksum" in refusal and values == Values(-515, 627_660, 12, serial="534147677001bd54")
    assert "check its key" in decoded(MbusDecoder("0" * 32), frames)[0]


async def test_an_encrypted_meter_takes_its_key_as_the_grid_operator_prints_it():
    for driver, data in ("p1", encrypted(telegram(700, 5, 6))), ("dlms", mbus_frames(700, 5, 6)):
        async with (
            streaming(data) as address,
            driving(meter={"driver": driver, "address": address, "key": KEY}) as meter,
        ):
            assert (await first_reading(meter)).active_w == -700


FNN_IMPORT, FNN_EXPORT, EDL_EXPORT = 0x1C0104, 0x1C0904, 0x1A2


def dzg(number):
    return b"\x0a\x01DZG" + number.to_bytes(5)


@pytest.mark.parametrize(
    ("frames", "powers_w"),
    [
        ([[(POWER, 27, 0, 90), (IMPORT, 30, 0, 1, each)] for each in (FNN_EXPORT, FNN_IMPORT)], [-90, 90]),
        ([[(IMPORT, 30, 0, 1, FNN_EXPORT), (POWER, 27, 0, watts)] for watts in (-90, 30)], [-90, 30]),
        ([[(IMPORT, 30, 0, 1, EDL_EXPORT), ((15, 7, 0), 27, 0, 90)]], [-90]),
        ([[((36, 7, 0), 27, 0, 10), ((56, 7, 0), 27, 0, -50), ((76, 7, 0), 27, 0, 5)]], [-35]),
        ([[(POWER, 27, 0, 0x1B1B1B1B1A)]], [0x1B1B1B1B1A]),
    ],
    ids=["no sign", "a sign goes before a status that lags", "older status", "phases", "an escape in a value"],
)
def test_the_power_of_an_sml_meter_gets_its_sign(frames, powers_w):
    data = b"".join(sml_frame(*entries) for entries in frames)
    assert [each.power_w for each in decoded(SmlDecoder(), FRAME[:40] + data)] == powers_w


@pytest.mark.parametrize(
    ("serial", "status", "power_w"),
    [(50_071_463, FNN_IMPORT, 507), (60_000_000, FNN_IMPORT, -148.36), (42_000_000, FNN_EXPORT, -148.36)],
)
def test_a_makers_quirk_holds_only_for_its_serial_numbers(serial, status, power_w):
    frame = sml_frame((IMPORT, 30, 0, 1, status), (POWER, 27, -2, b"\x53\xc6\x0c"), serial=dzg(serial))
    assert decoded(SmlDecoder(), frame)[0].power_w == power_w


def test_a_total_that_a_meter_never_fills_in_gives_way_to_its_tariffs():
    frame = sml_frame(((1, 8, 0), 30, 0, b"\x01"), ((1, 8, 1), 30, 0, 5), (EXPORT, 30, 0, 7), (POWER, 27, 0, 9))
    assert decoded(SmlDecoder(), frame) == [Values(9, 5, 7)]


def test_a_telegram_that_exports_but_gives_its_power_no_direction_is_refused():
    assert "which way" in decoded(P1Decoder(), signed("1-0:2.8.0(000001.000*kWh)", "1-0:15.7.0(01.000*kW)"))[0]


def test_a_tariff_that_cannot_be_read_gives_no_total_and_a_power_with_no_direction_is_refused():
    frame = sml_frame(((1, 8, 1), 30, 0, 5), ((1, 8, 2), 30, 0, b"\x01"), (EXPORT, 30, 0, 7), (POWER, 27, 0, 9))
    assert decoded(SmlDecoder(), frame) == [Values(9, None, 7)]
    assert "which way" in decoded(SmlDecoder(), sml_frame((EXPORT, 30, 0, 7), ((15, 7, 0), 27, 0, 9)))[0]


@pytest.mark.parametrize(
    ("decoder", "data"),
    [
        (SmlDecoder, FRAME),
        (P1Decoder, telegram(-2500, 12_345, 7)),
        (partial(P1Decoder, KEY.replace(" ", "")), encrypted(telegram(-2500, 12_345, 7))),
        (partial(MbusDecoder, KEY.replace(" ", "")), mbus_frames(-2500, 12_345, 7)),
    ],
    ids=["sml", "p1", "encrypted p1", "m-bus"],
)
def test_no_damage_gives_another_value_and_the_stream_recovers(decoder, data):
    chance, (right,) = random.Random(0), decoded(decoder(), data)
    for _ in range(150):
        start = chance.randrange(len(data))
        damaged = data[:start] + chance.randbytes(chance.randrange(3)) + data[start + chance.randrange(4) :]
        values = [each for each in decoded(decoder(), damaged + data * 3, 32) if isinstance(each, Values)]
        assert {each.power_w for each in values} == {right.power_w} and values[-1] == right
