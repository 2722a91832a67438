"""Made-up files, each modelled on a real one that was misread. The answers in faults/ are model-labelled."""

import json
import re
import sys
import tomllib
from datetime import datetime
from pathlib import Path

import pytest

from gridpact_cli.main import main

FAULTS = Path(__file__).parent / "faults"
ANSWERS = json.loads((FAULTS / "answers.json").read_text())
TOLERANCES = {"mean_price": 1e-5, "import_kwh": 2e-3, "export_kwh": 2e-3, "load_kw": 1e-3, "pv_kw": 1e-3}
TOLERANCES |= {"intervals": 0, "customers": 0}


@pytest.fixture
def attempt(monkeypatch, capsys):
    def attempt(*arguments):
        monkeypatch.setattr(sys, "argv", ["gridpact", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *(text.replace(str(FAULTS), "") for text in capsys.readouterr())

    return attempt


@pytest.mark.parametrize("name", [name for name, answer in ANSWERS.items() if answer["kind"] == "site"])
def test_check_names_what_is_wrong(attempt, name):
    answer, (code, *said) = ANSWERS[name], attempt("check", FAULTS / name)
    assert re.search(answer["says"], "".join(said).replace(name, "")) or (answer.get("or_passes") and not code)
    assert code or not answer.get("must_fail")


@pytest.mark.parametrize("name", [name for name, answer in ANSWERS.items() if answer["kind"] != "site"])
def test_a_file_is_read_rightly_or_refused_for_the_right_reason(attempt, tmp_path, name):
    answer = ANSWERS[name]
    is_grid = answer["kind"] == "pandapower"
    flags = ["--out", tmp_path] if is_grid else ["--timezone", answer["timezone"], *answer["flags"], "--json"]
    code, out, error = attempt("import", answer["kind"], FAULTS / name, *flags)
    if code:
        assert "or_refuses" in answer and re.search(answer["or_refuses"], error.replace(name, "")), error
        return

    if is_grid:
        homes = tomllib.loads((tmp_path / "site.toml").read_text())["customers"]
        got = {"customers": len(homes)} | {key: sum(each.get(key, 0) for each in homes) for key in ("load_kw", "pv_kw")}
    else:
        got = json.loads(out)
        assert datetime.fromisoformat(got["first_start"]) == datetime.fromisoformat(answer["first_start"])
    for key in answer.keys() & TOLERANCES.keys():
        assert (got[key] or 0) == pytest.approx(answer[key], abs=TOLERANCES[key]), key
