"""What queued requests and subscriptions may put in the outbox."""

from __future__ import annotations

from collections.abc import Iterator

from ..daemon import Daemon, Json, ok, stop, wait
from ..scenario import Lab
from .common import JOB, KIB, MIB, UNPACED, Worker, ask, attempt, check_refusal, each, limit, long_limit, pair, promptly


def events(daemon: Daemon, correlation_id: str) -> Iterator[Json]:
    after = 0
    while page := daemon.get(f"/xp/inbox?after={after}&limit=1000&correlation_id={correlation_id}")["events"]:
        yield from page
        after = page[-1]["seq"]


def queued(sender: Daemon, recipient: Daemon) -> int:
    return sum(it["events"] for it in sender.get("/xp/outbox")["queues"] if it["to"] == recipient.id)


@long_limit
def limit_of_a_contacts_queued_answer(lab: Lab) -> None:
    alice, bob = pair(lab)
    worker = Worker(bob)
    # Each response counts as its JSON, quotes included, and 6 KiB.
    text = "x" * (MIB - 6 * KIB - 2)

    def last_response(excess: int) -> Json:
        sent = ok(alice, "POST /xp/send", to=bob.id, kind=JOB, payload={})
        call, path = worker.take(), f"/xp/inbox?limit=1&wait_ms=60000&correlation_id={sent['correlation_id']}&after="
        after = 0
        for _ in range(31):
            worker.answer(call, text, "chunk")
            (chunk,) = alice.get(f"{path}{after}")["events"]
            assert chunk["payload"] == text
            after = chunk["seq"]
        with promptly():
            worker.answer(call, text + "x" * excess)
            return alice.get(f"{path}{after}")["events"][0]

    assert last_response(0)["payload"] == text
    check_refusal(last_response(1), "FIELD_OUT_OF_RANGE", f"{32 * MIB} bytes")


@limit
def limit_of_events_waiting_for_a_caller(lab: Lab) -> None:
    """A caller's requests are handled one at a time, and each answer adds one to what waits."""
    alice, bob = pair(lab, "limits.pair_turns = 0")
    worker = Worker(bob)
    for n in range(3):
        assert ok(alice, "POST /xp/send", to=bob.id, kind=JOB, payload={"n": n}, wait_ms=60_000)["state"] == "delivered"
    first = worker.take()
    stop(alice)
    each(range(998), lambda n: bob.send(alice, n, patience=0))
    worker.answer(first, {})
    second = worker.take()
    assert queued(bob, alice) == 999
    worker.answer(second, {})
    wait("the answer to be queued", lambda: queued(bob, alice) == 1000)
    # Longer than the pause between two looks at a request that waits.
    assert not worker.calls(wait_ms=3000)
    alice.start()
    assert worker.take()["payload"] == {"n": 2}


@long_limit
def limit_of_events_waiting_for_a_subscriber(lab: Lab) -> None:
    alice, bob = pair(lab, UNPACED)
    ok(bob, "PUT /xp/collections/lab.item", access="contacts")
    subscription = attempt(alice, bob, "lab.item.subscribe", {})["correlation_id"]
    stop(alice)

    def change(n: int) -> None:
        ask(bob, bob, "lab.item.create", {"id": str(n)})

    each(range(10_000), change)
    wait("the changes to be queued", lambda: queued(bob, alice) == 10_000)
    assert bob.get("/xp/subscribers")["subscribers"]
    with promptly():
        change(10_000)
        assert not bob.get("/xp/subscribers")["subscribers"]

    alice.start()
    wait("the queue to empty", lambda: not queued(bob, alice), patience=300)
    kinds, last = [], None
    for last in events(alice, subscription):
        kinds.append(last["kind"])
    assert kinds[:-1] == ["lab.item.changed"] * 10_000
    check_refusal(last, "QUOTA_EXCEEDED", "uncollected")
