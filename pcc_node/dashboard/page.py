"""The page's files, and the page as one file that needs no server."""

import re
from collections.abc import Sequence
from importlib.metadata import distribution
from pathlib import Path

from pydantic_core import to_json

from pcc_node.dashboard.views import Views

ASSETS = ("style.css", "plotly.min.js", "format.js", "charts.js", "feeder.js", "tables.js", "app.js")
# A report's totals cover its whole period, but only this many of its last slots can be stepped through.
MOST_DETAILED_SLOTS = 336


def asset(name: str) -> Path:
    if name == "plotly.min.js":
        return Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
    return Path(__file__).parent / "static" / name


def self_contained(
    views: Views, start: int, end: int, slots: list[int], findings: Sequence[str] = (), warnings: Sequence[str] = ()
) -> str:
    """`findings` are sentences that the ledger alone does not give. `warnings` stand above all figures."""
    answers: dict[str, object] = {"live": None, "slots": views.window(end, start=start, most=-1)}
    answers |= {"findings": findings, "warnings": warnings}
    answers |= {f"slots/{slot}": views.slot(slot) for slot in slots[-MOST_DETAILED_SLOTS:]}
    # With no "<" in it, no name can end the script element.
    data = to_json(answers, inf_nan_mode="null").decode().replace("<", "\\u003c")

    def inline(match: re.Match[str]) -> str:
        if name := match["style"]:
            return f"<style>{asset(name).read_text('utf-8')}</style>"
        if name := match["script"]:
            return "<script>" + asset(name).read_text("utf-8").replace("</script", "<\\/script") + "</script>"
        return f'<script type="application/json" id="answers">{data}</script>'

    parts = r'<link rel="stylesheet" href="(?P<style>.+?)">|<script src="(?P<script>.+?)"></script>|<!-- answers -->'
    return re.sub(parts, inline, asset("index.html").read_text("utf-8"))
