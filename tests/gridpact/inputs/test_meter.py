"""One day or two of known energy, written out in each form that exports take."""

import io
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from openpyxl import Workbook

from gridpact.inputs.formats import csv_and_xlsx

ZONE = ZoneInfo("Europe/Berlin")
DAYS = {"2025-06-13": 24, "2025-03-30": 23, "2025-10-26": 25}


def intervals(day, minutes=60, hours=None):
    """Local starts and ends, with Wh that differ from each one to the next."""
    first, step = datetime.fromisoformat(day).replace(tzinfo=ZONE).astimezone(UTC), timedelta(minutes=minutes)
    return [
        ((first + n * step).astimezone(ZONE), (first + (n + 1) * step).astimezone(ZONE), 100 + n * 37 % 91)
        for n in range((hours or DAYS[day]) * 60 // minutes)
    ]


def comma(wh):
    return f"{wh / 1000:.3f}".replace(".", ",")


def long_form(header, row):
    return lambda rows: "\n".join([header, *(row(*each) for each in rows)])


def numbered(header, number):
    return lambda rows: "\n".join(
        [header, *(f"{s:%d/%m/%Y};{number(n, s)};{comma(wh)}" for n, (s, _, wh) in enumerate(rows))]
    )


def register(rows):
    readings = [(rows[0][0], 0), *((end, sum(wh for *_, wh in rows[: n + 1])) for n, (_, end, _) in enumerate(rows))]
    return "\n".join(
        ["Zeit;Zählerstand (kWh)", *(f"{at:%d.%m.%Y %H:%M};{comma(8_000_000 + wh)}" for at, wh in readings)]
    )


def newest_first(form):
    return lambda rows: "\n".join([(lines := form(rows).split("\n"))[0], *reversed(lines[1:])])


def twice(form):
    return lambda rows: form(rows) + "\n\n" + form(rows)


STARTS = long_form("Von;Verbrauch [kWh]", lambda s, e, wh: f"{s:%d.%m.%Y %H:%M};{comma(wh)}")
FORMS = {
    "local starts": STARTS,
    "newest first": newest_first(STARTS),
    "two downloads joined": twice(STARTS),
    "ends by the clock": long_form("Messzeitpunkt;Wh", lambda s, e, wh: f"{e:%d.%m.%Y %H:%M};{wh}"),
    "ends as start plus step": long_form(
        "Fin;Wh", lambda s, e, wh: f"{s.replace(tzinfo=None) + timedelta(hours=1):%F %R};{wh}"
    ),
    "offsets": long_form("time,kWh", lambda s, e, wh: f"{s.isoformat()},{wh / 1000}"),
    "named zones": long_form("Aika\tKulutus kWh", lambda s, e, wh: f"{s:%-d.%-m.%Y %H.%M %Z}\t{wh / 1000}"),
    "UTC in the header": long_form("Start (UTC),Wh", lambda s, e, wh: f"{s.astimezone(UTC):%Y/%m/%d %H:%M},{wh}"),
    "epoch": long_form("timestamp,watts", lambda s, e, wh: f"{s.timestamp() * 1000:.0f},{wh}"),
    "American": long_form(
        "Name,A customer\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST",
        lambda s, e, wh: f"Electric usage,{s:%-m/%-d/%y},{s:%-I:%M %p},{s:%-I:59 %p},{wh / 1000},kWh,$0.04",
    ),
    "month names": long_form("When|Energy (k Wh)", lambda s, e, wh: f" {s:%a %d %b %Y %H:%M} | {wh / 1000} "),
    "a range": long_form("Period,mean kW", lambda s, e, wh: f'{s:%d.%m.%Y %H:%M} - {e:%H:%M},"{comma(wh)}"'),
    "compact": long_form("Datum;Wh", lambda s, e, wh: f"{s:%Y%m%d%H%M};{wh}"),
    "an id like a date": long_form("Ref;Start;Wh", lambda s, e, wh: f"19100000000033;{s:%F %R};{wh}"),
    "an id that is a date": long_form("Zeit;Kunde;Wh", lambda s, e, wh: f"{s:%F %R};20120315;{wh}"),
    "an id and dates above": long_form(
        "Id;Made;Unit\n735999100000000017;2025-11-01 12:57;Wh\nStart;End;Quantity",
        lambda s, e, wh: f"{s.isoformat()};{e.isoformat()};{wh}",
    ),
    "a status of W": long_form("Zeit;Bezug kWh;Güte", lambda s, e, wh: f"{s:%F %R};{comma(wh)};{'WWE'[s.hour % 3]}"),
    "a status of W, by name": long_form("Wh\nZeit;Bezug;Status", lambda s, e, wh: f"{s:%F %R};{wh};W"),
    "a unit of W": long_form("Zeit;Bezug;Unit ID", lambda s, e, wh: f"{s:%F %R};{wh};W"),
    "dates as formulas": long_form("Von;Wh", lambda s, e, wh: f'"=""{s:%d.%m.%Y %H:%M}""";{wh}'),
    "a row of units": long_form("Title;;\nDate;Time;Value\n;;kWh", lambda s, e, wh: f"{s:%F};{s:%T};{comma(wh)}"),
    "tariff columns": long_form(
        "start,T1 kWh,T2 kWh,Gas m3",
        lambda s, e, wh: f"{s:%F %R},{wh / 1000 * (s.hour < 7)},{wh / 1000 * (s.hour >= 7)},9",
    ),
    "tariffs and their total": long_form(
        "start,Peak Wh,Off-peak Wh,Total Wh", lambda s, e, wh: f"{s:%F %R},{wh - 9},9,{wh}"
    ),
    "numbered hours": numbered("Fecha;Hora;Consumo_kWh", lambda n, s: n + 1),
    "numbered by the clock": numbered("Data;Godzina;Pobór kWh", lambda n, s: s.hour + 1),
    "a row a day": lambda rows: (
        "Wh\nDay,"
        + ",".join(f"{h:02}:00" for h in range(24))
        + f"\n{rows[0][0]:%F},"
        + ",".join(str(r[2]) for r in rows)
    ),
    "a register": register,
    "JSON": lambda rows: str({"data": [{"from": s.isoformat(), "kWh": wh / 1000} for s, _, wh in rows]}).replace(
        "'", '"'
    ),
}


@pytest.fixture
def read(run, tmp_path):
    def read(content, *options, expect=0):
        (path := tmp_path / "export.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        arguments = "import", "meter", path, "--timezone", ZONE.key, "--json", "--out", tmp_path / "out.csv"
        result = run(*arguments, *options, expect=expect)
        if expect:
            assert result.err.startswith(f"{path}: ") and result.err.count("\n") == 1
            return result.err
        rows = [line.split(",") for line in (tmp_path / "out.csv").read_text().splitlines()[1:]]
        return result.json | {"rows": [(start, end, round(1000 * float(kwh))) for start, end, kwh, _ in rows]}

    return read


def in_utc(rows):
    return [(*(f"{time.astimezone(UTC):%FT%TZ}" for time in times), wh) for *times, wh in rows]


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_each_interval_even_when_the_clocks_change(read, form, day):
    assert read(FORMS[form](intervals(day)))["rows"] == in_utc(intervals(day))


@pytest.mark.parametrize("day", ["2025-03-30", "2025-10-26"])
def test_hours_may_be_numbered_like_times_up_to_24_00_and_25_00(read, day):
    form = numbered("Fecha;Hora;kWh", lambda n, s: f"{n + 1:02}:00")
    days = sorted([intervals(day), intervals("2025-06-13")])
    assert read("\n".join(map(form, days)))["rows"] == in_utc(days[0] + days[1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1250"])
@pytest.mark.parametrize(("separator", "case"), [(";", str.upper), ("\t", str.lower)])
def test_saving_it_another_way_changes_nothing(read, encoding, separator, case):
    rows = intervals("2025-10-26", 15)
    text = case("Zählpunkt für März\n\n" + register(rows)).replace(";", separator).replace("\n", "\r\n")
    assert read(text.encode(encoding))["rows"] == in_utc(rows)


def test_a_workbook_and_its_own_output_read_the_same(read, tmp_path):
    rows, book, data = intervals("2025-10-26", 15), Workbook(), io.BytesIO()
    book.active.append(["About this export"])
    values = book.create_sheet()
    for row in (
        ["Datum", "Uhrzeit", "Bezug (kWh)"],
        *([s.date(), s.time(), wh / 1000] for s, _, wh in rows),
        ["Summe", None, 9],
    ):
        values.append(row)
    book.save(data)
    assert read(data.getvalue())["rows"] == in_utc(rows)
    assert read((tmp_path / "out.csv").read_bytes())["rows"] == in_utc(rows)


@pytest.mark.parametrize(
    "form",
    [
        long_form("Read Value,Read Type,Read Date and End Time", lambda s, e, wh: (
            f"0.5,Active Import Interval (kW),{e:%d-%m-%Y %R}\n0.25,Active Export Interval (kW),{e:%d-%m-%Y %R}"
        )),
        long_form("Van;Register;Volume;Eenheid;Status", lambda s, e, wh: (
            f"{s:%F %R};Afname Dag;0,25;kWh;Geen verbruik\n"
            f"{s:%F %R};Injectie Dag;0,125;kWh;Gelezen\n{s:%F %R};Afname;7;kVArh;"
        )),
        long_form("Ora,Energia prelevata (Wh),Energia immessa (Wh)", lambda s, e, wh: f"{s:%F %R},250,-125"),
        long_form("Time,Produced Wh,Consumed Wh,Exported Wh,Imported Wh", lambda s, e, wh: f"{s:%F %R},1,2,125,250"),
        long_form("Time,Net (W)", lambda s, e, wh: f"{s:%F %R},{-500 if s.minute else 1000}"),
    ],
)  # fmt: skip
def test_import_and_export_are_told_apart(read, form):
    result = read(form(intervals("2025-10-26", 30)))
    assert (result["intervals"], result["import_kwh"], result["export_kwh"]) == (50, 12.5, 6.25)


def below(head, columns, *, is_padded):
    """Each column has twice the energy of the one before. A spreadsheet pads every row to the same width."""
    values = [comma(100 * 2**column) for column in range(columns)]
    rows = [line.split(";") for line in head] + [[f"{s:%F %R}", *values] for s, _, _ in intervals("2025-06-13")]
    width = is_padded * max(map(len, rows))
    return "\n".join(";".join(row + [""] * (width - len(row))) for row in rows)


@pytest.mark.parametrize("is_padded", [False, True])
@pytest.mark.parametrize(("direction", "kwh"), [("Consommation", (2.4, 0)), ("Production", (0, 2.4))])
def test_wide_lines_about_the_export_are_not_taken_for_a_narrow_tables_header(read, direction, kwh, is_padded):
    head = ["Compteur;Type;Debut;Sens;Unite", f"Linky;Courbe;13/06/2025;{direction};kWh", "Horodate;Valeur"]
    result = read(below(head, 1, is_padded=is_padded))
    assert (result["import_kwh"], result["export_kwh"]) == kwh


@pytest.mark.parametrize(
    ("head", "columns", "kwh"),
    [
        ([";Bezug;;Einspeisung", "Zeit;HT kWh;NT kWh;HT kWh;NT kWh"], 4, (7.2, 28.8)),
        ([";Import;;Export", "Time;Peak kWh;Off-peak kWh;Peak kWh;Off-peak kWh"], 4, (7.2, 28.8)),
        ([";Import kWh;;Export kWh", "Time;T1;T2;T1;T2"], 4, (7.2, 28.8)),
        ([";Verbrauch kWh;;Erzeugung kWh", "Zeit;T1;T2;T1;T2"], 4, (7.2, 28.8)),
        (["Verbrauchsstelle;Hauptstr. 1", "Richtung;Einspeisung", "Zeit;kWh;Status"], 1, (0, 2.4)),
    ],
)
def test_titles_are_read_if_they_span_the_table_and_are_not_dropped_in_silence_if_not(read, head, columns, kwh):
    padded, ragged = (read(below(head, columns, is_padded=each)) for each in (True, False))
    assert (padded["import_kwh"], padded["export_kwh"]) == kwh and "Warning" not in " ".join(padded["notes"])
    assert "Warning: the lines above the table speak of import and of export" in " ".join(ragged["notes"])


ANNA, BEN = (f"AT00100000000000000010000000000{n:02}" for n in (1, 2))


@pytest.mark.parametrize("is_padded", [False, True])
@pytest.mark.parametrize(
    ("options", "kwh"), [(["--member", ANNA], 2.4), (["--member", BEN], 4.8), (["--import-column", "Summe"], 7.2)]
)
def test_the_sum_of_all_members_is_no_members_energy(read, options, kwh, is_padded):
    head = [f"Zählpunkt;{ANNA};{BEN}", "Zeit;Verbrauch kWh;Verbrauch kWh;Summe Verbrauch kWh"]
    assert read(below(head, 3, is_padded=is_padded).replace("0,400", "0,300"), *options)["import_kwh"] == kwh


@pytest.mark.parametrize("labels", ["1.8.0 kWh;1.8.0 kWh;2.8.0 kWh", "Bezug kWh;Bezug kWh;Einspeisung gesamt kWh"])
def test_a_total_that_only_the_last_member_has_is_still_its_own(read, labels):
    text = below([f"Zählpunkt;{ANNA};{BEN}", f"Zeit;{labels}"], 3, is_padded=True)
    result = read(text, "--member", BEN, "--values", "intervals")
    assert (result["import_kwh"], result["export_kwh"]) == (4.8, 9.6)


@pytest.mark.parametrize(
    ("head", "name", "kwh"),
    [
        (["Zeit;HT kWh;NT kWh;HT kWh;NT kWh"], "NT kWh 2", 4.8),
        (["Zeit;HT kWh;NT kWh;HT kWh;NT kWh"], "HT kWh 3", 9.6),
        ([";Bezug;;Einspeisung;", "Zeit;HT kWh;NT kWh;HT kWh;NT kWh"], "NT kWh 4", 19.2),
        ([";Bezug;;Einspeisung;", "Zeit;HT kWh;NT kWh;HT kWh;NT kWh"], "kWh 2", 4.8),
        ([";Bezug;;Einspeisung;", "Zeit;kWh;kWh;kWh;kWh"], "Einspeisung kWh", 9.6),
        ([f"Zählpunkt;{ANNA};;{BEN};", "Zeit;HT kWh;NT kWh;HT kWh;NT kWh"], "HT kWh 3", 9.6),
    ],
)
def test_the_name_that_the_first_release_gave_to_a_column_still_chooses_it(read, head, name, kwh):
    options = "--import-column", name, "--export-column", "none"
    assert read(below(head, 4, is_padded=False), *options)["import_kwh"] == kwh


@pytest.mark.parametrize("end", ["", ";"])
def test_a_header_that_comes_again_without_its_title_goes_on_with_the_same_columns(read, end):
    form = long_form(f"Zeit;kWh{end}", lambda s, e, wh: f"{s:%F %R};0,1{end}")
    result = read(
        "\n".join([f"Richtung;Einspeisung{end}", *(form(intervals(f"2025-06-{n}", hours=24)) for n in (13, 14))])
    )
    assert (result["intervals"], result["import_kwh"], result["export_kwh"]) == (48, 0, 4.8)


@pytest.mark.parametrize("title", ["Art;Verbrauch;Zähler;Bezug;Einheit;kWh", ";;Verbrauch in kWh"])
def test_a_title_above_the_hours_of_a_day_is_no_part_of_their_names(read, title):
    header = ";".join(["Datum", *(f"{hour:02}:00" for hour in range(24))])
    days = [f"2025-06-{n}" + ";0,1" * 24 for n in (13, 14)]
    result = read("\n".join([title + ";" * (24 - title.count(";")), header, *days]))
    assert (result["intervals"], result["import_kwh"]) == (48, 4.8)


def test_a_blank_in_the_sum_of_all_members_does_not_make_it_the_last_ones(read):
    head = [f"Zählpunkt;{ANNA};{BEN}", "Zeit;Verbrauch kWh;Verbrauch kWh;Summe Verbrauch kWh"]
    result = read(below(head, 3, is_padded=True).replace("0,400", "", 1).replace("0,400", "0,300"), "--member", BEN)
    assert result["import_kwh"] == 4.8 and "Summe Verbrauch" in result["notes"][-1]


def test_a_producer_keeps_its_total_although_the_members_shares_add_up_to_it(read):
    head = [f"Zählpunkt;{ANNA};{BEN}", "Zeit;Anteil Erzeugung kWh;Anteil Erzeugung kWh;Erzeugung gesamt kWh"]
    assert read(below(head, 3, is_padded=True).replace("0,400", "0,300"), "--member", BEN)["export_kwh"] == 7.2


def test_titles_hold_over_many_numbered_tariffs(read):
    members = "".join(f";{ANNA[:-1]}{n};;;" for n in range(1, 7))
    head = [f"Point{members}", ";Import kWh;;Export kWh;" * 6, "Time" + ";T1;T2" * 12]
    result = read("\n".join([*head, *(f"2025-06-13 {n:02}:00" + ";1;2;4;8" * 6 for n in range(24))]), "--member", ANNA)
    assert (result["import_kwh"], result["export_kwh"]) == (72, 288)


@pytest.mark.parametrize("is_padded", [False, True])
def test_a_header_may_have_a_date_beside_it(read, is_padded):
    result = read(below(["Zeit;Bezug;Einspeisung;;Stand;14.06.2025", ";kWh;kWh"], 2, is_padded=is_padded))
    assert (result["import_kwh"], result["export_kwh"]) == (2.4, 4.8)


def test_a_table_does_not_go_on_from_one_whose_title_is_the_other_direction(read):
    form = long_form("Zeit;kWh", lambda s, e, wh: f"{s:%F %R};0,1")
    first, second = (form(intervals(f"2025-06-{n}", hours=24)) for n in (13, 14))
    result = read("\n".join(["Bezug und Einspeisung", "Richtung;Einspeisung", first, "Bezug", second]))
    assert (result["import_kwh"], result["export_kwh"]) == (2.4, 2.4)


@pytest.mark.parametrize("name", ["Consumption", "values a day"])
def test_a_part_of_several_names_adds_them_in_a_file_with_a_row_for_each_day(read, name):
    header = ";".join(["Date;Type;Unit", *(f"{hour:02}:00" for hour in range(24))])
    kinds = "Consumption", "Consumption controlled load"
    days = [f"2025-06-{n};{kind};kWh" + ";0,1" * 24 for n in (13, 14) for kind in kinds]
    assert read("\n".join([header, *days]), "--import-column", name)["import_kwh"] == 9.6


def readings(*values):
    return "time,register kWh\n" + "\n".join(f"2025-06-13T{hour:02}:00Z,{value}" for hour, value in enumerate(values))


@pytest.mark.parametrize(
    ("values", "total", "said"),
    [
        ((500, 501, 0, 503, 504, 505), 5, "jump away and back"),
        ((500, 501, 4294967295, 4294967295, 504, 505, 506), 6, "jump away and back"),
        ((500, 501, 502.4, 502.2, 504, 505), 5, "steps back"),
        ((500, 501, 502, 0.5, 1.5, 2.5), 4.5, "Resets"),
        ((500, 501, 502, 90_000, 90_001, 90_002), 4, "new meters"),
        ((500, 501, 502, 503, 504, 4294967295), 4, "new meters"),
        ((500, 500.01, 500.02, 500.03, 511.03, 511.04), 11.04, "a register"),
        ((500, 501, "unavailable", "", 504, 505), 5, "spread evenly"),
    ],
)
def test_a_registers_faults_never_become_energy(read, values, total, said):
    result = read(readings(*values))
    assert (result["import_kwh"], result["export_kwh"]) == (total, 0) and said in " ".join(result["notes"])


@pytest.mark.parametrize("period", [3, 7, 24])
def test_consumption_that_climbs_and_drops_is_not_taken_for_a_register(read, period):
    rows = [(s, e, 1000 + 10 * (n % period)) for n, (s, e, _) in enumerate(intervals("2025-06-13", hours=96))]
    assert read(STARTS(rows))["rows"] == in_utc(rows)


def test_a_gap_stays_open_unless_filling_it_is_asked_for_and_a_true_zero_is_no_gap(read):
    rows = intervals("2025-06-13", hours=48)
    rows[5] = (*rows[5][:2], 0)
    text = STARTS(rows[:30] + rows[33:])
    assert read(text)["rows"] == in_utc(rows[:30] + rows[33:]) and read(text)["missing_intervals"] == 3

    filled = read(text, "--fill-gaps")
    assert [wh for *_, wh in filled["rows"][30:33]] == [wh for *_, wh in rows[6:9]] and "filled" in filled["notes"][-1]


def test_the_interval_may_change_within_a_file(read):
    rows = intervals("2025-06-12", 60, 24) + intervals("2025-06-13", 15)
    assert read(STARTS(rows))["rows"] == in_utc(rows)


@pytest.mark.parametrize(
    ("text", "flag", "answer", "first_start", "total"),
    [
        ("start,kWh\n03/04/2025 00:00,1\n03/04/2025 01:00,1", "--date-order", "mdy", "2025-03-03T23", 2),
        ("start,value\n2025-06-13 00:00,500\n2025-06-13 00:30,100", "--unit", "W", "2025-06-12T22", 0.3),
        ('start,Wh\n2025-06-13 00:00,"1,234"\n2025-06-13 01:00,766', "--decimal", "point", "2025-06-12T22", 2),
        (
            "start,kWh\n2025-06-13 00:00,1\n2025-06-13 01:00,2\n2025-06-13 02:00,4",
            "--values",
            "registers",
            "2025-06-12T22",
            3,
        ),
        (
            "start,A kWh,B kWh\n2025-06-13 00:00,2,5\n2025-06-13 01:00,1,3",
            "--import-column",
            "b kwh",
            "2025-06-12T22",
            8,
        ),
        ("start,kWh\n2025-03-30 01:00,2\n2025-03-30 02:00,1", "--timezone", "Etc/GMT-1", "2025-03-30T00", 3),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, text, flag, answer, first_start, total):
    assert flag in read(text, expect=2)
    result = read(text, flag, answer)
    assert result["first_start"].startswith(first_start) and result["import_kwh"] == total


def test_days_that_follow_each_other_show_which_number_is_the_month(read):
    rows = intervals("2025-06-01", hours=72)
    for spelling in "%d/%m/%Y", "%m/%d/%Y":
        result = read(long_form("start,Wh", lambda s, e, wh, spelling=spelling: f"{s:{spelling} %R},{wh}")(rows))
        assert result["rows"] == in_utc(rows) and "--date-order" in " ".join(result["notes"])


def test_nem12(read):
    def day(value, quality="A"):
        return f"300,20250613,{','.join([value] * 48)},{quality},,,20250614000000,"

    streams = [f"200,NMI1,E1B1Q1,,{suffix},,M1,{unit},30,\n{day(value)}" for suffix, unit, value in
               (("E1", "kWh", "0.5"), ("E2", "WH", "250"), ("B1", "KWH", "0.125"), ("Q1", "KVARH", "9"))]  # fmt: skip
    result = read("\n".join(["100,NEM12,202506140000,A,B", *streams, "900"]))
    assert (result["first_start"], result["import_kwh"], result["export_kwh"]) == ("2025-06-12T14:00:00Z", 36, 6)
    assert "line 2: is not a whole NEM12" in read(streams[0][:-40], expect=2)


def green_button(*series, head=""):
    entries = [
        f"""<entry><link rel="self" href="t{n}"/><content><e:ReadingType><e:flowDirection>{flow}</e:flowDirection>
        <e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier><e:uom>{uom}</e:uom></e:ReadingType></content></entry>
        <entry><link rel="self" href="m{n}"/><link rel="related" href="t{n}"/>
        <content><e:MeterReading/></content></entry>"""
        for n, (flow, uom, power, _) in enumerate(series)
    ] + [
        f"""<entry><link rel="self" href="m{n}/IntervalBlock/1"/><content><e:IntervalBlock><e:IntervalReading>
        <e:timePeriod><e:duration>900</e:duration><e:start>1750000500</e:start></e:timePeriod><e:value>{value}</e:value>
        </e:IntervalReading></e:IntervalBlock></content></entry>"""
        for n, (*_, value) in enumerate(series)
    ]
    return f'{head}<feed xmlns="urn:atom" xmlns:e="urn:espi">{"".join(entries)}</feed>'


def test_green_button(read):
    result = read(green_button((1, 72, -3, 500_000), (19, 72, 0, 125), (1, 169, 0, 7)).encode("utf-16"))
    assert (result["intervals"], result["import_kwh"], result["export_kwh"]) == (1, 0.5, 0.125)


def zip_bomb():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("sheet.xml", "")
        archive.infolist()[0].file_size = 2**30
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("start,kWh", "no rows with dates"),
        (bytes(range(256)) * 9, "no rows with dates"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
        (zip_bomb(), "unpacks to more than"),
        (green_button((1, 72, 0, "&a;"), head='<!DOCTYPE feed [<!ENTITY a "1">]>'), "entities"),
        ("<a>" * 100_000, "nested"),
        ("[" * 100_000, "nested"),
        ("," * 3000 + "x", "2,000 columns"),
        ("start,kWh\n2025-06-13 00:00,2\n2025-06-13 01:00,1\n2025-06-13 02:00,lots", 'line 4: "lots" under "kWh"'),
        (
            "start,kWh\n2025-06-13 00:00,2\n2025-06-13 0x:00,1\n2025-06-13 02:00,1",
            'line 3: "2025-06-13 0x:00" is not a date',
        ),
        ("start,kWh\n2025-06-13 00:00,2\n2025-06-31 00:00,1", '"2025-06-31" is not a date'),
        ("start,kWh\n2025-06-13 00:00,2\n2025-06-13 01:00,1\n2025-06-13 01:00,0", "lines 3 and 4 give"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_file_that_cannot_be_read_gets_one_message(read, content, message):
    assert message in read(content, expect=2)


def test_too_many_rows_are_refused_before_any_is_parsed(read):
    assert "2,000,000 rows" in read("x\n" * (csv_and_xlsx.MAX_ROWS + 1), expect=2)


def test_a_column_of_watts_beside_one_of_energy_does_not_give_its_unit(read):
    text = long_form("Zeit;Energie kWh;Leistung;Einheit", lambda s, e, wh: f"{s:%F %R};0,1;100;W")(
        intervals("2025-06-13")
    )
    assert "could be in kWh or W" in read(text, expect=2)
    assert read(text, "--unit", "kWh")["import_kwh"] == 2.4
