"""A broker for the testbed where Mosquitto is not installed. It has no TLS and no access rules."""

import sys

import iotcore

from gridpact.protocol.wire import MAX_PAYLOAD_BYTES

if __name__ == "__main__":
    iotcore.Broker(
        port=int(sys.argv[1]),
        listen="127.0.0.1",
        max_payload_size=MAX_PAYLOAD_BYTES + 1024,
        max_connections=20_000,
    ).run_forever()
