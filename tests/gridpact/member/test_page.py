"""A household's page, served by a real node on the testbed, and seen in a real browser."""

import csv
import json
import re
import shutil
import socket
import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime
from http.client import HTTPConnection

import pytest
from playwright.sync_api import expect, sync_playwright

from helpers import ROOT, command, gridpact_json, write_site
from support.flexible import evening_site

PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
STATIC = ROOT / "gridpact/member/page/static"
pytestmark = pytest.mark.xdist_group("page")


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """The run has ended at 20:00 and its PCC has stopped. The car came at 18:00."""
    folder, data = tmp_path_factory.mktemp("page"), evening_site()
    options = "--start", "2027-01-15T17:00", "--slots", 3, "--tick-minutes", 30, "--watch", "--out", folder / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BROWSER", "true")
        process = subprocess.Popen(
            command("testbed", write_site(folder, data), *options), stdout=subprocess.PIPE, text=True
        )
    with process:
        try:
            url = next(line for line in process.stdout if line.startswith("The page of far")).split()[-1]
            next(line for line in process.stdout if line.startswith("Ctrl-C"))
            yield url, folder / "run"
        finally:
            process.terminate()


def ask(url, path="/api/v1/home", method="GET", body=None, **headers):
    connection = HTTPConnection(url.removeprefix("http://"), timeout=30)
    headers = {"Content-Type": "application/json"} | {name.replace("_", "-"): text for name, text in headers.items()}
    connection.request(method, path, body if isinstance(body, str | None) else json.dumps(body), headers)
    response = connection.getresponse()
    text = response.read().decode()
    connection.close()
    return response.status, json.loads(text) if "json" in response.getheader("Content-Type") else text


def choose(url, body, **headers):
    return ask(url, "/api/v1/choices", "PATCH", body, **headers)


@pytest.fixture
def url(watched):
    yield watched[0]
    choose(
        watched[0],
        {"paused": None, "reserve_percent": None, "cars": {"car": dict.fromkeys(("by", "kwh", "charge_now"))}},
    )


@contextmanager
def phone(url, locale):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs the system package chromium")
    with sync_playwright() as playwright:
        page, troubles = playwright.chromium.launch(executable_path=chromium).new_page(locale=locale, **PHONE), []
        page.on("pageerror", troubles.append)
        page.on("console", lambda message: "Content Security" in message.text and troubles.append(message.text))
        page.on("request", lambda sent: re.match("(blob:)?http://127.0.0.1", sent.url) or troubles.append(sent.url))
        expect.set_options(timeout=30_000)
        page.goto(url)
        yield page
        assert troubles == [] and page.evaluate("document.documentElement.scrollWidth") <= 360
        assert not re.search(r"undefined|null|NaN|[{}]", page.inner_text("body"))


def test_a_resident_changes_the_time_of_leaving_and_sees_the_plan_change(url):
    with phone(url, "en-GB") as page:
        car = page.locator("#load-car")
        expect(page.locator("#prices .lead")).to_have_text("Cheapest tomorrow 02:00–05:00.")
        expect(car.locator(".plan li")).to_have_text(re.compile("Tomorrow 02:00–05:00: charges 20.0.*tariff is low"))
        expect(page.locator("#notice")).to_contain_text("not trading with the street")

        car.get_by_label("Leaves at").fill("23:00")
        car.get_by_role("button", name="Save").tap()
        expect(car.locator(".lead")).to_have_text("20.0 kWh to go, ready by 23:00.")
        expect(car.locator(".plan li")).to_have_text(re.compile("Now until 22:00: charges 20.0"))

        car.get_by_label("Leaves at").fill("21:00")
        car.get_by_role("button", name="Save").tap()
        expect(car.get_by_role("alert")).to_contain_text("by 21:00 it will lack 9.0 kWh")

        page.locator("#month summary").tap()
        with page.expect_download() as download:
            page.get_by_role("button", name="Download").tap()
        assert download.value.suggested_filename == "far-2027-01.csv"

        page.get_by_role("button", name="Deutsch").tap()
        expect(car.get_by_role("alert")).to_contain_text("Bis 21:00 fehlen 9,0 kWh")
        page.get_by_label("Steuerung pausieren").tap()
        expect(page.locator("#notice")).to_contain_text("Die Steuerung pausiert")
        page.reload()
        expect(car.locator(".lead")).to_have_text("Es lädt sofort.")


def test_a_resident_empties_the_energy_to_have_the_car_full(url):
    with phone(url, "en-GB") as page:
        car = page.locator("#load-car")
        car.get_by_label("Energy wanted").fill("")
        car.get_by_role("button", name="Save").tap()
        expect(car.get_by_role("button", name="Back to the usual")).to_be_visible()
        expect(car.get_by_label("Energy wanted")).to_have_value("")
        assert ask(url)[1]["loads"][0]["car"]["kwh"] == "full"

        car.get_by_role("button", name="Back to the usual").tap()
        expect(car.get_by_label("Energy wanted")).to_have_value("20")


