"""The arguments and the output of `gridpact import`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from gridpact_cli.options import (
    DateOrder,
    DecimalMark,
    Direction,
    EnergyUnit,
    ExportColumn,
    ImportColumn,
    Json,
    Member,
    Out,
    StampSide,
    Values,
)
from gridpact_cli.screen import say, show_json

if TYPE_CHECKING:
    from gridpact.arrays import Floats
    from gridpact.series import Series

File = Annotated[Path, Argument(metavar="FILE", help="CSV, xlsx, JSON or XML, as it was downloaded.")]
Zone = Annotated[str, Option(metavar="TZ", help="The zone of times that have no offset, such as Europe/Berlin.")]
OutFile = Annotated[Path | None, Option(metavar="FILE.csv", help="Also write it as plain CSV, in UTC.")]

app = Typer(help="Read meter exports, price files and grid models.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def simbench(
    code: Annotated[str, Argument(help="A SimBench low-voltage grid, such as 1-LV-rural1--2-sw.")],
    out: Out,
    week: Annotated[
        list[str] | None,
        Option(metavar="DATE", help="Keep only the week from this day of 2016. May be given more than once."),
    ] = None,
    flexible: Annotated[bool, Option("--flexible", help="Make its chargers and heat pumps flexible loads.")] = False,
    as_json: Json = False,
) -> None:
    """Write a site and its profiles for a SimBench grid."""
    from gridpact.inputs.grids.simbench_site import import_simbench

    imported = import_simbench(code, out, week or [], flexible=flexible)
    _show(imported.document, imported.lines, as_json)


@app.command()
def pandapower(
    net: Annotated[Path, Argument(metavar="NET.json", help="A network saved by pandapower.to_json.")],
    out: Out,
    timezone: Annotated[str, Option(metavar="TZ", help="The site's time zone.")] = "UTC",
    transformer: Annotated[int | None, Option(metavar="INDEX", help="Take only this transformer's grid.")] = None,
    as_json: Json = False,
) -> None:
    """Write a site for a radial low-voltage network."""
    from gridpact.inputs.grids.pandapower.json_file import import_pandapower

    imported = import_pandapower(net, out, zone=timezone, transformer=transformer)
    _show(imported.document, imported.lines, as_json)


@app.command()
def meter(
    file: File,
    timezone: Zone,
    unit: EnergyUnit = None,
    date_order: DateOrder = None,
    stamp: StampSide = None,
    decimal: DecimalMark = None,
    values: Values = None,
    direction: Direction = None,
    import_column: ImportColumn = None,
    export_column: ExportColumn = None,
    member: Member = None,
    fill_gaps: Annotated[bool, Option("--fill-gaps", help="Fill them with the mean for the time of day.")] = False,
    out: OutFile = None,
    as_json: Json = False,
) -> None:
    """Read a meter export, and say what was understood."""
    from gridpact.inputs.hints import MeterFile
    from gridpact.inputs.meter import read_meter
    from gridpact.schema import parse

    shape = {"unit": unit, "date_order": date_order, "stamp": stamp, "decimal": decimal, "values": values}
    sides = {"direction": direction, "import_column": import_column, "export_column": export_column, "member": member}
    given = {"file": str(file), "timezone": timezone, "fill_gaps": fill_gaps, **shape, **sides}
    data = read_meter(Path(), parse(MeterFile, given, source="import meter"), timezone)

    series = data.import_kw
    columns = {"import_kwh": series.values * series.hours, "export_kwh": data.export_kw.values * series.hours}
    totals = {name: round(float(energy.sum()), 6) for name, energy in columns.items()}
    line = f"Imported {totals['import_kwh']:,.3f} kWh and exported {totals['export_kwh']:,.3f} kWh."
    _finish(series, columns, totals, [line, *data.notes], out, as_json)


@app.command()
def tariff(
    file: File,
    timezone: Zone,
    markup: Annotated[float, Option(help="Added to each price per kWh, before VAT.")] = 0,
    vat: Annotated[float, Option("--vat", "--vat-percent", metavar="PERCENT", help="Such as 19.")] = 0,
    unit: Annotated[str | None, Option(help="Such as EUR/MWh or p/kWh, where the file does not say.")] = None,
    column: Annotated[str | None, Option(metavar="NAME", help="The column of prices.")] = None,
    date_order: DateOrder = None,
    stamp: StampSide = None,
    decimal: DecimalMark = None,
    out: OutFile = None,
    as_json: Json = False,
) -> None:
    """Read a day-ahead or retail price file, and say what was understood."""
    from gridpact.inputs.hints import PriceFile
    from gridpact.inputs.prices import read_prices
    from gridpact.schema import parse

    shape = {"unit": unit, "date_order": date_order, "stamp": stamp, "decimal": decimal, "column": column}
    given = {"file": str(file), "timezone": timezone, "markup": markup, "vat_percent": vat, **shape}
    data = read_prices(Path(), parse(PriceFile, given, source="import tariff"), timezone)

    series, prices = data.per_kwh, data.per_kwh.values
    mean = series.overall_mean
    figures = {"mean_price": mean, "min_price": prices.min(), "max_price": prices.max()}
    added = f", with a markup of {markup:g} and {vat:g} % VAT" if markup or vat else ""
    line = f"A kWh costs {prices.min():.5g} to {prices.max():.5g}, and {mean:.5g} on average{added}."
    totals = {name: round(float(value), 9) for name, value in figures.items()}
    _finish(series, {"price_per_kwh": prices}, totals, [line, *data.notes], out, as_json)


def _finish(
    series: "Series",
    columns: "dict[str, Floats]",
    totals: dict[str, float],
    notes: list[str],
    out: Path | None,
    as_json: bool,
) -> None:
    from gridpact.inputs.plain_csv import write_plain_csv
    from gridpact.units import iso

    step_s, gaps, first, last = series.step_s, series.gaps, iso(series.starts[0]), iso(series.ends[-1])
    missing = series.missing_intervals
    lines = [f"{len(series.starts):,} intervals, usually of {step_s / 60:g} minutes, from {first} to {last}.", *notes]
    lines.append(
        f"Gaps, left open: {len(gaps)}, of {missing} intervals, from {iso(gaps[0][0])}." if gaps else "No gaps."
    )

    if out:
        write_plain_csv(out, series, columns)
        lines.append(f"Wrote {out}.")

    timing = {"intervals": len(series.starts), "interval_minutes": step_s / 60, "first_start": first, "last_end": last}
    _show({**timing, "missing_intervals": missing, **totals, "notes": notes[1:]}, lines, as_json)


def _show(document: dict[str, object], lines: list[str], as_json: bool) -> None:
    if as_json:
        show_json(document)
    else:
        for line in lines:
            say(line)
