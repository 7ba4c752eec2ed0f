"""A relay's quotas. Its guests are behind symmetric NATs, so only circuits join them."""

from __future__ import annotations

import itertools
import time

from ..daemon import Daemon, stop, wait
from ..network import Nat
from ..scenario import Lab
from .common import KIB, MIB, check_timeout, limit, noise


def relay(lab: Lab, quota: str) -> Daemon:
    return Daemon(lab.server(), flags=["--relay"], config=f"limits.relay_{quota}")


def guest(lab: Lab, *relays: Daemon) -> Daemon:
    return Daemon(lab.laptop(Nat.SYMMETRIC), *relays)


@limit
def limit_of_a_relays_places(lab: Lab) -> None:
    small = relay(lab, "reservations = 2")
    first, second = guest(lab, small), guest(lab, small)
    for it in (first, second):
        it.await_relays(small)
    third = guest(lab, small)
    third.await_path(small, "direct")

    # A guest wants two places, and asks the first relay before the second has started.
    other = lab.hub(small)
    third.await_relays(other)
    stop(first)
    third.await_relays(small, other)


@limit
def limit_of_a_relays_circuits(lab: Lab) -> None:
    """Three guests would need three circuits."""
    hub = relay(lab, "circuits = 2")
    guests = [guest(lab, hub) for _ in range(3)]
    for it in guests:
        it.await_relays(hub)
    pairs = list(itertools.combinations(guests, 2))

    def apart() -> list[tuple[Daemon, Daemon]]:
        """The pair that has no link, once there is only one."""
        found = [(one, two) for one, two in pairs if not (one.peer(two) and two.peer(one))]
        return found if len(found) == 1 else []

    one, two = wait("just two circuits", apart)[0]
    assert (refusal := one.post(f"/agents/ping/{two.id}")).get("code") in ("NO_ANSWER", "NO_RELAY"), refusal
    stop(next(it for it in guests if it not in (one, two)))
    wait("a circuit", lambda: one.post(f"/agents/ping/{two.id}")["ok"])


@limit
def limit_of_a_circuits_bytes(lab: Lab) -> None:
    """A link's own count leaves out what TLS adds. The end of a circuit shows as a link that is younger."""
    most = 2 * MIB
    alice, bob = lab.friends(Nat.SYMMETRIC, relay(lab, f"circuit_bytes = {most}"))
    wait("the link to age", lambda: alice.peer(bob).get("connected_secs", 0) >= 3)
    aged_at, carried = time.monotonic(), 0
    for count, (sender, recipient) in enumerate(itertools.cycle([(alice, bob), (bob, alice)]), 1):
        sender.deliver(recipient, noise(32 * KIB))
        least_age = 2 + time.monotonic() - aged_at
        if (link := alice.peer(bob)).get("connected_secs", 0) < least_age:
            break
        carried = link["bytes_sent"] + link["bytes_received"]
        assert carried <= most + 16 * KIB, "the circuit has not ended"
    assert carried > 0.95 * most, f"the circuit ended after {carried} bytes"
    assert len(alice.inbox()) + len(bob.inbox()) == 2 + count


@limit
def limit_of_a_circuits_time(lab: Lab) -> None:
    hub = relay(lab, "circuit_secs = 10")
    bob = guest(lab, hub)
    bob.await_relays(hub)
    alice = Daemon(lab.laptop(Nat.SYMMETRIC), hub, start=False)
    began = time.monotonic()
    alice.start()
    alice.converse(bob)
    ages = [0]

    def has_ended() -> bool:
        ages.append(alice.peer(bob).get("connected_secs", -1))
        return ages[-1] < ages[-2]

    wait("the circuit to end", has_ended)
    check_timeout(began, 10)
    alice.converse(bob)
