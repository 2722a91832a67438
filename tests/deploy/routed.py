"""`make nat`: the PCC and the homes behind a router, and only the broker outside. It needs root, ip and nft.

This runs in a network namespace of its own, which is the inside, and makes two more.
"""

import os
import signal
import time
from contextlib import ExitStack

from releases.live_site import HOMES
from support.cards import sh
from support.installed import InstalledSite

ROUTER, OUTSIDE = (f"gridpact-{name}-{os.getpid()}" for name in ("router", "outside"))
BROKER, FIRST, SECOND = "198.51.100.1", "198.51.100.20/24", "198.51.100.77/24"
# Routers forget after minutes. This is just beyond the nodes' pings.
FORGETS_S = 25
RULES = """
table ip home {
    chain out { type nat hook postrouting priority srcnat; oifname "wan" masquerade random; }
    chain through {
        type filter hook forward priority filter; policy drop;
        ct state established accept; iifname "lan" ct state new accept;
    }
}"""


def inside(namespace, *command, **options):
    return sh("ip", "netns", "exec", namespace, *command, **options)


def wire(stack):
    for name in ROUTER, OUTSIDE:
        sh("ip", "netns", "add", name)
        stack.callback(sh, "ip", "netns", "delete", name)
    sh("ip", "link", "add", "home", "type", "veth", "peer", "lan", "netns", ROUTER)
    sh("ip", "-n", ROUTER, "link", "add", "wan", "type", "veth", "peer", "net", "netns", OUTSIDE)
    ends = ([], "home", "192.168.1.2/24"), (["-n", ROUTER], "lan", "192.168.1.1/24")
    for where, link, address in *ends, (["-n", ROUTER], "wan", FIRST), (["-n", OUTSIDE], "net", f"{BROKER}/24"):
        sh("ip", *where, "address", "add", address, "dev", link)
        for each in link, "lo":
            sh("ip", *where, "link", "set", each, "up")
    sh("ip", "route", "add", "default", "via", "192.168.1.1")
    inside(ROUTER, "nft", "-f", "-", input=RULES)
    settings = "nf_conntrack_tcp_loose=0", f"nf_conntrack_tcp_timeout_established={FORGETS_S}"
    inside(ROUTER, "sysctl", "net.ipv4.ip_forward=1", *(f"net.netfilter.{each}" for each in settings))


def test_a_site_trades_and_takes_a_rollout_through_a_router_that_forgets_and_changes_its_address(tmp_path):
    with ExitStack() as stack:
        wire(stack)
        site = InstalledSite(tmp_path, stack, {"broker": BROKER, "broker_apart": True})
        site.prefixes["broker"] = ["ip", "netns", "exec", OUTSIDE]
        site.install("broker", "pcc", *HOMES)
        site.wait_for_trade(*HOMES)
        assert "from 198.51.100.20" in site.log("broker") and "192.168." not in site.log("broker")

        # Pings keep a connection known. One that is silent for longer is forgotten, and its node dials again.
        site.running["near"].send_signal(signal.SIGSTOP)
        time.sleep(FORGETS_S + 10)
        site.running["near"].send_signal(signal.SIGCONT)
        site.wait_for_trade(*HOMES)
        assert "no connection" in site.log("near") and site.log("broker").count(" as far ") == 1

        sh("ip", "-n", ROUTER, "address", "delete", FIRST, "dev", "wan")
        sh("ip", "-n", ROUTER, "address", "add", SECOND, "dev", "wan")
        changed_at = time.time()
        print(f"Trading again {site.wait_for_trade(*HOMES) - changed_at:.0f} s after the address changed.")
        assert "from 198.51.100.77" in site.log("broker")

        site.provision("--renew", "pcc")
        assert "pcc.keeper: done" in site.rollout()
        site.wait_for_trade(*HOMES)
