"""Topics between nodes behind NATs."""

import time

from .daemon import Daemon, Listener, wait
from .network import Nat
from .scenario import Lab, scenario


@scenario
def killed_peer_is_back_at_once(lab: Lab) -> None:
    hub = lab.hub()
    for nat in Nat:
        killed, survivor = lab.friends(nat, hub)
        heard = survivor.listen(f"to-survivor-{nat.name}")
        killed.kill()
        with lab.timed(f"behind a {nat.name.lower()} NAT after", target=2):
            killed.start()
            hears = killed.listen(f"to-killed-{nat.name}")
            survivor.deliver(killed)
            killed.deliver(survivor)
            wait("its topics", lambda: survivor.publish(f"to-killed-{nat.name}", "welcome") == 1)
            wait("their topics", lambda: killed.publish(f"to-survivor-{nat.name}", "back") == 1)
            hears.expect("welcome")
            heard.expect("back")


@scenario
def subscribers_find_each_other_past_a_node_that_is_not_one(lab: Lab) -> None:
    hubs = [lab.hub()]
    # With this many peers, a node dials no stranger through a relay without a reason.
    hubs += [lab.hub(hubs[0]) for _ in range(4)]
    alice, bob = (Daemon(lab.laptop(Nat.SYMMETRIC), hubs[0]) for _ in range(2))
    with lab.timed("found after"):
        heard = bob.listen("niche")
        alice.listen("niche")
        # With no pause, a message arrives or is said to have reached nobody.
        attempts = iter(range(10_000))
        first = wait("a listener", lambda: alice.publish("niche", n := str(next(attempts))) and n)
    for text in ["same", "same", "same", "last"]:
        assert alice.publish("niche", text) == 1
    heard.expect("last")
    assert heard.texts == [first, "same", "same", "same", "last"]


@scenario
def stalled_reader_slows_nobody(lab: Lab) -> None:
    hub = lab.hub()
    alice, bob = Daemon(lab.laptop(), hub), Daemon(lab.laptop(), hub, config="limits.reader_bytes = 1048576")
    stalled, keen = bob.open("GET", "/events?topic=burst"), bob.listen("burst")
    alice.befriend(bob)
    alice.converse(bob)
    wait("a listener", lambda: alice.publish("burst", "start") == 1)
    for n in range(400):
        alice.publish("burst", text := f"{n:08}" * 8192)
        wait("the keen reader", lambda: keen.texts[-1:] == [text])
    late = Listener(stalled)
    wait("the stalled reader", lambda: len(late.texts) + late.missed == 401)
    assert late.missed > 0 and keen.missed == 0


@scenario
def idle_laptop_in_a_growing_network(lab: Lab) -> None:
    """The full run lasts a whole heartbeat, and so counts every node's announcement.

    A short one may meet a burst that comes once, as when a node publishes its listings again. It then measures
    again, but the burst still counts against the budget for a whole heartbeat.
    """
    budget, heartbeat = 4000, 600
    seconds, tries = (heartbeat, 1) if lab.full else (30, 3)
    hub = lab.hub()
    laptop = Daemon(lab.laptop(), hub)
    for size in (4, 24):
        while len(Daemon.started) < size:
            Daemon(lab.server(), hub)
        wait("it to hear of all", lambda: laptop.status()["discovered"] == size - 1)
        time.sleep(15)
        began = laptop.host.traffic()
        for _ in range(tries):
            before = laptop.host.traffic()
            time.sleep(seconds)
            rate = (laptop.host.traffic() - before) // seconds
            lab.figures.append(f"{rate} B/s among {size}")
            if rate < budget:
                break
        assert rate < budget and laptop.host.traffic() - began < budget * heartbeat, lab.figures
