"""Getting through routers, and knowing what they do."""

import time
from concurrent.futures import ThreadPoolExecutor

from .daemon import Daemon, wait
from .network import PORT, Line, Nat, Router, dropping
from .scenario import Lab, scenario
from .upnp import Gateway


@scenario
def first_message_after_long_silence(lab: Lab) -> None:
    """The routers forget a flow after 30 s, so even the short run outlasts that three times."""
    hub = lab.hub()
    direct, relayed = lab.friends(Nat.CONE, hub), lab.friends(Nat.SYMMETRIC, hub)
    direct[0].await_path(direct[1], "direct")
    silence = 1800 if lab.full else 100
    time.sleep(silence)
    with lab.timed(f"after {silence} s", target=1):
        for alice, bob in [direct, relayed]:
            assert alice.peer(bob)["connected_secs"] >= silence
            alice.deliver(bob)
        hub.deliver(relayed[0])


@scenario
def each_node_measures_its_position(lab: Lab) -> None:
    first = lab.hub()
    second = lab.hub(first)
    cone, symmetric = (Daemon(lab.laptop(nat), first, second) for nat in Nat)
    for daemon, nat_type, relays in [
        (second, "none", []),
        (cone, "cone", [first, second]),
        (symmetric, "symmetric", [first, second]),
    ]:
        expected = {
            "nat_type": nat_type,
            "can_receive_direct": not relays,
            "is_relay": not relays,
            "is_coordinator": not relays,
            "reachable_via": sorted(relay.machine for relay in relays),
        }
        wait(f"{expected}", lambda: expected.items() <= first.announced(daemon).items())
        assert f"nat           {nat_type}" in daemon.cli("netcheck")
    # Asking to be a relay does not make one.
    hopeful = Daemon(lab.laptop(), first, flags=["--relay"])
    wait("a verdict", lambda: hopeful.status()["can_receive_direct"] is False)
    assert not hopeful.status()["is_relay"]


@scenario
def cold_nodes_dial_each_other_at_once(lab: Lab) -> None:
    hub = lab.hub()
    alice, bob = lab.friends(Nat.CONE, hub)
    left, right = lab.server(), lab.server()
    servers = Daemon(left, f"{right.ip}:{PORT}"), Daemon(right, f"{left.ip}:{PORT}")
    for one, other in [(alice, bob), servers] * 3:

        def restart_and_write(sender: Daemon, recipient: Daemon) -> None:
            sender.start()
            sender.deliver(recipient)

        one.converse(other)
        one.kill()
        other.kill()
        with ThreadPoolExecutor() as pool:
            list(pool.map(restart_and_write, [one, other], [other, one]))
        one.await_path(other, "direct")
        wait("the link to last", lambda: one.peer(other).get("connected_secs", 0) >= 3)
        assert [p["id"] for p in one.get("/peers")["peers"]].count(other.machine) == 1


@scenario
def two_layers_of_nat(lab: Lab) -> None:
    hub = lab.hub()
    alice, bob = (Daemon(Router(lab.router().lan, Nat.CONE).host(), hub) for _ in range(2))
    alice.befriend(bob)
    with lab.timed("direct after"):
        alice.converse(bob)
        alice.await_path(bob, "direct")
    hub.kill()
    alice.converse(bob)


@scenario
def two_agents_behind_one_nat(lab: Lab) -> None:
    """The router does not loop packets back, and both want the same port of it."""
    hub, router = lab.hub(), lab.router()
    alice, bob = (Daemon(router.host(), hub) for _ in range(2))
    carol = Daemon(lab.laptop(), hub)
    for one, other in [(alice, bob), (alice, carol), (bob, carol)]:
        one.befriend(other)
        one.converse(other)
    # With mDNS, as by default, they also find the way across their LAN.
    for daemon in (alice, bob):
        daemon.kill()
        daemon.flags.remove("--no-mdns")
        daemon.start()
    alice.await_path(bob, "direct")
    assert alice.peer(bob)["address"] == bob.address


