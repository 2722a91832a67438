"""The dashboard in a real browser, and the routes beside it."""

import asyncio
import re
import shutil
import subprocess
from contextlib import contextmanager

import aiohttp
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from gridpact.site import PCC

from helpers import (
    HOUR,
    NOON,
    PLANNING,
    command,
    gridpact,
    gridpact_json,
    network,
    save,
    street,
    traded,
    with_battery,
    write_site,
)
from support.wall_clock import QUICK, broker_for, nodes_of, until

HOSTILE = '</script><img src=x onerror="document.title=1"><b>&amp;'
expect.set_options(timeout=40_000)


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs the system package chromium")
    with sync_playwright() as playwright:
        page, troubles = playwright.chromium.launch(executable_path=chromium).new_page(), []
        page.on("pageerror", troubles.append)
        page.on("console", lambda message: "Content Security" in message.text and troubles.append(message.text))
        page.on("request", lambda sent: re.match("http://127.0.0.1|file:", sent.url) or troubles.append(sent.url))
        yield page
        assert troubles == []


@contextmanager
def serving(*arguments):
    with subprocess.Popen(command(*arguments), stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, next(line for line in process.stdout if line.startswith("Dashboard")).split()[1]
        finally:
            process.terminate()


def hostile_street():
    data = street(name=HOSTILE, currency="<b>€")
    data["customers"][1]["name"] = HOSTILE
    return data


def saved(path, hours):
    return save(traded(hours, **hostile_street()), path)


def test_a_running_testbed_is_shown_live_and_its_past_can_be_stepped_through(page, tmp_path, monkeypatch):
    monkeypatch.setenv("BROWSER", "true")
    site = write_site(tmp_path, hostile_street())
    options = "--slots", 999, "--start", "2026-03-01", "--tick-minutes", 30, "--watch", "--out", tmp_path / "run"
    with serving("testbed", site, *options) as (process, url):
        page.goto(url)
        expect(page.locator("#nodes-note")).to_have_text("3 of 3 online")
        expect(page.locator("#phases [aria-current]")).to_have_count(1)
        expect(page.locator("#feeder-note")).to_contain_text("imports 1.0 kW now")
        expect(page.locator("#figures")).to_contain_text(re.compile(r"([3-9]|\d\d) of \d+slots"))
        assert gridpact_json("status", url)["online"] == ["sun", "near", "far"]

        page.locator("#slider").fill("0")
        expect(page.locator("#when")).to_contain_text("1 Mar 2026, 00:00")
        expect(page.locator("#trades tbody tr").last).to_have_text("sunnear2.002.000.2110.169")
        expect(page.locator("#convergence .scatterlayer .trace")).to_have_count(2)
        page.click("#next")
        expect(page.locator("#when")).to_contain_text("01:00")

        page.click("#now")
        next(each for each in psutil.Process(process.pid).children() if "/far/" in each.cmdline()[-1]).kill()
        expect(page.locator("#nodes .stale")).to_have_text("far")
        expect(page.locator("h1")).to_have_text(HOSTILE)
    expect(page.locator("#problem")).to_contain_text("not up to date")


def test_a_finished_run_pages_through_its_history_behind_a_token(page, tmp_path):
    with serving("dashboard", saved(tmp_path / "ledger.sqlite", 100), "--token", "t" * 16) as (_, url):
        assert page.goto(url.replace("tttt", "uuuu")).status == 401
        page.goto(url)
        expect(page.locator("#figures")).to_contain_text("96 of 96")
        assert "token" not in page.url

        page.locator("#slider").fill("0")
        expect(page.locator("body")).to_have_attribute("data-slot", str(NOON + 4 * HOUR))
        for button, hour in ("#previous", 3), ("#next", 4), ("#next", 5):
            page.click(button)
            expect(page.locator("body")).to_have_attribute("data-slot", str(NOON + hour * HOUR))


def test_the_report_is_one_file_that_fits_a_phone_and_keeps_names_as_text(page, tmp_path):
    gridpact("report", saved(tmp_path / "ledger.sqlite", 2), "--html", tmp_path / "report.html")
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto((tmp_path / "report.html").as_uri())

    page.click("#nodes >> text=near")
    expect(page.locator("#statement-title")).to_have_text(f"The bill of near {HOSTILE}")
    expect(page.locator("#why")).to_contain_text("You bought 4.0 kWh from neighbours, at 0.169")
    expect(page.locator("#statements tbody tr")).to_have_count(3)
    expect(page.locator("#warnings")).to_be_hidden()
    expect(page.locator("#money .ytitle")).to_have_text("<b>€")
    assert page.title().startswith(HOSTILE) and page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_health_and_metrics_follow_the_pcc_and_nothing_can_be_written(tmp_path):
    async def scenario():
        async with (
            broker_for(tmp_path, street(timing=QUICK)) as (fleet, placement, broker),
            nodes_of(fleet) as (_, runners),
            aiohttp.ClientSession(f"http://127.0.0.1:{placement.dashboard.port}") as web,
        ):
            pcc = runners[PCC].machine
            await until(lambda: len(pcc.dispatcher.readings.fresh) == 3 and pcc.phase == "committed")
            families = text_string_to_metric_families(await (await web.get("/metrics")).text())
            figures = {sample.name: sample.value for family in families for sample in family.samples}
            assert (figures["gridpact_nodes_online"], figures["gridpact_healthy"]) == (3, 1)
            assert figures["gridpact_import_watts"] == pytest.approx(1000, abs=20)

            assert (await web.get("/healthz")).status == 200
            assert (await web.post("/api/v1/live")).status == 405
            assert (await web.get("/api/v1/slots?until=x")).status == 400
            assert (await web.get("/api/v1/live", headers={"Host": "elsewhere.invalid"})).status == 403

            broker.kill()
            await until(lambda: not runners[PCC].link.is_online)
            answer = await web.get("/healthz")
            assert answer.status == 503 and "broker" in await answer.text()

    asyncio.run(scenario())


def test_metrics_give_each_phase(tmp_path):
    sun, near, far = street()["customers"]
    customers = [sun | {"phase": "a"}, near | {"phase": "b"}, far | {"phase": "b"}]

    async def scenario():
        async with (
            broker_for(tmp_path, street(timing=QUICK, customers=customers)) as (fleet, placement, _),
            nodes_of(fleet) as (_, runners),
            aiohttp.ClientSession(f"http://127.0.0.1:{placement.dashboard.port}") as web,
        ):
            pcc = runners[PCC].machine
            await until(lambda: len(pcc.dispatcher.readings.fresh) == 3 and pcc.phase == "committed")
            return [*text_string_to_metric_families(await (await web.get("/metrics")).text())]

    figures = {
        each.name.removeprefix("gridpact_"): [it.value for it in each.samples] for each in asyncio.run(scenario())
    }
    assert figures["phase_import_watts"] == pytest.approx([-5000, 6000, 0], abs=100)
    assert (
        figures["voltage_max_pu"] == figures["phase_voltage_max_pu"][:1] and figures["voltage_unbalance_ratio"][0] > 0
    )


def test_a_report_shows_the_phases_only_where_the_site_has_any(page, tmp_path):
    sun, near, far = street()["customers"]
    for name, own in {"phased": {"pv_phase": "c"}, "balanced": {}}.items():
        ledger = save(traded(2, customers=[sun | own, near, far]), tmp_path / f"{name}.sqlite")
        gridpact("report", ledger, "--html", tmp_path / f"{name}.html")

    page.goto((tmp_path / "phased.html").as_uri())
    expect(page.locator("#by-phase tr").last).to_contain_text(re.compile(r"c\s*[-−]3\.\d"))
    expect(page.locator("#unbalance")).to_contain_text("unbalance reaches")
    page.goto((tmp_path / "balanced.html").as_uri())
    expect(page.locator("body")).to_have_attribute("data-slot", re.compile(r"\d"))
    expect(page.locator("#by-phase-card")).to_be_hidden()


def test_listening_beyond_loopback_needs_a_token(refused, tmp_path):
    assert "set a token" in refused("dashboard", tmp_path, "--listen", "board.invalid")


def test_a_report_shows_the_day_ahead_only_where_the_site_plans(page, tmp_path):
    for name, changes in {"plans": PLANNING, "does-not": {}}.items():
        ledger = save(traded(2, customers=with_battery(), **changes), tmp_path / f"{name}.sqlite")
        gridpact("report", ledger, "--html", tmp_path / f"{name}.html")

    page.goto((tmp_path / "plans.html").as_uri())
    expect(page.locator("#day-note")).to_contain_text("as planned for")
    expect(page.locator("#day .legendtext")).to_have_text(["Outcome", "Plan"])
    assert len(page.evaluate("byId('price').data[0].y")) == 25 and page.evaluate("byId('day').data[0].y[0]") is not None

    page.goto((tmp_path / "does-not.html").as_uri())
    expect(page.locator("body")).to_have_attribute("data-slot", re.compile(r"\d"))
    expect(page.locator("#day-card")).to_be_hidden()


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2024-10-26T13:45"),  # the clocks go back that night
        ("Asia/Kolkata", "2024-06-03T13:45"),
        ("Asia/Kathmandu", "2024-06-03T13:15"),
    ],
)
def test_the_day_ahead_is_labelled_by_the_sites_clock_whenever_it_starts(page, run, tmp_path, zone, start):
    site = write_site(
        tmp_path, street(**PLANNING, customers=with_battery(), timezone=zone, timing={"slot_minutes": 15})
    )
    run("simulate", site, "--start", start, "--slots", 1, "--out", tmp_path / "run")
    run("report", tmp_path / "run", "--html", tmp_path / "report.html")

    page.goto((tmp_path / "report.html").as_uri())
    for chart in "day", "price":
        expect(page.locator(f"#{chart} .xtick")).to_have_text(["18:00", "00:00", "06:00", "12:00"])


