"""Ways to a first peer, and the reasons when there is none."""

import os
import subprocess
from pathlib import Path

from .daemon import Daemon, wait
from .network import PORT, Host, Nat, Segment
from .scenario import Lab, scenario


@scenario
def mdns_needs_no_configuration(lab: Lab) -> None:
    lan = Segment(Host(), "192.168.77")
    hidden = Daemon(Host().plug_into(lan))
    with lab.timed("met after"):
        alice, bob = (Daemon(Host().plug_into(lan), lan=True) for _ in range(2))
        alice.await_path(bob, "direct")
    alice.converse(bob)
    assert hidden.status()["peers"] == 0


@scenario
def peer_by_dns_name_and_then_saved_peers(lab: Lab) -> None:
    hub = lab.hub()
    other = lab.hub(hub)
    names = Path(os.environ["TMPDIR"], "hosts")
    names.write_text("")
    subprocess.run(["mount", "--bind", names, "/etc/hosts"], check=True)
    host = lab.laptop()
    host.rules("no_resolver", "chain leave { type filter hook output priority 0; th dport 53 drop; }")
    laptop = Daemon(host, f"hub.test:{PORT}")
    wait("a warning", lambda: f"--peer hub.test:{PORT}" in str(laptop.status()["warnings"]))
    names.write_text(f"{hub.host.ip} hub.test\n")
    wait("both hubs", lambda: laptop.peer(hub) and laptop.peer(other))
    laptop.converse(other)
    laptop.kill()
    hub.kill()
    laptop.start()
    wait("the saved peer", lambda: laptop.peer(other))


@scenario
def invitation_crosses_two_nats(lab: Lab) -> None:
    hub = lab.hub()
    host, guest = Daemon(lab.laptop(Nat.SYMMETRIC), hub), Daemon(lab.laptop(Nat.SYMMETRIC))
    host.await_relays(hub)
    link = host.cli("invite", "--label", "guest").strip()
    lab.figures.append(f"the link has {len(link)} characters")
    with lab.timed("joined after"):
        assert host.id[:8] in guest.cli("join", link)
    assert "guest" in host.cli("contacts", "list")
    host.converse(guest)


@scenario
def wrong_clock_is_named(lab: Lab) -> None:
    hub = lab.hub()
    friend = Daemon(lab.laptop(), hub)
    tomorrow = ["faketime", "--exclude-monotonic", "-m", "-f", "+1d"]
    laptop = Daemon(lab.laptop(), hub, wrapper=tomorrow)
    wait("a warning", lambda: "clock is 86400 s ahead" in str(laptop.status()["warnings"]).replace("86399", "86400"))
    wait("the reason", lambda: laptop.post(f"/agents/ping/{friend.id}")["code"] == "CLOCK_SKEW")
