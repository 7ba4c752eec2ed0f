"""Ways to a first peer, and the reasons when there is none."""

import os
import re
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from .daemon import Daemon, wait
from .network import PORT, PUBLIC_RANGES, Host, Nat, Segment, dropping
from .scenario import ROOT, Lab, scenario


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
def the_readmes_three_commands_each(lab: Lab) -> None:
    """Run as they stand in the README, on a LAN with no multicast, and from behind a NAT to a server."""
    block = next(it for it in (ROOT / "README.md").read_text().split("```") if "kith join LINK" in it and "kith inbox" in it)
    steps = [line.split("# ") for line in block.splitlines() if line.startswith("kith")]
    lan, server = Segment(Host(), "192.168.78"), lab.server()
    neighbours = [Host().plug_into(lan) for _ in range(2)]
    neighbours[0].rules("no_mdns", dropping("input", "udp dport 5353"))
    for hosts in [neighbours, [server, lab.laptop()]]:
        homes, link, printed = [tempfile.mkdtemp(), tempfile.mkdtemp()], "", ""
        for home in homes:
            Path(home, "config.toml").write_text(f"public_range = {PUBLIC_RANGES}")
        counts = Counter[str]()
        for command, remark in steps:
            for who in re.findall("Alice|Bob", remark.split(":")[0]):
                side = ["Alice", "Bob"].index(who)
                program = f'"$KITH" --home {homes[side]}'
                printed = hosts[side].sh(command.replace("kith", program, 1).replace("LINK", link) + " 2>/dev/null")
                link = printed.strip() if printed.startswith("kith://") else link
                counts[who] += 1
        assert "bob" in printed and "hello" in printed and counts == {"Alice": 3, "Bob": 3}, (printed, counts)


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
    wait("the same for a send", lambda: laptop.send(friend, "hello").get("code") == "CLOCK_SKEW")
