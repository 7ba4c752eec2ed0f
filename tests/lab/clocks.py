"""A wrong clock ends no proposal, task, lock or silence. `tests/system/simulation` has what it does to mail."""

from __future__ import annotations

import glob
import tempfile
from pathlib import Path

from .daemon import Daemon, ok, stop, wait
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
