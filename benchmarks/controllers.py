"""A summer and a winter week under each controller, and with no market, as a Markdown table.

usage: python benchmarks/controllers.py SITE.toml...
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

from paper_terms import on_paper_terms
from usage import gridpact

WEEKS = {"summer": "2016-07-04", "winter": "2016-12-05"}


def simulate(site: str, start: str, controller: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out, on_paper_terms(Path(site)) as copy:
        options = ["--slots", "168", "--start", start, "--controller", controller, "--out", out]
        return gridpact("simulate", copy, *options)


def row(week: str, label: str, report: dict[str, Any], prefix: str = "") -> str:
    loss, peak_in, peak_out, low, high = (
        report[prefix + name] for name in ("loss_kwh", "peak_import_kw", "peak_export_kw", "min_pu", "max_pu")
    )
    gains = [f"{0 if prefix else report[name]:.0f}" for name in ("seller_gain", "buyer_gain", "pcc_cost")]
    grid = [f"{loss:.1f}", f"{peak_in:.1f}", f"{peak_out:.1f}", f"{low:.3f}–{high:.3f}"]
    return f"| {report['site']}, {week} | {label} | {' | '.join(grid + gains)} |"


def main(*sites: str) -> None:
    print(
        "| Week | Control | Losses kWh | Peak in kW | Peak out kW | Voltage pu | Sellers € | Buyers € | PCC's cost € |"
    )
    print("|---|---|--:|--:|--:|---|--:|--:|--:|")
    for site in sites:
        for week, start in WEEKS.items():
            for number, controller in enumerate(("cbsc", "min-loss", "peak-shaving")):
                report = simulate(site, start, controller)
                if number == 0:
                    print(row(week, "no market", report, "baseline_"))
                print(row(week, f"`{controller}`", report), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
