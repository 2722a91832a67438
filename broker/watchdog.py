"""Runs Mosquitto, and starts it again when it has frozen:  python3 watchdog.py HOST PORT COMMAND...

Version 2.0.11 serves nobody, for ever, once the far end of a bridge has closed just before the TLS handshake.
SIGHUP is passed on, and has it read its access rules again.
"""

import os
import signal
import socket
import ssl
import subprocess
import sys
import time

# A broker that leaves a handshake unanswered for this long, this many times in a row, has frozen.
_PATIENCE_S = float(os.environ.get("GRIDPACT_BROKER_PATIENCE_S", 20))
_MISSES = 3


def answers(host: str, port: int) -> bool:
    """The kernel accepts connections even for a frozen broker, so this begins a handshake. A refusal is an answer."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations("ca.crt")
    context.check_hostname = False
    try:
        with socket.create_connection((host, port), _PATIENCE_S) as line, context.wrap_socket(line):
            return True
    except OSError as error:
        return not isinstance(error, TimeoutError)


def watch(broker: "subprocess.Popen[bytes]", host: str, port: int) -> int | None:
    """Return the broker's exit status, or None once it has frozen."""
    misses = 0
    while misses < _MISSES:
        try:
            return broker.wait(0 if misses else 3 * _PATIENCE_S)
        except subprocess.TimeoutExpired:
            misses = 0 if answers(host, port) else misses + 1
    return None


def main(host: str, port: str, *command: str) -> int:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    while True:
        with subprocess.Popen(command) as broker:
            signal.signal(signal.SIGHUP, lambda *_, broker=broker: broker.send_signal(signal.SIGHUP))
            try:
                if (status := watch(broker, host, int(port))) is not None:
                    return status
            finally:
                broker.kill()  # it stores nothing
        print(f"{time.time():.0f}: Mosquitto has frozen; starting it again.", file=sys.stderr, flush=True)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
