"""Old names still import, and say where they went."""

import subprocess
import sys
from importlib import import_module
from operator import attrgetter

import pytest

from gridpact.moved import MOVED

from helpers import command


def python(code, *flags):
    return subprocess.run([sys.executable, *flags, "-c", code], capture_output=True, text=True)


@pytest.mark.parametrize("old", [old for old in MOVED if ":" not in old])
def test_a_module_that_is_gone_warns_and_gives_the_new_ones_contents(old):
    sys.modules.pop(old, None)
    with pytest.warns(DeprecationWarning) as caught:
        module = import_module(old)
    assert f"{old} has moved to {MOVED[old]}" in [str(each.message) for each in caught]

    renamed = {each.partition(":")[2] for each in MOVED if each.startswith(f"{old}:")}
    for name, value in vars(import_module(MOVED[old])).items():
        if callable(value) and not name.startswith("__") and name not in renamed:
            assert getattr(module, name) is value


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("old", [old for old in MOVED if ":" in old])
def test_a_name_that_has_moved_warns_and_is_the_new_one(old):
    (module, name), (new_module, _, new_name) = old.split(":"), MOVED[old].partition(":")
    value = attrgetter(new_name or name)(import_module(new_module))
    with pytest.warns(DeprecationWarning, match=f"{module}.{name} has moved to {new_module}.{new_name or name}"):
        assert getattr(import_module(module), name) is value


@pytest.mark.parametrize(
    "line",
    [
        "from gridpact.home.household import Home, Household",
        "from gridpact.home import forecast; forecast.History",
        "from gridpact.ledger import open_ledger",
        "from gridpact.protocol import cycle; cycle.Cycle",
        "from gridpact.protocol.courier import *; Courier",
        "from testbed.wires import Wire",
        "import deploy.rollout; deploy.rollout.roll_out",
    ],
)
def test_the_warning_points_at_the_line_that_uses_the_old_name(line):
    result = python(line)
    assert result.returncode == 0 and result.stderr.startswith("<string>:1: DeprecationWarning"), result.stderr


def test_a_name_that_never_was_is_still_an_error():
    assert "ImportError" in python("from gridpact.ledger import nothing").stderr
    assert "ImportError" in python("from gridpact.protocol.pcc import nothing").stderr
    assert "ModuleNotFoundError" in python("import gridpact.home.nothing").stderr


def test_no_program_uses_an_old_name():
    walk = """
import pkgutil, importlib
for name in "gridpact pcc_node der_node load_node broker deploy testbed gridpact_cli".split():
    for each in pkgutil.walk_packages(importlib.import_module(name).__path__, name + "."):
        if not each.name.endswith("__main__"):
            importlib.import_module(each.name)
"""
    result = python(walk, "-W", "always::DeprecationWarning")
    assert result.returncode == 0 and "has moved" not in result.stderr, result.stderr


def test_another_package_named_console_does_not_break_the_command(tmp_path):
    (tmp_path / "console").mkdir()
    (tmp_path / "console/__init__.py").write_text("raise SystemExit('the wrong package')")
    assert b"simulate" in subprocess.check_output(command("--help"), cwd=tmp_path)
