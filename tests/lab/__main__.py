"""Runs real daemons on simulated networks: `python3 -m tests.lab [SCENARIO...]`."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor

from . import backups, clocks, crashes, dashboard, disks, gossip, guards, limits, live, mailboxes, mcp, meeting, nats, refusals, relays, roaming, teams, web  # noqa: F401 (each registers its scenarios)
from .daemon import Daemon
from .scenario import ROOT, SCENARIOS, Lab, confined, settle_in

LOG_LINES = 25


def play(name: str, options: argparse.Namespace) -> bool:
    settle_in()
    lab = Lab(options.full)
    try:
        SCENARIOS[name](lab)
    except Exception:
        traceback.print_exc(file=sys.stdout)
        for daemon in Daemon.started[:8]:
            print(f"--- {daemon.address}", *daemon.log().splitlines()[-LOG_LINES:], sep="\n")
        return False
    print("; ".join(lab.figures), end="")
    return not (options.strict and lab.missed)


def supervise(name: str, options: argparse.Namespace) -> bool:
    flags = [f"--{flag}" for flag in ("full", "strict") if getattr(options, flag)]
    command = confined("-m", "tests.lab", "--confined", *flags, name)
    with tempfile.TemporaryDirectory(prefix="kith-lab-") as homes:
        run = subprocess.run(
            command, cwd=ROOT, env=os.environ | {"TMPDIR": homes}, capture_output=True, text=True
        )
    verdict = "ok    " if run.returncode == 0 else "FAILED"
    print(f"{verdict} {name}  {run.stdout}{run.stderr}", flush=True)
    return run.returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m tests.lab", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=", ".join(SCENARIOS))
    parser.add_argument("--jobs", type=int, default=4, help="scenarios at once (default: 4)")
    parser.add_argument("--full", action="store_true", help="wait out the 10 and 30 minute cases, and kill 500 times")
    parser.add_argument("--strict", action="store_true", help="fail if a time misses its target")
    parser.add_argument("--confined", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(SCENARIOS):
        parser.error(f"no scenario is called {unknown.pop()}; --help lists them")
    if options.confined:
        return 0 if play(options.names[0], options) else 1
    with ThreadPoolExecutor(options.jobs) as pool:
        passed = list(pool.map(lambda name: supervise(name, options), options.names or SCENARIOS))
    print(f"{passed.count(True)} passed, {passed.count(False)} failed")
    return 0 if all(passed) else 1


sys.exit(main())
