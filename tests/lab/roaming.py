"""Networks that change, vanish and split."""

import os
import signal
import time
from collections.abc import Callable

from .daemon import Daemon, wait
from .network import Host, Nat, Router, dropping
from .scenario import Lab, scenario


@scenario
def laptop_wakes_on_another_network(lab: Lab) -> None:
    hub = lab.hub()
    laptop, friend = lab.friends(Nat.CONE, hub)
    heard = laptop.listen("news")
    for nat in Nat:
        laptop.process.send_signal(signal.SIGSTOP)
        laptop.host.unplug()
        assert friend.send(laptop, nat.name, patience=0)["state"] == "queued"
        wait("the friend to notice", lambda: not friend.peer(laptop))
        laptop.host.plug_into(lab.router(nat).lan)
        with lab.timed(f"behind a {nat.name.lower()} NAT after", target=5):
            laptop.process.send_signal(signal.SIGCONT)
            laptop.deliver(friend)
            wait("the waiting event", lambda: nat.name in laptop.inbox())
        wait("the topic", lambda: friend.publish("news", nat.name) == 1)
        heard.expect(nat.name)


@scenario
def laptop_changes_network_while_awake(lab: Lab) -> None:
    laptop, friend = lab.friends(Nat.CONE, lab.hub())
    for _ in range(3):
        laptop.await_path(friend, "direct")
        router = lab.router()
        laptop.host.unplug()
        laptop.host.plug_into(router.lan)
        with lab.timed("delivery after", target=5):
            friend.deliver(laptop)
            laptop.deliver(friend)
        wait("the new address", lambda: friend.peer(laptop).get("address", "").startswith(f"{router.ip}:"))


def outages(lab: Lab, switch: Callable[[Host, Router, bool], object]) -> None:
    """`switch` turns the laptop's network off and on."""
    hub, router = lab.hub(), lab.router()
    laptop, friend = Daemon(router.host(), hub), Daemon(lab.laptop(), hub)
    laptop.befriend(friend)
    laptop.converse(friend)
    for outage in (5, 12, 30):
        laptop.await_path(friend, "direct")
        switch(laptop.host, router, False)
        returns_at = time.monotonic() + outage
        for sender, recipient in [(laptop, friend), (friend, laptop)]:
            assert sender.send(recipient, outage, patience=0)["state"] == "queued"
        wait("an honest status", lambda: friend.peer(laptop).get("stalled", True))
        wait("the laptop's too", lambda: laptop.peer(friend).get("stalled", True))
        assert laptop.status()["queued"] == 1
        time.sleep(max(0, returns_at - time.monotonic()))
        with lab.timed(f"after {outage} s away", target=5):
            switch(laptop.host, router, True)
            wait("both events", lambda: outage in laptop.inbox() and outage in friend.inbox())
        wait("a healthy link", lambda: laptop.peer(friend).get("stalled") is False)
        wait("an empty outbox", lambda: laptop.status()["queued"] == 0)


@scenario
def route_vanishes_and_returns(lab: Lab) -> None:
    def switch(host: Host, _: Router, is_on: bool) -> None:
        host.sh(f"ip route {'add' if is_on else 'delete'} default via {host.gateway}")

    outages(lab, switch)


@scenario
def uplink_fails_with_no_sign_on_the_laptop(lab: Lab) -> None:
    def switch(_: Host, router: Router, is_on: bool) -> None:
        router.rules("outage", "" if is_on else dropping("forward", ""))

    outages(lab, switch)


@scenario
def two_hundred_contacts_never_answer(lab: Lab) -> None:
    me, crowd = Daemon(lab.server()), lab.server()
    contacts = []
    for port in range(10_000, 10_200):
        contact = Daemon(crowd, me, port=port)
        wait("a link", lambda: me.peer(contact))
        me.trust(contact)
        me.deliver(contact)
        contact.kill(signal.SIGTERM)
        contacts.append(contact)
    crowd.rules("silence", dropping("input", "iifname up0"))
    for contact in contacts:
        assert me.send(contact, "anyone?", patience=0)["state"] == "queued"

    def peaks(seconds: int) -> tuple[float, int, int]:
        samples, log_length = [], len(me.log())
        for _ in range(seconds):
            time.sleep(1)
            samples.append((me.memory_mb(), len(os.listdir(f"/proc/{me.process.pid}/fd"))))
        memory, descriptors = zip(*samples)
        return max(memory), max(descriptors), len(me.log()) - log_length

    early, late = peaks(45), peaks(45)
    lab.figures.append(f"MB, descriptors, log bytes: {early} then {late}")
    assert crowd.counted("silence") > len(contacts), "they were never dialled"
    assert late[0] <= early[0] * 1.1 and late[2] == 0
    # Each dial holds a socket, and more of them may overlap in one period than in the other.
    assert late[1] <= early[1] + len(contacts) // 4
    friend = Daemon(lab.server(), me)
    friend.converse(me)


@scenario
def partition_heals_although_neither_side_wants_more_peers(lab: Lab) -> None:
    first = lab.hub()
    nodes = [Daemon(lab.server(), first) for _ in range(28)]
    left, right = nodes[::2], nodes[1::2]
    for side in (left, right):
        for n, node in enumerate(side):
            for other in side[:n]:
                wait("a link", lambda: node.post(f"/agents/ping/{other.id}")["ok"])

    def crossings() -> int:
        ours = {node.id for node in left}
        return sum(peer["agent_id"] in ours for node in right for peer in node.get("/peers")["peers"])

    assert crossings()
    first.kill()
    lab.cut_off([node.host for node in left])
    wait("the split", lambda: not crossings())
    time.sleep(10)  # For the dials that were under way to fail.
    assert all(node.status()["peers"] >= 12 for node in nodes)
    lab.cut_off([])
    with lab.timed("healed after"):
        wait("a link across", crossings)
