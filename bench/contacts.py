"""The dashboard and `kith contacts list` among many contacts: `python3 -m bench.contacts [COUNT]`."""

from __future__ import annotations

import json
import random
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack

from tests.web import browse

from .calls import KITH, Client, start

ROUNDS = 10


def main() -> None:
    count, dice = int(sys.argv[1]) if sys.argv[1:] else 10_000, random.Random(1)
    contacts = [
        {
            "agent_id": dice.randbytes(32).hex(),
            "trust_level": "known",
            "label": f"person {n}",
            "last_seen": int(time.time()),
            "machines": [{"machine_id": dice.randbytes(32).hex()}],
        }
        for n in range(count)
    ]
    with ExitStack() as stack:
        home, _ = start(stack, "--no-mdns", "--no-port-mapping")
        (home / "contacts.new").write_text(json.dumps({"contacts": contacts}))
        (home / "contacts.new").rename(home / "contacts.json")
        while Client(home)("GET /status")["contacts"] < count:
            time.sleep(0.1)
        times = json.loads(browse("contacts.mjs", kith=KITH, home=str(home), count=count, rounds=ROUNDS))
        for _ in range(ROUNDS):
            began = time.perf_counter()
            listed = subprocess.run([KITH, "--home", home, "contacts", "list"], check=True, capture_output=True)
            times.setdefault("kith contacts list", []).append(1000 * (time.perf_counter() - began))
            assert listed.stdout.count(b"person") == count
    for what, all in times.items():
        print(f"{what}: median {statistics.median(all):.0f} ms, slowest {max(all):.0f} ms")


if __name__ == "__main__":
    main()
