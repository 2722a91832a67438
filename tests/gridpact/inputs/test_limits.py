"""Huge and damaged files, read by a process whose memory is capped."""

import resource
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import command

CAP_BYTES = 1_500_000_000
METER = "import", "meter", "--timezone", "UTC"


def capped(arguments):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))

    return subprocess.run(arguments, capture_output=True, text=True, preexec_fn=cap, check=False)


@pytest.mark.parametrize(
    ("name", "make", "arguments", "message"),
    [
        ("site.toml", lambda: "a" + ".a" * 20_000 + " = 1", ["check"], "deep"),
        ("commas.csv", lambda: "," * 100_000_000, METER, "columns"),
        ("tables.json", lambda: "[" + "{}," * 20_000_000 + "{}]", METER, "tables and lists"),
        ("case.json", lambda: "[" + "{}," * 20_000_000 + "{}]", ["clear"], "tables and lists"),
        (
            "net.json",
            lambda: "[" + "0," * 20_000_000 + "0]",
            ["import", "pandapower", "--out", "/dev/null/x"],
            "values",
        ),
        ("tags.xml", lambda: "<?xml version='1.0'?><a>" + "<b/>" * 20_000_000 + "</a>", METER, "split it"),
    ],
    ids=lambda value: value if isinstance(value, str) and "." in value else "",
)
def test_what_is_past_a_limit_is_refused_within_the_memory(tmp_path, name, make, arguments, message):
    (path := tmp_path / name).write_text(make())
    done = capped(command(*arguments, path))
    path.unlink()
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and message in done.stderr, done.stderr


def test_no_damage_to_a_file_crashes_its_reader(tmp_path):
    done = capped([sys.executable, Path(__file__).with_name("fuzz.py"), tmp_path, "0", "12"])
    assert done.returncode == 0, done.stdout + done.stderr
