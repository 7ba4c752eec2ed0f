"""Limits on the time of day. Clocks stand still, so each is met to the second."""

from __future__ import annotations

import time

from ..daemon import Daemon, ok, restart, stop, wait
from ..scenario import Lab
from .common import DAY, limit, promptly

START = int(time.time())


def clock(seconds: int) -> list[str]:
    """Stops a daemon's clock this long after `START`. Its timers still run."""
    moment = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(START + seconds))
    return ["env", "TZ=UTC", "faketime", "--exclude-monotonic", "-m", "-f", moment]


def move_to(seconds: int, *daemons: Daemon) -> None:
    for daemon in daemons:
        stop(daemon)
    for daemon in daemons:
        restart(daemon, clock(seconds))


@limit
def limit_of_a_plans_age(lab: Lab) -> None:
    acme = Daemon(lab.server(), wrapper=clock(0))
    alice, early, late = (Daemon(lab.server(), acme, wrapper=clock(0)) for _ in range(3))
    for contact in (acme, early, late):
        alice.befriend(contact)
        alice.converse(contact)
    ok(alice, "PUT /xp/recovery", organization=acme.id)
    wait("the plan to be pinned", lambda: not alice.get("/xp/recovery")["own"]["unconfirmed"])
    stop(alice)

    move_to(259_199, acme, early, late)
    move_to(259_200, late)
    ok(acme, f"POST /xp/recovery/kept/{alice.id}/issue", new_key=acme.id)
    for contact, state in [(early, "pending"), (late, "moved")]:
        wait(state, lambda: [it["state"] for it in contact.get("/xp/recovery")["successions"]] == [state])
    assert not early.get(f"/contacts/{acme.id}")["ok"]
    assert late.get(f"/contacts/{acme.id}")["contact"]["trust_level"] == "trusted"


@limit
def limit_of_coordinations_memory(lab: Lab) -> None:
    """Two of each end a second apart, so the first one's going shows that the second has been spared."""
    bob = Daemon(lab.server(), wrapper=clock(0))
    alice = Daemon(lab.server(), bob, wrapper=clock(0))
    alice.befriend(bob)
    alice.await_path(bob, "direct")

    def propose(seconds: int) -> str:
        reply = ok(alice, "POST /xp/proposals", to=[bob.id], terms={"what": "tea"}, expires_in=seconds)
        return f"/xp/proposals/{reply['proposal_id']}"

    def delegate(seconds: int) -> str:
        reply = ok(alice, "POST /xp/delegations", to=bob.id, task="count", timeout_secs=seconds)
        return f"/xp/delegations/{reply['delegation_id']}"

    def await_forgotten(paths: list[str]) -> None:
        with promptly():
            wait("them to be forgotten", lambda: all(alice.get(it).get("code") == "ENTITY_NOT_FOUND" for it in paths))

    agreed = propose(60)
    wait("the proposal", lambda: bob.post(f"{agreed}/respond", status="accepted")["ok"])
    wait("the commitment", lambda: alice.get(agreed)["state"] == "committed")
    first, second = ([propose(seconds), delegate(seconds)] for seconds in (60, 61))
    stop(bob)
    # A node forgets nothing by a clock that has leapt, until a peer agrees with it.
    witness = Daemon(lab.server(), alice, wrapper=clock(0))

    move_to(60 + 30 * DAY, alice, witness)
    await_forgotten(first)
    wait("the others", lambda: [alice.get(it).get("state") for it in second] == ["expired", "timed_out"])
    move_to(61 + 30 * DAY, alice, witness)
    await_forgotten(second)
    assert alice.get(agreed)["state"] == "committed"
