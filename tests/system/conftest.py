import itertools

import pytest

from helpers import gridpact, gridpact_json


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
