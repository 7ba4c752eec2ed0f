"""Whether daemons level off under traffic and churn: `python3 -m bench.soak [--minutes 30] [--nodes 20]`.

The network is that of bench.scale, with a mailbox. A quarter of the nodes are stopped and started in
turn, and the rest are measured. Claims on calls and gossip's memory of batches last ten minutes, so a
run of under twenty is still warming up when it is judged.
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import json
import os
import random
import re
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import mean, median

from tests.lab.crashes import Reader, Stream, load
from tests.lab.daemon import Daemon, wait
from tests.lab.scenario import ROOT, confined, settle_in

from .scale import build

#: Seconds between one and the next, in the whole network.
EVENT_GAP, CALL_GAP, MESSAGE_GAP, CHURN_GAP = 0.2, 0.5, 2.0, 15
#: Seconds between two samples of a node, and for which it keeps what it has sent.
SAMPLE_GAP, HISTORY = 10, 60
#: By how much one node may rise from the third quarter of the run to the last. Their mean may by a third of it.
NOISE = {"memory KB": 1000, "descriptors": 3, "threads": 3, "tasks": 12, "kith.db-wal KB": 300, "other files KB": 150}
#: An event's id and fate outlive it until a week after it expires, so the disk may grow by this for each.
REMEMBERED_KB = 0.4

Sample = dict[str, float]


def sample(node: Daemon) -> Sample:
    process = Path(f"/proc/{node.process.pid}")
    status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
    tasks = re.search(r"^kith_tasks (\d+)", node.open("GET", "/metrics").read().decode(), re.MULTILINE)
    sizes: Counter[str] = Counter()
    for path in node.home.rglob("*"):
        with contextlib.suppress(FileNotFoundError):
            sizes[path.name] += path.stat().st_size
    return {
        "memory KB": int(status["RssAnon"].split()[0]),
        "descriptors": len(os.listdir(process / "fd")),
        "threads": int(status["Threads"]),
        **({"tasks": int(tasks[1])} if tasks else {}),
        "kith.db-wal KB": sizes.pop("kith.db-wal") / 1024,
        "other files KB": sizes.total() / 1024,
    }


def busy_seconds() -> float:
    """The CPU time of this process, of the daemons that it has stopped, and of those that run."""
    running = [node.process.pid for node in Daemon.started if node.process.poll() is None]
    fields = (Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split() for pid in running)
    return sum(os.times()[:4]) + sum(int(it[11]) + int(it[12]) for it in fields) / os.sysconf("SC_CLK_TCK")


class Soak:
    def __init__(self, size: int, rng: random.Random) -> None:
        self.rng, self.nodes = rng, build(size, rng)
        self.restless = rng.sample(self.nodes[1:], size // 4)
        self.steady = [node for node in self.nodes if node not in self.restless]
        mailbox = self.nodes[0]
        mailbox.kill(signal.SIGTERM)
        mailbox.flags.append("--mailbox")
        mailbox.start()
        for node in self.restless:
            mailbox.trust(node)
            wait("the mailbox", lambda: node.post("/xp/mailboxes", mailbox=mailbox.id)["ok"])
        # No two write to each other, which `limits.pair_turns` would end.
        pairs = [(node, self.nodes[(n + ahead) % size]) for n, node in enumerate(self.nodes) for ahead in (1, 2, 4)]
        self.streams = [Stream(sender, recipient, rng, sizes=[256]) for sender, recipient in pairs]
        for node in self.nodes:
            assert json.load(node.open("PUT", "/xp/collections/lab.item", {"access": "contacts"}))["ok"]
        for sender, recipient in pairs:
            sender.befriend(recipient)
            wait("the agent to be found", lambda: sender.post(f"/agents/find/{recipient.id}")["found"])
            made = sender.post("/xp/call", to=recipient.id, kind="lab.item.create", payload={"id": sender.id})
            assert made["kind"] != "xp.error", made
        self.readers = {node: Reader(node, tidy=True) for node in self.nodes}
        self.listeners = [node.listen("soak") for node in self.steady]
        for node in self.restless:
            node.listen("soak")
        self.samples: dict[Daemon, list[Sample]] = {node: [] for node in self.steady}
        self.counts: Counter[str] = Counter()
        self.away: Daemon | None = None
        self._turns = itertools.cycle(self.nodes)

    def send(self) -> None:
        self.rng.choice(self.streams).step()

    def call(self) -> None:
        pair = self.rng.choice(self.streams)
        if self.away not in (pair.sender, pair.recipient):
            call = {"kind": "lab.item.update", "payload": {"id": pair.sender.id, "changes": {"n": time.time()}}}
            reply = pair.sender.post("/xp/call", to=pair.recipient.id, timeout_ms=2000, **call)
            self.counts.update(calls=1, answers=reply["ok"] and reply["kind"] != "xp.error")

    def publish(self) -> None:
        self.rng.choice(self.steady).publish("soak", f"{self.counts['messages']:0256}")
        self.counts["messages"] += 1

    def bring_back(self) -> None:
        """Every third comes back as a machine that nobody has met."""
        if node := self.away:
            if self.counts["restarts"] % 3 == 2:
                assert not (said := node.cli("id", "--renew-machine")).startswith("error"), said
            node.start()
            node.listen("soak")
            self.counts["restarts"] += 1
            self.away = None

    def churn(self) -> None:
        self.bring_back()
        self.away = self.rng.choice(self.restless)
        assert self.away.process.poll() is None, self.away.log()
        self.away.kill(self.rng.choice([signal.SIGKILL, signal.SIGTERM]))

    def tend(self) -> None:
        """The next node's user deletes what has been read, and what was sent a while ago."""
        node = next(self._turns)
        self.readers[node].step()
        own = {"field": "sender", "op": "eq", "value": node.id}
        old = {"field": "timestamp", "op": "lt", "value": int(time.time()) - HISTORY}
        # A node that is stopping fails this with one of XProtocol's codes.
        reply = node.post("/xp/history/delete", filter={"and": [own, old]})
        assert reply["ok"] or node is self.away, reply
        if node in self.samples:
            events = sum(len(it.accepted) for it in self.streams if node in (it.sender, it.recipient))
            self.samples[node].append(sample(node) | {"events": events})

    def run(self, seconds: float) -> None:
        began, busy = time.monotonic(), busy_seconds()
        traffic = [(self.send, EVENT_GAP), (self.call, CALL_GAP), (self.publish, MESSAGE_GAP)]
        with load(*traffic, (self.churn, CHURN_GAP), (self.tend, SAMPLE_GAP / len(self.nodes))) as check:
            while time.monotonic() < began + seconds:
                time.sleep(1)
                check()
                for node in self.steady:
                    assert node.process.poll() is None, node.log()
        print(f"  load: {(busy_seconds() - busy) / seconds:.0%} of a core; {self.counts['restarts']} restarts")
        self.bring_back()

    def check_traffic(self) -> None:
        """A network that had stopped working would be level too."""
        wait("every receipt", lambda: not any(node.get("/xp/outbox")["queues"] for node in self.nodes), 300)
        for stream in self.streams:
            stream.check(self.readers[stream.recipient].read())
        heard = mean(len(set(listener.texts)) for listener in self.listeners) / self.counts["messages"]
        answered = self.counts["answers"] / self.counts["calls"]
        print(f"  {sum(len(stream.accepted) for stream in self.streams)} events, each read once and in order")
        print(f"  {self.counts['calls']} calls, {answered:.2%} answered within 2 s")
        print(f"  {self.counts['messages']} topic messages, {heard:.2%} heard by the steady nodes")
        assert min(heard, answered) > 0.9, "too little of the traffic arrived"

    def quarters(self, measure: str) -> list[list[float]]:
        """For each steady node, the median of each quarter of the run."""
        series = [[it[measure] for it in samples] for samples in self.samples.values()]
        return [[median(it[len(it) * n // 4 : len(it) * (n + 1) // 4]) for n in range(4)] for it in series]

    def is_level(self, measure: str) -> bool:
        if measure not in self.samples[self.steady[0]][0]:
            print(f"  {measure}: NOT MEASURED, as this daemon does not report it")
            return False
        nodes = self.quarters(measure)
        rises, note = [last - third for *_, third, last in nodes], ""
        means = ", ".join(f"{mean(quarter):.1f}" for quarter in zip(*nodes))
        words = f"  {measure}: mean by quarter {means}; last rise {mean(rises):+.1f}, at most {max(rises):+.1f}"
        if measure == "other files KB":
            events = [last - third for *_, third, last in self.quarters("events")]
            note = f", apart from what is remembered of events ({1024 * sum(rises) / sum(events):.0f} B for each)"
            rises = [rise - REMEMBERED_KB * count for rise, count in zip(rises, events)]
        level = max(rises) <= NOISE[measure] and mean(rises) <= NOISE[measure] / 3
        print(f"{words}; {'level' if level else 'NOT LEVEL'}{note}")
        return level

    def show_rows(self) -> None:
        """Says what the disks hold."""
        rows: Counter[str] = Counter()
        for node in self.steady:
            node.kill(signal.SIGTERM)
            with contextlib.closing(sqlite3.connect(node.home / "kith.db")) as database:
                for (table,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
                    rows[table] += database.execute(f'SELECT count(*) FROM "{table}"').fetchone()[0]
        print("  mean rows at the end:", ", ".join(f"{it} {n / len(self.steady):.0f}" for it, n in rows.most_common(8)))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m bench.soak", description=__doc__)
    parser.add_argument("--minutes", type=int, default=30)
    parser.add_argument("--nodes", type=int, default=20)
    parser.add_argument("--confined", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not 10 <= options.nodes <= 200 or options.minutes < 2:
        parser.error("a soak has from 10 to 200 nodes, and lasts two minutes or more")
    if not options.confined:
        command = confined("-u", "-m", "bench.soak", "--confined", *sys.argv[1:])
        with tempfile.TemporaryDirectory(prefix="kith-bench-") as homes:
            return subprocess.run(command, cwd=ROOT, env=os.environ | {"TMPDIR": homes}).returncode
    settle_in()
    soak = Soak(options.nodes, random.Random(1))
    print(f"{options.nodes} nodes for {options.minutes} minutes, of which {len(soak.steady)} are never restarted")
    soak.run(options.minutes * 60)
    verdicts = [soak.is_level(measure) for measure in NOISE]
    soak.check_traffic()
    soak.show_rows()
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
