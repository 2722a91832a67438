import asyncio
import inspect
import itertools
import json
import os
import sys
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from helpers import gridpact, gridpact_json

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs the `gridpact` command in this process."""
    from gridpact_cli.main import main

    def run(*arguments, expect=0):
        monkeypatch.setattr(sys, "argv", ["gridpact", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == expect, out + err
        return SimpleNamespace(out=out, err=err, json=json.loads(out) if out and "--json" in arguments else None)

    return run


@pytest.fixture
def refused(run):
    """Runs it on bad input, which must get exit 2 and one line."""

    def refused(*arguments):
        result = run(*arguments, expect=2)
        assert (result.out, result.err.count("\n")) == ("", 1), result.err
        return result.err

    return refused


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Runs a test that is a coroutine."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters}
    asyncio.run(pyfuncitem.obj(**arguments))
    return True


@pytest.fixture
def testbed(tmp_path):
    """Runs `gridpact testbed`, checks that it replays, and returns its folder and its output."""
    numbers = itertools.count()

    def run(*arguments):
        folder = tmp_path / f"run-{next(numbers)}"
        output = gridpact("testbed", *arguments, "--out", folder).stdout
        stores = [part for store in folder.glob("fleet/nodes/*/store.sqlite") for part in ("--store", store)]
        replayed = gridpact_json("replay", folder, *stores)
        assert replayed["slots"] > 0 and replayed["notices"] > 0 and replayed["mismatches"] == 0
        return folder, output

    return run
