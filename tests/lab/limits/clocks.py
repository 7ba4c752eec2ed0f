"""Limits on the time of day. Clocks stand still, so each is met to the second."""

from __future__ import annotations

import contextlib
import sqlite3
import time

from ..daemon import Daemon, ok, restart, stop, wait
from ..scenario import Lab
from .common import DAY, limit, promptly, use_mailbox, waiting_bytes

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
def limit_of_clock_skew(lab: Lab) -> None:
    """A clock that stands still dates its announcements a few milliseconds ahead, so 600 s itself would be too much."""
    for skew in (599, 601):
        # Either end may be the one that dials.
        for first, second in [(0, skew), (skew, 0)]:
            bob = Daemon(lab.server(), wrapper=clock(first))
            alice = Daemon(lab.server(), bob, wrapper=clock(second))
            behind, ahead = (bob, alice) if first < second else (alice, bob)
            if skew < 600:
                alice.converse(bob)
                assert not any("clock" in str(it.status()["warnings"]) for it in (alice, bob))
            else:
                with promptly():
                    wait("a warning", lambda: "clock is 601 s behind" in str(behind.status()["warnings"]))
                    wait("a warning", lambda: "clock is 601 s ahead" in str(ahead.status()["warnings"]))
                assert not alice.peer(bob) and not bob.peer(alice)


@limit
def limit_of_a_parcels_date(lab: Lab) -> None:
    """Bob and the mailbox agree on a time that is two hours ahead, so his parcels reach Alice with no link to compare clocks."""
    mailbox = Daemon(lab.server(), config="mailbox.recipients = 'anyone'")
    alice, bob = (Daemon(lab.server(), mailbox) for _ in range(2))
    alice.befriend(bob)
    alice.converse(bob)
    use_mailbox(alice, mailbox, bob)
    use_mailbox(bob, mailbox, alice)
    ahead = ["faketime", "--exclude-monotonic", "-m", "-f", "+2h"]

    def query(daemon: Daemon, sql: str) -> int:
        with contextlib.closing(sqlite3.connect(daemon.home / "kith.db")) as database:
            return int(database.execute(sql).fetchone()[0])

    stop(bob)
    sent = alice.send(bob, "to the future")
    assert sent["state"] == "mailboxed", sent
    stop(alice)
    restart(mailbox, ahead)
    restart(bob, ahead)
    receipts = f"SELECT count(*) FROM held WHERE waiting AND lower(hex(recipient)) NOT IN ('{alice.id}', '{bob.id}')"
    wait("Bob's receipt", lambda: query(mailbox, receipts))
    receipt = query(mailbox, receipts.replace("count(*)", "max(rowid)"))
    assert bob.send(alice, "from the future")["state"] == "mailboxed"
    stop(bob)

    restart(mailbox)
    restart(alice)
    wait("Bob's event", lambda: "from the future" in alice.inbox())
    wait("Alice to collect the receipt", lambda: not query(mailbox, f"{receipts} AND rowid <= {receipt}"))
    assert alice.get(f"/xp/outbox/{sent['id']}")["state"] == "mailboxed"
    stop(alice)
    assert query(alice, f"SELECT announced_at FROM agents WHERE lower(hex(id)) = '{bob.id}'") <= time.time() * 1000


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


@limit
def limit_of_how_long_mail_is_held(lab: Lab) -> None:
    """Two senders leave mail a second apart, and are gone before they could leave it again."""
    mailbox = Daemon(lab.server(), config="heartbeat_secs = 2\nmailbox.recipients = 'anyone'", wrapper=clock(0))
    bob, *senders = (Daemon(lab.server(), mailbox, wrapper=clock(0)) for _ in range(3))
    use_mailbox(bob, mailbox, *senders)
    stop(bob)
    for second, sender in enumerate(senders):
        move_to(second, mailbox)
        sent = ok(sender, "POST /xp/send", to=bob.id, kind="lab.note", payload=second, expires_in=90 * DAY, wait_ms=60_000)
        assert sent["state"] == "mailboxed", sent
        stop(sender)
    both = waiting_bytes(mailbox)

    # A node deletes nothing after such a leap until a peer's clock agrees.
    move_to(30 * DAY, mailbox)
    Daemon(lab.server(), mailbox, wrapper=clock(30 * DAY))
    with promptly():
        wait("the first to go", lambda: waiting_bytes(mailbox) < both)
    move_to(30 * DAY, bob)
    assert wait("the second", bob.inbox) == [1]
