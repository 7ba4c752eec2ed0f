"""Relays: what they carry, whom they serve, and life after one."""

import time

from .daemon import Daemon, wait
from .network import PORT, Line, Nat, dropping
from .scenario import Lab, scenario


@scenario
def ten_mebibytes_and_a_long_session(lab: Lab) -> None:
    """The short run still outlasts the two minutes at which libp2p's relay would stop."""
    alice, bob = lab.friends(Nat.SYMMETRIC, lab.hub())
    chunks = [f"{n:08}" * 16384 for n in range(80)]
    with lab.timed("10 MiB in"):
        for chunk in chunks:
            alice.deliver(bob, chunk)
    assert bob.inbox()[1:] == chunks
    session = 600 if lab.full else 130
    for _ in range(session // 5):
        time.sleep(5)
        bob.deliver(alice)
    link = alice.peer(bob)
    assert (link["path"], link["key_exchange"]) == ("relayed", "X25519MLKEM768")
    assert link["connected_secs"] >= session


@scenario
def one_of_two_relays_dies(lab: Lab) -> None:
    hubs = [lab.hub()]
    hubs += [lab.hub(hubs[0]) for _ in range(2)]
    alice, bob = lab.friends(Nat.SYMMETRIC, hubs[0])
    for _ in range(2):
        wait("two relays each", lambda: all(len(d.status()["relays"]) == 2 for d in (alice, bob)))
        carrier = next(hub for hub in hubs if hub.address == alice.peer(bob)["address"])
        carrier.kill()
        hubs.remove(carrier)
        with lab.timed("delivery after", target=5):
            alice.deliver(bob)
            bob.deliver(alice)
        for daemon in (alice, bob):
            daemon.await_relays(*hubs)


@scenario
def a_blocked_relay_is_left_for_another(lab: Lab) -> None:
    hubs = [lab.hub()]
    hubs += [lab.hub(hubs[0]) for _ in range(2)]
    alice = Daemon(lab.laptop(Nat.SYMMETRIC), *hubs)
    wait("two relays", lambda: len(alice.status()["relays"]) == 2)
    blocked = next(hub for hub in hubs if hub.machine in alice.status()["relays"])
    alice.trust(blocked, "blocked")
    alice.await_relays(*(hub for hub in hubs if hub is not blocked))


@scenario
def relay_falls_silent_where_udp_is_blocked(lab: Lab) -> None:
    hubs = [lab.hub()]
    hubs.append(lab.hub(hubs[0]))
    routers = [lab.router(), lab.router()]
    for router in routers:
        router.block_udp()
    alice, bob = (Daemon(router.host(), *hubs) for router in routers)
    alice.befriend(bob)
    alice.converse(bob)
    for daemon in (alice, bob):
        daemon.await_relays(*hubs)
    lab.cut_off([next(hub.host for hub in hubs if hub.address == alice.peer(bob)["address"])])
    with lab.timed("delivery after", target=5):
        alice.deliver(bob)
        bob.deliver(alice)


@scenario
def relay_starts_late_and_restarts(lab: Lab) -> None:
    hub = Daemon(lab.server(), flags=["--relay"], start=False)
    alice, bob = (Daemon(lab.laptop(Nat.SYMMETRIC), hub) for _ in range(2))
    alice.befriend(bob)
    wait("a warning", lambda: "is not connected" in str(alice.status()["warnings"]))
    with lab.timed("late", target=5):
        hub.start()
        alice.converse(bob)
    for _ in range(2):
        hub.kill()
        with lab.timed("restarted", target=5):
            hub.start()
            alice.converse(bob)


@scenario
def without_the_flag_only_contacts_are_relayed_for(lab: Lab) -> None:
    server = Daemon(lab.server())
    alice, bob = (Daemon(lab.laptop(Nat.SYMMETRIC), server) for _ in range(2))
    wait("the reason", lambda: alice.post(f"/agents/ping/{bob.id}")["code"] == "NO_RELAY")
    assert "has no relay" in alice.cli("ping", bob.id)
    server.trust(bob, "known")
    bob.await_relays(server)
    wait("a reply", lambda: f"relayed via {server.address}" in alice.cli("ping", "-c1", bob.id))
    assert "relayed" in alice.cli("peers")
    alice.await_relays()
    server.trust(bob, "blocked")
    bob.await_relays()
    wait("the circuit to end", lambda: not alice.peer(bob))


@scenario
def traffic_leaves_the_relay_without_loss_or_reordering(lab: Lab) -> None:
    """The relay is far away, so what takes the new path would overtake what took the old."""
    hub = Daemon(lab.server(Line(delay_ms=40)), flags=["--relay"])
    routers = [lab.router(), lab.router()]
    between = "{ " + ", ".join(router.ip for router in routers) + " }"
    lab.rules("apart", dropping("forward", f"ip saddr {between} ip daddr {between}"))
    alice, bob = (Daemon(router.host(), hub) for router in routers)
    alice.befriend(bob)
    heard = bob.listen("count")
    alice.converse(bob)
    wait("a listener", lambda: alice.publish("count", "0") == 1)
    sent = [0]

    def send_one_more() -> bool:
        sent.append(len(sent))
        assert alice.publish("count", str(sent[-1])) == 1
        alice.send(bob, sent[-1], patience=0)
        return bool(alice.peer(bob)["path"] == "direct")

    assert not any(send_one_more() for _ in range(50))
    lab.rules("apart")
    wait("a direct path", send_one_more, patience=120)
    assert all(send_one_more() for _ in range(50))
    heard.expect(str(sent[-1]))
    assert heard.texts == [str(n) for n in sent]
    wait("every event", lambda: len(bob.inbox()) >= len(sent))
    assert bob.inbox() == ["hello", *sent[1:]]

    before = hub.host.traffic()
    for _ in range(20):
        alice.deliver(bob, "x" * 100_000)
    assert hub.host.traffic() - before < 500_000
    assert alice.peer(bob)["address"] == f"{routers[1].ip}:{PORT}"
