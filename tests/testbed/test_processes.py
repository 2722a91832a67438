"""A port that is handed out stays free until its server starts."""

import socket
import sys

import pytest

from testbed.processes import free_port, is_listening


def test_no_port_is_given_twice_before_anybody_listens_on_it():
    assert len({free_port() for _ in range(500)}) == 500


@pytest.mark.skipif(sys.platform != "linux", reason="other systems choose their ports by other rules")
def test_a_free_port_goes_to_no_other_program_and_can_still_be_listened_on():
    ports = {free_port() for _ in range(50)}
    for _ in range(5000):
        with socket.create_server(("127.0.0.1", 0)) as other:
            assert other.getsockname()[1] not in ports
    for port in ports:
        assert not is_listening(port)
        with socket.create_server(("127.0.0.1", port)):
            assert is_listening(port)
