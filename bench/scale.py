"""Look-ups, gossip and idle cost in networks of real daemons: `python3 -m bench.scale [NODES...]`.

Each node has a namespace of its own. One in five is behind a NAT, and one in ten runs with --relay.
"""

from __future__ import annotations

import argparse
import os
import random
import statistics
import subprocess
import sys
import tempfile
import threading
import time

from tests.lab.daemon import Daemon, wait
from tests.lab.network import Nat
from tests.lab.scenario import ROOT, Lab, confined, settle_in

LOOK_UPS = 1000
MESSAGES = 300
MESSAGE_GAP = 0.1
SETTLE = 20


def spread(values: list[float], scale: float = 1) -> str:
    cuts = statistics.quantiles(values, n=100, method="inclusive")
    return f"p50 {cuts[49] * scale:.0f}, p95 {cuts[94] * scale:.0f}, max {max(values) * scale:.0f}"


def build(size: int, rng: random.Random) -> list[Daemon]:
    """Each node is told of one earlier node that it can dial."""
    lab = Lab()
    nodes = [lab.hub()]
    public = nodes[:]
    for n in range(1, size):
        peer = rng.choice(public)
        if n % 5 == 4:
            nodes.append(Daemon(lab.laptop(Nat.CONE if n % 10 == 4 else Nat.SYMMETRIC), peer))
        else:
            nodes.append(lab.hub(peer) if n % 10 == 0 else Daemon(lab.server(), peer))
            public.append(nodes[-1])
        wait("a first peer", lambda: nodes[-1].get("/health")["peers"])
    time.sleep(SETTLE)
    return nodes


def look_ups(nodes: list[Daemon], rng: random.Random) -> None:
    """Only pairs in which the seeker has not heard of the agent count, while there are any."""
    times, found, unheard = [], 0, 0
    for _ in range(LOOK_UPS):
        seeker = rng.choice(nodes[len(nodes) // 2 :])
        known = {agent["agent_id"] for agent in seeker.get("/agents/discovered")["agents"]}
        others = [node for node in nodes if node is not seeker]
        strangers = [node for node in others if node.id not in known]
        target, began = rng.choice(strangers or others), time.monotonic()
        found += seeker.post(f"/agents/find/{target.id}")["found"]
        times.append(time.monotonic() - began)
        unheard += bool(strangers)
    print(f"  look-ups: {found} of {LOOK_UPS} found ({unheard} never heard of); ms {spread(times, 1000)}")


def idle(nodes: list[Daemon], seconds: int) -> None:
    time.sleep(SETTLE)
    before = [node.host.traffic() for node in nodes]
    time.sleep(seconds)
    rates = [(node.host.traffic() - start) / seconds for node, start in zip(nodes, before)]
    print(f"  idle for {seconds} s: B/s {spread(rates)}")
    print(f"  resident MB: {spread([node.memory_mb() for node in nodes])}", end="; ")
    print(f"without the shared code: {spread([node.memory_mb(shared=False) for node in nodes])}")
    print(f"  links: {spread([node.get('/health')['peers'] for node in nodes])}")


def gossip(nodes: list[Daemon], rng: random.Random) -> None:
    """All subscribe. A tenth are killed and started in turn, and the rest publish and are counted."""
    restless = rng.sample(nodes, len(nodes) // 10)
    steady = [node for node in nodes if node not in restless]
    readers = [node.listen("bench") for node in steady]
    for node in restless:
        node.listen("bench")
    time.sleep(SETTLE)

    def restart_each() -> None:
        for node in restless:
            time.sleep(MESSAGES * MESSAGE_GAP / (len(restless) + 1))
            node.kill()
            node.start()
            node.listen("bench")

    restarts = threading.Thread(target=restart_each)
    restarts.start()
    sent: dict[str, float] = {}
    for n in range(MESSAGES):
        text = f"{n:0256}"
        sent[text] = time.monotonic()
        rng.choice(steady).publish("bench", text)
        time.sleep(MESSAGE_GAP)
    restarts.join()
    time.sleep(SETTLE)
    delays = [at - sent[text] for r in readers for text, at in dict(zip(r.texts, r.times)).items()]
    share = 100 * len(delays) / (MESSAGES * len(readers))
    print(f"  gossip: {share:.2f}% of {MESSAGES * len(readers)} arrived; ms {spread(delays, 1000)}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m bench.scale", description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[10, 30, 100], metavar="NODES")
    parser.add_argument("--idle", type=int, default=600, help="seconds; the default is one heartbeat")
    parser.add_argument("--confined", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not all(10 <= size <= 200 for size in options.sizes):
        parser.error("a network has from 10 to 200 nodes")
    if options.confined:
        settle_in()
        print(f"{options.sizes[0]} nodes")
        nodes = build(options.sizes[0], rng := random.Random(1))
        look_ups(nodes, rng)
        idle(nodes, options.idle)
        gossip(nodes, rng)
        return 0
    for size in options.sizes:
        command = confined("-u", "-m", "bench.scale", "--confined", f"--idle={options.idle}", str(size))
        with tempfile.TemporaryDirectory(prefix="kith-bench-") as homes:
            subprocess.run(command, cwd=ROOT, env=os.environ | {"TMPDIR": homes}, check=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
