import asyncio
import json
import time

import pytest

from gridpact.errors import InputError
from gridpact.inputs.hints import PriceFile
from gridpact.inputs.prices import read_prices
from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Abandoned, Committed
from gridpact.site import PCC
from gridpact.units import iso

from helpers import street
from support.wall_clock import QUICK, broker_for, nodes_of, until

ENTSOE_SPRING = """"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"
"30.03.2025 00:00 - 30.03.2025 01:00","100.00","EUR"
"30.03.2025 01:00 - 30.03.2025 02:00","-20.50","EUR"
"30.03.2025 02:00 - 30.03.2025 03:00","",""
"30.03.2025 03:00 - 30.03.2025 04:00","40.50","EUR"
"30.03.2025 04:00 - 30.03.2025 05:00","-",""
"""
ENTSOE_AUTUMN = """"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Period (CET/CEST)"
"26/10/2025 01:00:00 - 26/10/2025 02:00:00 (CEST)","BZN|AT","Sequence 1","100",""
"26/10/2025 01:00:00 - 26/10/2025 02:00:00 (CEST)","BZN|AT","Sequence 2","7",""
"26/10/2025 02:00:00 (CEST) - 26/10/2025 02:00:00 (CET)","BZN|AT","Sequence 1","-20.5",""
"26/10/2025 02:00:00 (CEST) - 26/10/2025 02:00:00 (CET)","BZN|AT","Sequence 2","8",""
"26/10/2025 02:00:00 (CET) - 26/10/2025 03:00:00","BZN|AT","Sequence 1","40.5",""
"26/10/2025 02:00:00 (CET) - 26/10/2025 03:00:00","BZN|AT","Sequence 2","9",""
"""
AGILE = """Period from,Period to,Agile Import price (p/kWh),Agile Export price (p/kWh)
13/06/2025 00:00,13/06/2025 00:30,10,5
13/06/2025 00:30,13/06/2025 01:00,-2.05,0
13/06/2025 01:00,13/06/2025 01:30,4.05,1
"""
AWATTAR = json.dumps(
    {
        "object": "list",
        "data": [
            {"start_timestamp": start, "end_timestamp": start + 3_600_000, "marketprice": price, "unit": "Eur/MWh"}
            for start, price in zip(range(1_749_769_200_000, 2**41, 3_600_000), (100, -20.5, 40.5), strict=False)
        ],
    }
)


@pytest.mark.parametrize(
    ("text", "first_start", "minutes"),
    [
        (ENTSOE_SPRING, "2025-03-29T23:00:00Z", 60),
        (ENTSOE_AUTUMN, "2025-10-25T23:00:00Z", 60),
        (AGILE, "2025-06-12T23:00:00Z", 30),
        (AWATTAR, "2025-06-12T23:00:00Z", 60),
    ],
    ids=["ENTSO-E in spring", "ENTSO-E in autumn", "Agile", "aWATTar"],
)
def test_price_files(run, tmp_path, text, first_start, minutes):
    (path := tmp_path / "prices").write_text(text)
    arguments = "import", "tariff", path, "--timezone", "Europe/London", "--json"
    result = run(*arguments).json
    assert (result["intervals"], result["missing_intervals"], result["interval_minutes"]) == (3, 0, minutes)
    assert (result["first_start"], result["mean_price"], result["min_price"]) == (first_start, 0.04, -0.0205)

    assert run(*arguments, "--markup", 0.16, "--vat", 19, "--out", tmp_path / "out.csv").json["mean_price"] == 0.238
    assert run("import", "tariff", tmp_path / "out.csv", "--timezone", "UTC", "--json").json["mean_price"] == 0.238


def test_prices_with_no_unit_ask_for_it(run, refused, tmp_path):
    (path := tmp_path / "agile.csv").write_text(
        "2025-06-13T00:00:00Z,01:00,A,East,21\n2025-06-13T00:30:00Z,01:30,A,East,19"
    )
    assert "--unit" in refused("import", "tariff", path, "--timezone", "UTC")
    assert run("import", "tariff", path, "--timezone", "UTC", "--unit", "p/kWh", "--json").json["mean_price"] == 0.2


def test_a_hint_for_the_unit_cannot_turn_kroner_into_euros(tmp_path):
    (tmp_path / "spot.csv").write_text("HourUTC,SpotPriceDKK\n2025-06-01T00:00,745.5\n2025-06-01T01:00,700.5\n")

    def read(**hints):
        return read_prices(tmp_path, PriceFile(file="spot.csv", **hints), "UTC")

    with pytest.raises(InputError, match="--unit DKK/kWh, DKK/MWh, ct/kWh"):
        read()
    for unit in "DKK/MWh", "EUR/MWh":
        assert read(unit=unit).is_foreign_to("EUR") and not read(unit=unit).is_foreign_to("DKK")


@pytest.mark.parametrize(
    ("column", "currency"),
    [("spot_price_dkk", "DKK"), ("Price (£/MWh)", "GBP"), ("Price €/MWh (from DKK)", "EUR"), ("Price", "EUR")],
)
def test_a_columns_own_unit_names_the_currency_before_its_other_words_and_a_hint(tmp_path, column, currency):
    (tmp_path / "spot.csv").write_text(f"start,{column}\n2025-06-01T00:00Z,90\n2025-06-01T01:00Z,80\n")
    assert read_prices(tmp_path, PriceFile(file="spot.csv", unit="EUR/MWh"), "UTC").currency == currency


def test_a_running_pcc_waits_for_prices_and_picks_up_a_new_file(tmp_path):
    def prices(first):
        return "start,end,EUR/MWh\n" + "".join(f"{iso(at)},{iso(at + 3600)},300\n" for at in (first, first + 3600))

    async def scenario():
        (tmp_path / "prices.csv").write_text(prices(1_700_000_000))
        data = street(timing=QUICK, tariffs={"spot": {"retail_price": {"file": "prices.csv"}}})
        async with broker_for(tmp_path, data) as (fleet, _, _), nodes_of(fleet):

            def recorded(kind):
                with open_ledger(fleet.bundle(PCC)) as ledger:
                    return list(ledger.entries(kind))

            await until(lambda: any("no price for this slot" in each.reason for each in recorded(Abandoned)))
            assert recorded(Committed) == []
            next(fleet.bundle(PCC).glob("prices/*")).write_text(prices(int(time.time()) - 60))
            await until(lambda: any(each.contracts for each in recorded(Committed)))

    asyncio.run(scenario())
