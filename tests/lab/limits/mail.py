"""What goes by mailbox, and what strangers may leave there."""

from __future__ import annotations

from ..daemon import Daemon, Json, ok, stop, wait
from ..network import Nat
from ..scenario import Lab
from .common import KIB, MIB, limit, long_limit, noise, promptly, use_mailbox, waiting_bytes


def by_mailbox(lab: Lab, config: str) -> tuple[Daemon, Daemon, Daemon]:
    """Two strangers that can have no link, and the second one's mailbox."""
    terms = "mailbox = {recipients = 'anyone', new_key_events_per_second = 10_000}"
    mailbox = Daemon(lab.server(), config=terms)
    alice, bob = (Daemon(lab.laptop(Nat.SYMMETRIC), mailbox, config=config) for _ in range(2))
    use_mailbox(bob, mailbox, alice)
    return alice, bob, mailbox


def fate(sender: Daemon, sent: Json) -> Json:
    return sender.get(f"/xp/outbox/{sent['id']}")


@limit
def limit_of_an_event_by_mailbox(lab: Lab) -> None:
    """The first is the largest that the defaults allow. An envelope has some room to spare, which the second passes."""
    alice, bob, mailbox = by_mailbox(lab, f"limits.event_payload_bytes = {2 * MIB}")
    alice.befriend(bob)

    def send(size: int) -> Json:
        return alice.post("/direct/send", agent_id=bob.id, payload=noise(size), wait_ms=0)

    fitting, too_large, behind = send(MIB), send(MIB + MIB // 2), send(1)
    wait("the first", lambda: fate(alice, fitting)["state"] == "delivered")
    with promptly():
        wait("the reason", lambda: "has not taken it" in (fate(alice, too_large).get("reason") or ""))
    assert [fate(alice, it)["state"] for it in (too_large, behind)] == ["queued"] * 2
    assert len(bob.inbox()) == 1

    # It now relays for them.
    mailbox.trust(bob)
    wait("a link to carry the rest", lambda: fate(alice, behind)["state"] == "delivered")
    assert len(bob.inbox()) == 3


@long_limit
def limit_of_receipts_for_strangers(lab: Lab) -> None:
    """Each event waits for its receipt, so that no two share one. Another is earned only after six minutes."""
    alice, bob, mailbox = by_mailbox(lab, "limits.stranger_events = 1000")

    def deliver(payload: Json) -> None:
        sent = alice.send(bob, payload)
        wait("the receipt", lambda: fate(alice, sent)["state"] == "delivered")

    for n in range(200):
        deliver(n)
    unanswered = alice.send(bob, 200)
    wait("it to be collected", lambda: bob.inbox()[-1] == 200 and not waiting_bytes(mailbox))
    assert fate(alice, unanswered)["state"] == "mailboxed"


@long_limit
def limit_of_strangers_mail_that_waits(lab: Lab) -> None:
    """Mail may wait while less than 64 MiB does, so the last that waits is the one that passes that."""
    alice, bob, mailbox = by_mailbox(lab, "limits.stranger_events = 1")
    first = alice.send(bob, "fills the quota")
    wait("the receipt", lambda: fate(alice, first)["state"] == "delivered" and not waiting_bytes(mailbox))
    stop(bob)

    def leave(payload: str) -> Json:
        sent = ok(alice, "POST /xp/send", to=bob.id, kind="lab.note", payload=payload, wait_ms=60_000)
        assert sent["state"] == "mailboxed", sent
        return sent

    # The recipient counts a few KiB more for each than the mailbox does, which at this size changes no outcome.
    waiting: list[Json] = []
    while waiting_bytes(mailbox) < 64 * MIB:
        waiting.append(leave(noise(700 * KIB)))
    past = leave("one more")
    bob.start()
    refusal = wait("the refusal", lambda: (it := fate(alice, past))["state"] == "refused" and it)
    assert refusal["code"] == "QUOTA_EXCEEDED" and "too much from strangers" in refusal["reason"], refusal
    assert {fate(alice, it)["state"] for it in waiting} == {"mailboxed"}
