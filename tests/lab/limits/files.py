"""The disk that files leave free, and how many move at once."""

from __future__ import annotations

import os
import shutil
import subprocess

from ..daemon import Daemon, ok, stop, wait
from ..scenario import Lab
from .common import KIB, MIB, limit, long_limit, pair, promptly, use_mailbox

CHUNK = 256 * KIB
#: Of a file whose blob is 1 MiB, since each chunk has 16 bytes more.
FITS = MIB - 16 * (MIB // CHUNK)
NO_ROOM = "no room for the file"


def send(sender: Daemon, recipient: Daemon, size: int) -> str:
    (original := sender.home / "original").write_bytes(os.urandom(size))
    before = {it["id"] for it in sender.get("/xp/files")["files"]}
    said = sender.cli("send", recipient.id, "--file", str(original), "--wait", "0")
    new = {it["id"] for it in sender.get("/xp/files")["files"]} - before
    assert len(new) == 1, said
    return f"/xp/files/{new.pop()}"


def shrink(daemon: Daemon, size: int, free: int) -> None:
    """Gives its blobs a disk of their own, so that no write to the database changes what is free."""
    (blobs := daemon.home / "blobs").mkdir(exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size},mode=700", "small", blobs], check=True)
    with open(blobs / "filler", "wb") as filler:
        os.posix_fallocate(filler.fileno(), 0, size - free)
    assert shutil.disk_usage(blobs).free == free


def check_room(sender: Daemon, recipient: Daemon, witness: Daemon, state: str) -> None:
    too_large = send(sender, recipient, FITS + 1)
    with promptly():
        wait("the refusal", lambda: NO_ROOM in (witness.get(too_large).get("reason") or ""))
    fitting = send(sender, recipient, FITS)
    wait(f"the file to be {state}", lambda: witness.get(fitting).get("state") == state)
    assert witness.get(too_large)["state"] == "waiting"


@limit
def limit_of_a_small_disk_kept_free(lab: Lab) -> None:
    alice, bob = pair(lab)
    mailbox = Daemon(lab.server(), bob, flags=["--mailbox"])
    carol = Daemon(lab.server(), mailbox)
    for daemon in (bob, mailbox):
        shrink(daemon, size=16 * MIB, free=2 * MIB + MIB)
    check_room(alice, bob, bob, "received")

    mailbox.trust(carol)
    use_mailbox(carol, mailbox, alice)
    stop(carol)
    check_room(alice, carol, alice, "mailboxed")


@long_limit
def limit_of_a_large_disk_kept_free(lab: Lab) -> None:
    """An eighth of this disk is over 256 MiB. Filling it takes 1.8 GB of memory."""
    alice, bob = pair(lab)
    shrink(bob, size=2056 * MIB, free=256 * MIB + MIB)
    check_room(alice, bob, bob, "received")


@long_limit
def limit_of_files_moving(lab: Lab) -> None:
    """It takes five senders, since only two files move with each. Their lines are slow, so that none ends."""
    bob = Daemon(lab.server())
    senders = [Daemon(lab.server(), bob) for _ in range(5)]
    for sender in senders:
        sender.await_path(bob, "direct")
    files = [send(senders[n // 2], bob, 8 * MIB) for n in range(9)]
    wait("the offers", lambda: all(bob.get(it).get("state") == "offered" for it in files))
    rules = (f"ip saddr {it.host.ip} meta length > 500 limit rate over 150 kbytes/second drop;" for it in senders)
    bob.host.rules("slow", f"chain slow {{ type filter hook input priority filter; {' '.join(rules)} }}")

    def progress(paths: list[str]) -> list[int]:
        return [bob.get(it)["bytes_done"] for it in paths]

    *eight, ninth = files
    for path in eight:
        ok(bob, f"POST {path}/fetch")
    wait("eight to move", lambda: all(progress(eight)))
    ok(bob, f"POST {ninth}/fetch")
    # With a line to itself, the ninth would have had a chunk before each of the others had two more.
    before = progress(eight)
    wait("the eight to go on", lambda: all(now >= then + 2 * CHUNK for now, then in zip(progress(eight), before)))
    assert progress([ninth]) == [0]
    assert {bob.get(it)["state"] for it in files} == {"waiting"}

    bob.host.rules("slow")
    wait("all nine", lambda: all(bob.get(it)["state"] == "received" for it in files))


@long_limit
def limit_of_a_files_turn(lab: Lab) -> None:
    """Two large files have both of the sender's turns, on a line so slow that they would take minutes."""
    alice, bob = pair(lab)
    slow = f"ip saddr {alice.host.ip} meta length > 500 limit rate over 150 kbytes/second drop;"
    bob.host.rules("slow", f"chain slow {{ type filter hook input priority filter; {slow} }}")
    large = [send(alice, bob, 16 * MIB) for _ in range(2)]
    wait("both to move", lambda: all(bob.get(it).get("bytes_done") for it in large))
    small = send(alice, bob, KIB)
    wait("the small file", lambda: bob.get(small).get("state") == "received", patience=90)
    assert {bob.get(it)["state"] for it in large} == {"waiting"}

    bob.host.rules("slow")
    wait("the large ones", lambda: all(bob.get(it)["state"] == "received" for it in large))


@limit
def a_block_stops_a_file_on_its_way_to_a_mailbox(lab: Lab) -> None:
    alice, bob = pair(lab)
    mailbox = Daemon(lab.server(), bob, flags=["--mailbox"])
    mailbox.trust(bob)
    use_mailbox(bob, mailbox, alice)
    stop(bob)
    slow = f"ip saddr {alice.host.ip} meta length > 500 limit rate over 500 kbytes/second drop;"
    mailbox.host.rules("slow", f"chain slow {{ type filter hook input priority filter; {slow} }}")
    file = send(alice, bob, 32 * MIB)
    wait("it to move", lambda: alice.get(file)["bytes_done"])
    alice.trust(bob, "blocked")
    mailbox.host.rules("slow")
    wait("it to stop", lambda: "is blocked" in (alice.get(file).get("reason") or ""))
    assert alice.get(file)["state"] == "waiting"
    assert sum(it.stat().st_size for it in (mailbox.home / "blobs").glob("*")) < 16 * MIB