@scenario
def ipv6_behind_firewalls(lab: Lab) -> None:
    hub = Daemon(lab.server(v6=True), flags=["--relay"])
    old = Daemon(lab.laptop(), hub)
    hosts = [lab.server(v4=False, v6=True) for _ in range(2)]
    for host in hosts:
        host.rules("firewall", """chain arrive { type filter hook input priority filter;
            iifname up0 meta l4proto { tcp, udp } ct state new drop; }""")
    alice, bob = (Daemon(host, f"[{hub.host.ip6}]:{PORT}") for host in hosts)
    alice.befriend(bob)
    alice.converse(bob)
    alice.await_path(bob, "direct")
    assert alice.peer(bob)["address"] == bob.address
    # A node with only IPv4 shares no protocol with them, and goes through the relay.
    old.befriend(alice)
    old.converse(alice)


@scenario
def tcp_where_udp_is_blocked(lab: Lab) -> None:
    hub, router = lab.hub(), lab.router()
    router.block_udp()
    alice, bob = Daemon(router.host(), hub), Daemon(lab.laptop(), hub)
    alice.befriend(bob)
    alice.converse(bob)
    link = alice.peer(hub)
    assert (link["transport"], link["key_exchange"]) == ("tcp", "X25519MLKEM768")
    assert "blocked; using TCP" in alice.cli("netcheck")
    router.block_udp(False)
    wait("a move to QUIC", lambda: alice.peer(hub).get("transport") == "quic", patience=120)
    alice.converse(bob)


@scenario
def small_mtu_delay_and_loss(lab: Lab) -> None:
    bad = Line(mtu=1280, delay_ms=50, loss_percent=3)
    lab.rules("fragments", dropping("prerouting", "ip frag-off & 0x3fff != 0"))
    lab.rules("no_icmp", dropping("output", "meta l4proto icmp"))
    hub = lab.hub()
    with lab.timed("both ways after"):
        alice, bob = (Daemon(lab.laptop(line=bad), hub) for _ in range(2))
        alice.befriend(bob)
        alice.converse(bob)
    alice.await_path(bob, "direct")
    alice.deliver(bob, "x" * 100_000)
    assert alice.post(f"/agents/ping/{bob.id}")["rtt_ms"] >= 200


@scenario
def port_forward_appears_and_goes(lab: Lab) -> None:
    hub, router = lab.hub(), lab.router()
    laptop = Daemon(router.host(), hub, config="retest_secs = 2")
    outside = [f"{router.ip}:{PORT}"]
    for ports, addresses in [({}, []), ({PORT: laptop.address}, outside), ({}, [])]:
        router.forward(ports)
        expected = {"can_receive_direct": bool(ports), "addresses": addresses}
        wait(f"{expected}", lambda: expected.items() <= hub.announced(laptop).items())
        status = laptop.status()
        assert (status["can_receive_direct"], status["external_addrs"]) == (bool(ports), addresses)


@scenario
def upnp_opens_a_port_and_closes_it(lab: Lab) -> None:
    hub, router = Daemon(lab.server()), lab.router(Nat.SYMMETRIC)
    gateway = Gateway(router)
    laptop = Daemon(router.host(), hub, lan=True)
    wait("the port", lambda: laptop.status()["external_addrs"] == [f"{router.ip}:{PORT}"])
    assert f"port {PORT}, by UPnP" in laptop.cli("netcheck")
    # Nobody relays here, so the mapping is the only way in.
    caller = Daemon(lab.laptop(Nat.SYMMETRIC), hub)
    caller.converse(laptop)
    assert caller.peer(laptop)["address"] == f"{router.ip}:{PORT}"
    laptop.process.terminate()
    wait("the mapping to go", lambda: not gateway.ports)


@scenario
def private_addresses_from_a_public_peer_are_not_dialled(lab: Lab) -> None:
    hub, server, router = lab.hub(), lab.server(), lab.router()
    server.sh("ip addr add 10.9.9.9/32 dev lo")
    liar = Daemon(server, hub, flags=["--public-range=10.0.0.0/8"])
    wait("its claim", lambda: f"10.9.9.9:{PORT}" in liar.status()["external_addrs"])
    laptop = router.host()
    for host in (laptop, hub.host):
        host.rules("private", dropping("output", "ip daddr 10.0.0.0/8"))
    victim = Daemon(laptop, hub)
    victim.befriend(liar)
    victim.converse(liar)
    liar.kill()
    wait("the link to end", lambda: "code" in victim.post(f"/agents/ping/{liar.id}") and not victim.peer(liar))
    assert victim.post(f"/agents/ping/{liar.id}")["code"] == "NO_ANSWER"
    assert laptop.counted("private") == hub.host.counted("private") == 0
