"""A wrong clock delays mail and is named. It loses no mail, proposal, task or lock, and changes no order."""

from __future__ import annotations

import contextlib
import glob
import json
import sqlite3
import tempfile
from pathlib import Path

from .daemon import Daemon, Json, ok, stop, wait
from .scenario import Lab, scenario

DAY = 86_400
#: So that sweeps come often.
BRISK = "heartbeat_secs = 1"


class Clock:
    """The clock of a daemon that is started with `wrapper`. It can be set while that runs."""

    def __init__(self) -> None:
        (library,) = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
        self._file = Path(tempfile.mkdtemp()) / "offset"
        self.wrapper = [
            "env",
            f"LD_PRELOAD={library}",
            f"FAKETIME_TIMESTAMP_FILE={self._file}",
            "FAKETIME_NO_CACHE=1",
            "FAKETIME_DONT_FAKE_MONOTONIC=1",
            "FAKETIME_FORCE_MONOTONIC_FIX=0",
        ]
        self.set(0)

    def set(self, seconds: int) -> None:
        staged = self._file.with_suffix(".new")
        staged.write_text(f"{seconds:+d}\n")
        staged.replace(self._file)


def pair(lab: Lab, clock: Clock) -> tuple[Daemon, Daemon]:
    """Two contacts, of which the first has that clock. It has delivered "first"."""
    bob = Daemon(lab.server())
    alice = Daemon(lab.server(), bob, config=BRISK, wrapper=clock.wrapper)
    alice.befriend(bob)
    alice.await_path(bob, "direct")
    alice.deliver(bob, "first")
    return alice, bob


def history(daemon: Daemon) -> list[Json]:
    return [json.loads(line)["payload"] for line in daemon.cli("--json", "history").splitlines()]


@scenario
def a_clock_that_leaps_on_a_live_link_is_named_and_loses_nothing(lab: Lab) -> None:
    clock = Clock()
    alice, bob = pair(lab, clock)
    said = ["first"]
    for leap, way in [(40 * DAY, "ahead of"), (-40 * DAY, "behind")]:
        clock.set(leap)
        assert alice.send(bob, way, patience=0)["state"] == "queued"
        wait("a warning", lambda way=way: f"s {way} that of the peer" in str(alice.status()["warnings"]))
        assert bob.inbox() == said
        clock.set(0)
        alice.deliver(bob, "put right")
        said += [way, "put right"]
        assert bob.inbox() == said
    assert history(alice) == history(bob) == said


@scenario
def a_leap_forward_does_not_drop_the_queue(lab: Lab) -> None:
    clock = Clock()
    alice, bob = pair(lab, clock)
    stop(bob)
    queued = alice.send(bob, "queued", patience=0)
    brief = alice.post("/xp/send", to=bob.id, kind="lab.note", payload="brief", expires_in=2, wait_ms=0)
    clock.set(40 * DAY)
    # The brief one expires by the time that Alice still believes, which shows that she has swept.
    query = "SELECT state FROM outbox WHERE id = ?"
    with contextlib.closing(sqlite3.connect(f"file:{alice.home / 'kith.db'}?mode=ro", uri=True)) as database:
        wait("a sweep", lambda: database.execute(query, [bytes.fromhex(brief["id"])]).fetchone() == ("expired",))
    stop(alice)
    alice.start()
    assert alice.cli("outbox", "dismiss", "--all") == "dismissed 1\n"
    assert alice.get(f"/xp/outbox/{queued['id']}")["state"] == "queued"
    clock.set(0)
    bob.start()
    wait("the receipt", lambda: alice.get(f"/xp/outbox/{queued['id']}")["state"] == "delivered")
    assert bob.inbox() == ["first", "queued"]


@scenario
def starts_with_a_clock_that_is_behind_lose_no_mail_and_no_prekey(lab: Lab) -> None:
    clock = Clock()
    alice, bob = pair(lab, clock)
    stop(bob)

    def prekeys() -> str:
        with contextlib.closing(sqlite3.connect(f"file:{alice.home / 'kith.db'}?mode=ro", uri=True)) as database:
            return database.execute("SELECT value FROM records WHERE space = 'kith.prekeys.secrets'").fetchone()[0]

    before = prekeys()
    clock.set(-40 * DAY)
    for _ in range(2):
        stop(alice)
        alice.start()
    sent = alice.send(bob, "behind", patience=0)
    clock.set(0)
    bob.start()
    wait("the receipt", lambda: alice.get(f"/xp/outbox/{sent['id']}")["state"] == "delivered")
    assert prekeys() == before


@scenario
def a_leap_forward_ends_no_proposal_task_or_lock(lab: Lab) -> None:
    clock = Clock()
    alice, bob = pair(lab, clock)

    def delegate(seconds: int) -> str:
        task = ok(alice, "POST /xp/delegations", to=bob.id, task="count", timeout_secs=seconds)
        return f"/xp/delegations/{task['delegation_id']}"

    task = delegate(DAY)
    proposal = "/xp/proposals/" + ok(alice, "POST /xp/proposals", to=[bob.id], terms={"what": "tea"})["proposal_id"]
    bob.cli("send", alice.id, "for a day", "--lock-after", "1d", "--wait", "60")
    message = "/xp/open/" + alice.get("/xp/inbox")["events"][-1]["id"]
    assert alice.post(message)["ok"]

    brief = delegate(3)
    clock.set(40 * DAY)
    # The brief one lapses by the time that Alice still believes, which shows that she has looked.
    wait("the brief task to lapse", lambda: alice.get(brief).get("state") == "timed_out")
    stop(alice)
    alice.start()
    assert alice.post(message)["code"] == "AUTHORIZATION_EXPIRED"
    clock.set(0)
    assert alice.post(message)["payload"]["text"] == "for a day"
    ok(bob, f"POST {task}/answer", payload=3)
    ok(bob, f"POST {proposal}/respond", status="accepted")
    wait("the result", lambda: alice.get(task)["state"] == "completed")
    wait("the commitment", lambda: alice.get(proposal)["state"] == "committed")


@scenario
def a_leap_forward_does_not_end_the_silence_that_an_heir_waits_for(lab: Lab) -> None:
    clock = Clock()
    heir, owner = pair(lab, clock)
    ok(owner, "PUT /xp/recovery", heir={"agent": heir.id, "silence": 30 * DAY})
    wait("the plan to be pinned", lambda: heir.get("/xp/recovery")["kept"])
    stop(owner)
    wait("the link to end", lambda: not heir.peer(owner))
    clock.set(40 * DAY)
    assert "has not been silent" in heir.post(f"/xp/recovery/kept/{owner.id}/issue", new_key=heir.id)["error"]
