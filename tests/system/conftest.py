import itertools

import pytest

from helpers import gridpact


@pytest.fixture
def testbed(tmp_path):
    """Runs `gridpact testbed`, and returns its folder and its output."""
    numbers = itertools.count()

    def run(*arguments):
        folder = tmp_path / f"run-{next(numbers)}"
        return folder, gridpact("testbed", *arguments, "--out", folder).stdout

    return run
