"""A region's real Mosquitto, started as its unit does, whose bridge meets an orderly close."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from broker.watchdog import __file__ as watchdog_file
from deploy.bundles.provisioning import provision_fleet
from testbed.processes import free_port, is_listening

from helpers import needs_mosquitto, street, wait_for, write_site

pytestmark = needs_mosquitto

# In a process of its own, so that the close comes while the broker still loads its certificates.
HANG_UP = """
import socket, sys
server = socket.socket(fileno=int(sys.argv[1]))
while True:
    server.accept()[0].close()
"""


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield psutil.Process(process.pid)
        finally:
            process.terminate()


@pytest.fixture
def watched(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as far_end, (log := tmp_path / "log").open("w") as output:
        port, hub = free_port(), f"127.0.0.1:{far_end.getsockname()[1]}"
        network = {"bridged": True, "broker": hub, "region_brokers": {"region-b3": f"127.0.0.1:{port}"}}
        data = street(market={"method": "regional"}, network=network | {"listen": "127.0.0.1"})
        provision_fleet(write_site(tmp_path, data), tmp_path / "fleet")

        bundle = tmp_path / "fleet/region-brokers/region-b3"
        unit = (bundle / "gridpact-broker.service").read_text()
        program = Path(sys.executable).with_name(re.search(r"ExecStart=\S*/(\S+) --config", unit)[1])
        # It freezes some seconds after the second close, unless a client has come by then. So the watchdog comes late.
        patience = {"GRIDPACT_BROKER_PATIENCE_S": "5"}
        hang_up = [sys.executable, "-c", HANG_UP, str(far_end.fileno())]
        with running(hang_up, pass_fds=[far_end.fileno()]):
            with socket.create_connection(far_end.getsockname()) as line_up:
                assert line_up.recv(1) == b""
            with running(
                [program, "--config", bundle / "node.toml"], env=os.environ | patience, stderr=output
            ) as keeper:
                yield (
                    wait_for(lambda: next((it for it in keeper.children() if watchdog_file in it.cmdline()), None)),
                    port,
                    log,
                )
    assert not is_listening(port)


def test_a_broker_that_an_orderly_close_has_frozen_is_started_again(watched):
    watchdog, port, log = watched
    wait_for(lambda: "unexpected eof" in log.read_text() and watchdog.children())
    first = watchdog.children()[0]

    # Only version 2.0.11 freezes by itself, and only if the closes win their race. One that answers on is stopped.
    wait_for(lambda: "did not return a certificate" in log.read_text().rpartition("eof")[2] or not first.is_running())
    with suppress(psutil.NoSuchProcess):
        first.send_signal(signal.SIGSTOP)

    wait_for(lambda: not first.is_running() and is_listening(port))
    assert "has frozen" in log.read_text() and watchdog.is_running()
