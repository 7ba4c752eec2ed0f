"""The caps on memory and time, and what several subjects need."""

from __future__ import annotations

import base64
import contextlib
import functools
import os
import resource
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from ..daemon import Daemon, Json, ok, stop, wait
from ..scenario import Lab, Scenario, scenario

KIB, MIB, DAY = 1 << 10, 1 << 20, 86_400
MEMORY_MB = 300
#: In seconds. A refusal takes milliseconds, unless the cores are busy.
REFUSAL_TIME = 10
#: Settings under which the rate of calls does not refuse what another limit should.
UNPACED = "limits.calls_per_second = 1_000_000"
JOB = "lab.job.run"


def limit(function: Scenario) -> Scenario:
    """A scenario in which no daemon or command may pass the cap on memory."""

    @functools.wraps(function)
    def capped(lab: Lab) -> None:
        # Homes are in memory, since thousands of syncs would take most of the time.
        tempfile.tempdir = "/dev/shm"
        function(lab)
        for daemon in Daemon.started:
            stop(daemon)
        peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * KIB / 1e6
        assert peak_mb < MEMORY_MB, f"a process took {peak_mb:.0f} MB"
        lab.figures.append(f"at most {peak_mb:.0f} MB")

    return scenario(capped)


def long_limit(function: Scenario) -> Scenario:
    """One that runs only with `--full`."""

    @functools.wraps(function)
    def if_full(lab: Lab) -> None:
        if lab.full:
            capped(lab)
        else:
            lab.figures.append("skipped without --full")

    capped = limit(function)
    return scenario(if_full)


@contextlib.contextmanager
def promptly() -> Iterator[None]:
    began = time.monotonic()
    yield
    assert (took := time.monotonic() - began) < REFUSAL_TIME, f"the refusal took {took:.1f} s"


def check_timeout(began: float, seconds: float, slack: float = REFUSAL_TIME) -> None:
    """That a timer, which started after `began`, has run out neither early nor much too late."""
    assert seconds <= (took := time.monotonic() - began) < seconds + slack, f"{took:.1f} s, and not {seconds}"


def pair(lab: Lab, config: str = "") -> tuple[Daemon, Daemon]:
    """Two linked contacts with the same settings."""
    bob = Daemon(lab.server(), config=config)
    alice = Daemon(lab.server(), bob, config=config)
    alice.befriend(bob)
    alice.await_path(bob, "direct")
    return alice, bob


def made_up_id(n: int) -> str:
    return f"{n + 1:064x}"


def noise(size: int) -> str:
    """Events are compressed, and this is not made smaller than `size`."""
    return base64.b64encode(os.urandom(size)).decode()


def each(numbers: Iterable[int], work: Callable[[int], object]) -> None:
    """In no order, and a few at once."""

    def run(share: list[int]) -> None:
        for n in share:
            work(n)

    every, threads = list(numbers), 4
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, (every[start::threads] for start in range(threads))))


def attempt(caller: Daemon, callee: Daemon, kind: str, payload: Json) -> Json:
    """The reply to a live call, with no retries, which would hide a refusal."""
    return ok(caller, "POST /xp/call", to=callee.id, kind=kind, payload=payload, retries=0, timeout_ms=120_000)


def ask(caller: Daemon, callee: Daemon, kind: str, payload: Json) -> Json:
    reply = attempt(caller, callee, kind, payload)
    assert reply["kind"] != "xp.error", reply
    return reply["payload"]


def check_refusal(reply: Json, code: str, words: str) -> None:
    """Of a call's reply, or of a response in the inbox."""
    assert reply["kind"] == "xp.error", str(reply)[:500]
    assert reply["payload"]["code"] == code and words in reply["payload"]["message"], reply["payload"]


def use_mailbox(owner: Daemon, mailbox: Daemon, *senders: Daemon) -> None:
    """Returns once the senders have heard of it."""
    wait("the mailbox", lambda: owner.post("/xp/mailboxes", mailbox=mailbox.id)["ok"])
    for sender in senders:
        sender.post(f"/agents/find/{owner.id}")
        wait("news of the mailbox", lambda: mailbox.id in str(sender.get(f"/agents/discovered/{owner.id}")))


def waiting_bytes(mailbox: Daemon) -> int:
    return int(mailbox.get("/xp/mailboxes")["holding"]["waiting_bytes"])


class Worker:
    """A service of one kind, `JOB`, whose every move the scenario makes."""

    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon
        ok(daemon, "PUT /xp/services/lab", contracts=[{"kind": JOB, "auth": {"access": "contacts"}}])

    def calls(self, wait_ms: int) -> list[Json]:
        return list(ok(self.daemon, "POST /xp/services/lab/take", wait_ms=wait_ms, lease_ms=300_000)["calls"])

    def take(self) -> Json:
        return wait("a call", lambda: self.calls(1000))[0]

    def answer(self, call: Json, payload: Json, route: str = "answer") -> None:
        ok(self.daemon, f"POST /xp/calls/{call['id']}/{route}", payload=payload)
