"""A home's bundle lacks the mathematics, so nothing that it runs may load it."""

import subprocess
import sys
from itertools import takewhile

import pytest

from deploy.bundles.provisioning import provision_fleet
from testbed.processes import free_port

from helpers import street, write_site


@pytest.mark.parametrize("module", ["load_node.main", "der_node.main", "deploy.doctor.checks", "deploy.restoring"])
def test_a_home_loads_no_numpy(module):
    script = f"import sys, {module}; print(*{{'numpy', 'scipy', 'aiohttp', 'h11'}} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"


def test_a_running_home_loads_no_cryptography(tmp_path):
    provision_fleet(write_site(tmp_path, street(network={"broker": f"127.0.0.1:{free_port()}"})), tmp_path / "fleet")
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "load_node",
        "--config",
        tmp_path / "fleet/nodes/near/node.toml",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as node:
        lines = [*takewhile(lambda line: "no connection to the broker" not in line, node.stderr)]
        is_running = node.poll() is None
        node.kill()
    assert is_running and any("nacl" in line for line in lines)
    assert not [line for line in lines if "cryptography" in line]
