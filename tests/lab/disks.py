"""Deleting on a disk that is full."""

from __future__ import annotations

import contextlib
import os
import shutil
import sqlite3
import subprocess

from .daemon import Daemon, stop, wait
from .scenario import Lab, scenario

MIB = 1 << 20


def crowded(lab: Lab) -> tuple[Daemon, Daemon]:
    """A sender, and a recipient on a small disk who has over 20 MiB of its events."""
    bob = Daemon(lab.server(), start=False)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=100m,mode=700", "small", bob.home], check=True)
    bob.start()
    alice = Daemon(lab.server(), bob)
    alice.befriend(bob)
    for _ in range(100):
        alice.deliver(bob, os.urandom(80_000).hex())
    return alice, bob


def fill(node: Daemon) -> None:
    with contextlib.suppress(OSError), open(node.home / "filler", "ab", buffering=0) as filler:
        while filler.write(bytes(4096)):
            pass
    assert free(node) == 0


def free(node: Daemon) -> int:
    return shutil.disk_usage(node.home).free


@scenario
def deleting_works_on_a_full_disk(lab: Lab) -> None:
    alice, bob = crowded(lab)
    # The first time, the log holds pages that the database has no room for. The second, it is empty.
    for command in ("inbox delete --through 50", "history delete --all"):
        fill(bob)
        assert "deleted" in (said := bob.cli(*command.split())), said
        assert free(bob) > 8 * MIB, free(bob)
    alice.deliver(bob, "there is room again")
    assert bob.inbox() == ["there is room again"]


@scenario
def an_early_database_shrinks_after_a_start_on_a_full_disk(lab: Lab) -> None:
    _, bob = crowded(lab)
    stop(bob)
    with contextlib.closing(sqlite3.connect(bob.home / "kith.db")) as database:
        database.executescript("PRAGMA auto_vacuum = NONE; VACUUM")
    fill(bob)
    bob.start()
    assert len(bob.inbox()) == 100
    assert "deleted" in (said := bob.cli("history", "delete", "--all")), said
    wait("the room", lambda: free(bob) > 20 * MIB)
