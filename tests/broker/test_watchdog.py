"""A region's real Mosquitto, started as its unit does, whose bridge meets an orderly close."""

import os
import re
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress

import psutil
import pytest

from broker.mosquitto import find_mosquitto
from deploy.provisioning import provision_fleet
from testbed.processes import free_port, is_listening

from helpers import needs, needs_mosquitto, street, wait_for, write_site

pytestmark = [needs_mosquitto, needs("chrt", "taskset")]
CORE = min(os.sched_getaffinity(0))


def hang_up(server):
    """On the broker's core and ahead of it, so that the close comes before its handshake."""
    os.sched_setaffinity(0, {CORE})
    with suppress(OSError):
        while True:
            server.accept()[0].close()


@pytest.fixture
def watched(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as far_end, (log := tmp_path / "log").open("w") as output:
        port, hub = free_port(), f"127.0.0.1:{far_end.getsockname()[1]}"
        network = {"bridged": True, "broker": hub, "region_brokers": {"region-b3": f"127.0.0.1:{port}"}}
        data = street(market={"method": "regional"}, network=network | {"listen": "127.0.0.1"})
        provision_fleet(write_site(tmp_path, data), tmp_path / "fleet")

        bundle = tmp_path / "fleet/region-brokers/region-b3"
        settings = bundle / "mosquitto.conf"
        settings.write_text("user root\n" * (os.geteuid() == 0) + settings.read_text())
        line = re.search("ExecStart=/usr/bin/python3 (.*)", (bundle / "gridpact-broker.service").read_text())[1]
        line = line.replace("/usr/sbin/mosquitto", f"taskset -c {CORE} chrt --idle 0 {find_mosquitto()}")
        patience = {"GRIDPACT_BROKER_PATIENCE_S": "1"}
        command = [sys.executable, *line.split()]
        with subprocess.Popen(command, cwd=bundle, env=os.environ | patience, stderr=output) as watchdog:
            try:
                yield psutil.Process(watchdog.pid), far_end, port, log
            finally:
                watchdog.terminate()
    assert not is_listening(port)


def test_a_broker_that_an_orderly_close_has_frozen_is_started_again(watched):
    watchdog, far_end, port, log = watched
    threading.Thread(target=hang_up, args=[far_end], daemon=True).start()
    # On a busy machine an earlier broker may have been taken for frozen, since it runs at the lowest priority.
    wait_for(lambda: "unexpected eof" in log.read_text().rpartition("has frozen")[2] and watchdog.children())
    first, restarts = watchdog.children()[0], log.read_text().count("has frozen")
    if "version 2.0.11" not in log.read_text():  # which alone freezes by itself
        first.send_signal(signal.SIGSTOP)

    wait_for(lambda: log.read_text().count("has frozen") > restarts and is_listening(port))
    assert not first.is_running() and watchdog.is_running()