@pytest.mark.parametrize(("sharing", "shared_lines"), [(True, 2), (False, 0)])
def test_a_phone_shows_the_totals_of_a_bill_with_or_without_sharing(page, tmp_path, sharing, shared_lines):
    # No market opens while the PCC is down, which leaves a slot's energy to be shared.
    net = network(market={"sharing": sharing}, timing={"tick_seconds": 600})
    net.run(NOON)
    net.crash(PCC)
    net.run(NOON + HOUR + 600)
    net.boot(PCC)
    net.run(NOON + 2 * HOUR + 900)
    gridpact("report", save(net, tmp_path / "ledger.sqlite"), "--html", tmp_path / "report.html")
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto((tmp_path / "report.html").as_uri())
    page.click("#nodes >> text=near")

    totals = ["Customer", "Bill", "The same energy on the tariffs", "Saving"]
    expect(page.locator("#statements th:visible")).to_have_text(totals)
    expect(page.locator("#statement td", has_text="shared")).to_have_count(shared_lines)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_page_and_the_json_warn_of_what_the_text_does(page, tmp_path):
    rows = [f"2016-07-04T{hour:02}:00Z,200" for hour in (0, 1, 3)]
    (tmp_path / "prices.csv").write_text("\n".join(["start,EUR/MWh", *rows, ""]))
    site = write_site(tmp_path, street(tariffs={"spot": {"retail_price": {"file": "prices.csv"}}}))
    options = "--start", "2016-07-04", "--slots", 4, "--foresight", "--out", tmp_path / "run"
    warnings = gridpact_json("simulate", site, *options)["warnings"]
    assert warnings[0] == "3 meter readings of 3 customers are not billed yet." and "foresight" in warnings[1]

    text = gridpact("report", tmp_path / "run", "--html", tmp_path / "report.html").stdout
    assert sorted(text.split("\n\n")[-1].splitlines()) == sorted(warnings)
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#warnings")).to_be_visible()
    assert page.locator("#warnings").inner_text().splitlines() == warnings
