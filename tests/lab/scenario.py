"""What a scenario is given, and how it is shut off from the real network."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .daemon import Daemon
from .network import Internet, Nat

ROOT = Path(__file__).resolve().parents[2]


class Lab(Internet):
    def __init__(self, full: bool = False) -> None:
        super().__init__()
        self.full = full
        self.figures: list[str] = []
        self.missed = False

    def hub(self, *peers: Daemon) -> Daemon:
        """A public node that relays for anyone."""
        return Daemon(self.server(), *peers, flags=["--relay"])

    def friends(self, nat: Nat, *peers: Daemon) -> tuple[Daemon, Daemon]:
        """Two contacts, each behind its own router, who have exchanged events."""
        alice, bob = (Daemon(self.laptop(nat), *peers) for _ in range(2))
        alice.befriend(bob)
        alice.converse(bob)
        return alice, bob

    @contextlib.contextmanager
    def timed(self, what: str, target: float | None = None) -> Iterator[None]:
        """Reports how long a block took. A missed target fails with `--strict`, and five times it always."""
        began = time.monotonic()
        yield
        took = time.monotonic() - began
        is_late = target is not None and took > target
        self.missed |= is_late
        self.figures.append(f"{what} {took:.1f} s" + (f" (MISSED {target} s)" if is_late else ""))
        assert target is None or took <= 5 * target, self.figures


Scenario = Callable[[Lab], None]
SCENARIOS: dict[str, Scenario] = {}


def scenario(function: Scenario) -> Scenario:
    SCENARIOS[function.__name__] = function
    return function


def confined(*args: str) -> list[str]:
    """A command that runs Python where no packet can leave, and whose processes all end with it."""
    program = Path(os.environ.get("KITH", ROOT / "target/release/kith")).resolve()
    if not os.access(program, os.X_OK):
        sys.exit("there is no kith to test: run `cargo build --release`, or set KITH")
    os.environ.update(KITH=str(program), PATH=os.environ["PATH"] + ":/usr/sbin:/sbin")
    spaces = ["--map-root-user", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
    return ["unshare", *spaces, sys.executable, "-B", *args]


def settle_in() -> None:
    """The first call of a confined program: it gives `ip netns` and `faketime` folders of their own."""
    assert os.getpid() == 1, "this runs only under `confined`"
    for folder in ("/run", "/dev/shm"):
        subprocess.run(["mount", "-t", "tmpfs", "lab", folder], check=True)
