"""A home's bundle lacks the mathematics, so nothing that it runs may load it."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize("module", ["load_node.main", "der_node.main", "deploy.doctor", "deploy.restoring"])
def test_a_home_loads_no_numpy(module):
    script = f"import sys, {module}; print(*{{'numpy', 'scipy', 'aiohttp', 'h11'}} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"