def test_a_wrong_key_is_said_to_be_wrong_whether_typed_or_scanned(url):
    def lock(route):
        if route.request.headers.get("authorization") == "Bearer right":
            route.continue_()
        else:
            route.fulfill(status=401, json={"error": "this needs the household's token"})

    with phone(url, "en-GB") as page:
        form = page.locator("#unlock")
        page.route("**/api/v1/*", lock)
        for key in "wrong", "???":
            page.reload()
            form.get_by_role("textbox").fill(key)
            expect(form.get_by_role("alert")).to_be_hidden()
            form.get_by_role("button").tap()
            expect(form.get_by_role("alert")).to_contain_text("does not fit")

        page.goto(f"{url}/index.html#outdated")
        expect(form.get_by_role("alert")).to_contain_text("does not fit")
        form.get_by_role("textbox").fill("right")
        form.get_by_role("button").tap()
        expect(page.locator("main")).to_be_visible()
        expect(form).to_be_hidden()


@pytest.mark.parametrize("locale", ["en-GB", "de-DE"])
def test_the_download_button_keeps_its_word_whole(url, locale):
    count_lines = """button => {
        const range = new Range();
        range.selectNodeContents(button);
        return range.getClientRects().length;
    }"""
    with phone(url, locale) as page:
        page.locator("#month summary").tap()
        assert page.locator("#month button").evaluate(count_lines) == 1


def test_the_saving_and_the_statement_are_those_of_the_pccs_ledger(watched):
    url, run = watched
    (billed,) = gridpact_json("bill", run, "--customer", "far")["statements"]
    month = ask(url)[1]["this_month"]
    assert month["saving"] == pytest.approx(billed["saving"], abs=1e-4) and month["saving"] > 0

    day, total = csv.DictReader(ask(url, "/api/v1/statements/2027-01.csv")[1].splitlines())
    assert (day["period"], total["period"]) == ("2027-01-15", "2027-01")
    assert float(day["bill"]) == float(total["bill"]) == pytest.approx(billed["bill"])
    assert ask(url, "/api/v1/statements/2027-13.csv")[0] == 404


def test_the_page_names_no_neighbour(url):
    assert not re.search(r"\b(near|sun)\b", json.dumps(ask(url)) + ask(url, "/api/v1/statements/2027-01.csv")[1])


def test_a_choice_changes_only_what_it_names(url):
    choose(url, {"reserve_percent": 40, "cars": {"car": {"kwh": 5}}})
    home = choose(url, {"cars": {"car": {"charge_now": True}}})[1]
    car = home["loads"][0]
    assert (home["battery"]["reserve_percent"], car["car"]["left_kwh"], car["car"]["by"]) == (40, 5, "07:00")
    start = datetime(2027, 1, 15, 20, tzinfo=UTC).timestamp()
    assert car["plan"] == [{"start": start, "end": start + 3600, "kwh": pytest.approx(5, abs=0.01), "reason": "asked"}]


@pytest.mark.parametrize(
    ("body", "headers", "status", "cause"),
    [
        ({"paused": True}, {"Origin": "http://elsewhere.example"}, 403, "another site"),
        ({"paused": True}, {"Origin": "null"}, 403, "another site"),
        ({"paused": True}, {"Host": "rebound.example"}, 403, "as localhost"),
        ({"paused": True}, {"Content_Type": "text/plain"}, 415, "application/json"),
        ({"paused": True, "cars": {"van": {}}}, {}, 400, "cars takes car"),
        ({"paused": True, "cars": {"car": {"by": "25:00"}}}, {}, 400, "time of day"),
        ({"paused": True, "cars": {"car": {"kwh": -1}}}, {}, 400, "at least 0"),
        ({"paused": True, "cars": {"car": {"kwh": "half"}}}, {}, 400, 'kwh is "half"; it must be a number'),
        ({"paused": "no"}, {}, 400, "true or false"),
        ({"pause": True}, {}, 400, 'did you mean "paused"'),
        ('{"reserve_percent": NaN}', {}, 400, "finite"),
        ("[" * 9000, {}, 400, "choices"),
        (" " * 20_000, {}, 413, "too long"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_request_that_is_foreign_or_wrong_changes_nothing(url, body, headers, status, cause):
    answer = choose(url, body, **headers)
    assert answer[0] == status and cause in (answer[1]["error"] if status != 413 else answer[1])
    assert ask(url)[1]["paused"] is False


def test_what_is_not_http_or_not_a_page_is_refused(url):
    with socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2]))) as line:
        line.sendall(b"\x16\x03\x01 hello\r\n\r\n")
        assert line.recv(99).startswith(b"HTTP/1.1 400")
    assert [ask(url, path)[0] for path in ("/../routes.py", "/node.toml", "/")] == [404, 404, 200]
    assert ask(url, "/api/v1/choices", "OPTIONS")[0] == 404


def test_both_languages_have_every_text_with_the_same_blanks():
    english, german = (json.loads((STATIC / f"{each}.json").read_text()) for each in ("en", "de"))
    blanks = [{key: set(re.findall(r"{\w+}", text)) for key, text in each.items()} for each in (english, german)]
    used = {key for file in STATIC.iterdir() for key in re.findall(r'(?:say\(|data-text=)"(\w+)"', file.read_text())}
    assert blanks[0] == blanks[1] and used <= english.keys()
