"""Prices from a URL, served on loopback in the formats of three services."""

import asyncio
import time
from datetime import UTC, datetime

import pytest
from aiohttp import web

from gridpact.inputs import downloads
from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Committed, Configured
from gridpact.site import PCC
from gridpact.units import iso

from helpers import HOUR, street, write_site
from support.hubs import serving
from support.wall_clock import QUICK, broker_for, nodes_of, until

JUNE = 1_780_272_000  # its first midnight in 2026


def entsoe(query):
    start, end = (
        datetime.strptime(query[key], "%Y%m%d%H%M").replace(tzinfo=UTC) for key in ("periodStart", "periodEnd")
    )
    points = "".join(
        f"<Point><position>{n + 1}</position><price.amount>{100 + n}</price.amount></Point>"
        for n in range(int((end - start).total_seconds()) // HOUR)
    )
    return web.Response(
        text='<?xml version="1.0"?><Publication_MarketDocument><TimeSeries><currency_Unit.name>EUR</currency_Unit.name>'
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><Period><timeInterval>"
        f"<start>{start:%Y-%m-%dT%H:%MZ}</start><end>{end:%Y-%m-%dT%H:%MZ}</end></timeInterval>"
        f"<resolution>PT60M</resolution>{points}</Period></TimeSeries></Publication_MarketDocument>"
    )


def awattar(query):
    times = range(int(query["start"]), int(query["end"]), 1000 * HOUR)
    rows = [
        {"start_timestamp": at, "end_timestamp": at + 1000 * HOUR, "marketprice": 100 + n, "unit": "Eur/MWh"}
        for n, at in enumerate(times)
    ]
    return web.json_response({"object": "list", "data": rows})


def energy_charts(query):
    times = [*range(int(query["start"]), int(query["end"]), HOUR)]
    prices = [100 + n for n in range(len(times))]
    return web.json_response({"unix_seconds": times, "price": prices, "unit": "EUR / MWh", "deprecated": False})


SERVICES = {
    entsoe: "periodStart={start:%Y%m%d%H%M}&periodEnd={end:%Y%m%d%H%M}",
    awattar: "start={start:ms}&end={end:ms}",
    energy_charts: "start={start:s}&end={end:s}",
}


def priced_by(folder, url, service=awattar, **more):
    (folder / "token").write_text("hush\n")
    rate = {"file": "prices", "url": f"{url}/?{SERVICES[service]}&securityToken={{token}}", "token_file": "token"}
    return street(tariffs={"spot": {"retail_price": rate}}, **more)


@pytest.mark.parametrize("service", SERVICES)
async def test_each_format_is_fetched_for_its_period(run, refused, tmp_path, service):
    async def answer(request):
        return service(request.query) if request.query["securityToken"] == "hush" else web.Response(status=401)

    async with serving(answer) as url:
        site = write_site(tmp_path, priced_by(tmp_path, url, service))
        assert "run gridpact fetch" in refused("check", site)
        await asyncio.to_thread(run, "fetch", site, "--from", "2026-06-01", "--until", "2026-06-02")
    read = run("import", "tariff", tmp_path / "prices", "--timezone", "UTC", "--json").json
    assert (read["first_start"], read["intervals"], read["mean_price"]) == (iso(JUNE), 24, pytest.approx(0.1115))


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (lambda _: web.Response(status=503), "status 503"),
        (lambda _: web.Response(status=302, headers={"Location": "/"}), "status 302"),
        (lambda _: web.Response(text="<html>Please log in</html>"), "its reply"),
        (lambda _: web.Response(body=b" " * (downloads.MOST_BYTES + 1)), "longer than 8 MB"),
        (lambda _: awattar({"start": 1000 * (JUNE - 99 * HOUR), "end": 1000 * JUNE}), "outside the time"),
        (lambda query: web.Response(text=awattar(query).text.replace("Eur", "DKK")), "in DKK"),
        (None, "no whole answer"),
    ],
)
async def test_a_bad_reply_keeps_the_last_good_prices_and_shows_no_token(refused, tmp_path, monkeypatch, reply, cause):
    async def answer(request):
        return reply(request.query) if reply else await asyncio.Event().wait()

    monkeypatch.setattr(downloads, "TIMEOUT_S", 60 if reply else 0.2)
    (tmp_path / "prices").write_text("as it was")
    async with serving(answer) as url:
        site = write_site(tmp_path, priced_by(tmp_path, url))
        error = await asyncio.to_thread(refused, "fetch", site, "--from", "2026-06-01", "--until", "2026-06-02")
    assert cause in error and "hush" not in error and (tmp_path / "prices").read_text() == "as it was"


@pytest.mark.parametrize("url", ["http://prices.example", "file:///etc/passwd", "https://prices.example/{day}"])
def test_a_url_that_will_not_do_is_refused_before_any_request(run, tmp_path, url):
    site = write_site(tmp_path, street(tariffs={"spot": {"retail_price": {"file": "prices", "url": url}}}))
    assert "url m" in run("check", site, expect=2).err


async def test_a_pcc_tries_again_and_trades_at_the_prices_that_it_fetches(tmp_path):
    asked = []

    async def answer(request):
        asked.append(time.monotonic())
        return awattar(request.query) if len(asked) > 1 else web.Response(status=503)

    def recorded(kind):
        with open_ledger(fleet.bundle(PCC)) as ledger:
            return [*ledger.entries(kind)]

    (tmp_path / "prices").write_text(awattar({"start": 1000 * JUNE, "end": 1000 * (JUNE + 3 * HOUR)}).text)
    async with serving(answer) as url, broker_for(tmp_path, priced_by(tmp_path, url, timing=QUICK)) as (fleet, _, _):
        async with nodes_of(fleet):
            await until(lambda: any(each.contracts for each in recorded(Committed)), 90)
        assert len(asked) == 2 and "hush" not in recorded(Configured)[0].model_dump_json()
