"""What a team costs: `python3 -m bench.teams [PART[=SIZE]...]`.

  claims=1000     a claim by a member that is not the keeper, through REST, the CLI and MCP
  room=256        a message to a team of that many members
  board=100000    each use of a board of that many tasks, beside one of a tenth as many
  memory=20       the private memory of that many agents in one team

The daemons are on the loopback of a network namespace, where nftables counts what they send.
"""

from __future__ import annotations

import argparse
import itertools
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import mean, median, quantiles
from typing import Any

from tests.lab.daemon import wait
from tests.lab.scenario import ROOT, confined, settle_in
from tests.mcp import TYPESCRIPT, Json, call, drive, stdio

from .calls import KITH, Client

TEAM = "/teams/acme"
TEXT = "x" * 200
WARM_UP = 20
BATCH = 1000
#: Of each sender in a room.
MESSAGES = 8
#: Of each use of a board.
SAMPLES = 200
#: Of each agent's work before its memory is read.
ROUNDS = 25
#: In seconds: for a large team to form, or a large board to be copied.
PATIENCE = 600
#: In seconds: for which idle traffic is counted, and after which a daemon has given back its free pages.
REST = 11
#: In seconds: for which a message's traffic is counted once all have it, since some are told of it late.
AFTERMATH = 0.7


class Member:
    """A daemon on loopback. It ends with the namespace."""

    _ports = itertools.count(10_000)

    def __init__(self) -> None:
        self.home = Path(tempfile.mkdtemp())
        self.port = next(self._ports)

    def start(self) -> None:
        flags = [f"--listen=127.0.0.1:{self.port}", "--api=127.0.0.1:0", "--no-mdns", "--no-port-mapping"]
        self.process = subprocess.Popen(self.command("up", *flags), stderr=subprocess.DEVNULL)
        wait("the API", (self.home / "api.port").exists)

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()

    def api(self) -> Client:
        """A new connection, since the daemon closes one that has been idle."""
        return Client(self.home)

    def command(self, *args: str) -> list[str]:
        return [KITH, "--home", str(self.home), *args]


def form_team(size: int, in_turns: bool = False) -> list[Member]:
    """The first member is the owner and the keeper. Each has the whole roster on return.

    With `in_turns`, each stops once it has joined, and all start again at the end. The host is
    otherwise busy for long with every daemon taking in every admission on its own.
    """
    owner, *others = members = [Member() for _ in range(size)]
    owner.start()
    owner.api()("POST /teams", {"name": "acme"})
    link = owner.api()(f"POST {TEAM}/links", {"uses": size - 1})["link"]
    for n, member in enumerate(others):
        member.start()
        member.api()("POST /invitations/join-team", {"link": link, "name": f"member{n}"})
        if in_turns:
            member.stop()
    for member in others:
        if in_turns:
            member.start()
        await_roster(member.api(), size)
    return members


def await_roster(api: Client, size: int) -> None:
    wait("the roster", lambda: len(api(f"GET {TEAM}")["members"]) == size, PATIENCE)


def fill_board(keeper: Member, member: Member, count: int) -> list[str]:
    """Adds tasks, and gives their ids once the member has them too."""
    api = keeper.api()
    ids: list[str] = []
    while len(ids) < count:
        tasks = [{"title": f"task {n}", "details": TEXT} for n in range(len(ids), min(len(ids) + BATCH, count))]
        ids += api(f"POST {TEAM}/tasks/batch", {"tasks": tasks})["ids"]
    wait("the board", lambda: has_task(member.api(), ids[-1]), PATIENCE)
    return ids


def has_task(api: Client, task: str) -> bool:
    api.connection.request("GET", f"/tasks/{task}", headers=api.headers)
    return api.connection.getresponse().status == 200


@contextmanager
def timed(times: list[float]) -> Iterator[None]:
    began = time.perf_counter()
    yield
    times.append(1000 * (time.perf_counter() - began))


def spread(times: list[float]) -> str:
    return f"p50 {median(times):.2f} ms, p99 {quantiles(times, n=100, method='inclusive')[98]:.2f} ms"


def claims(count: int) -> None:
    keeper, member, _ = form_team(3)
    each = WARM_UP + count
    fill_board(keeper, member, 3 * each + 1)
    api = member.api()
    times = defaultdict[str, list[float]](list)
    for _ in range(each):
        with timed(times["REST"]):
            api(f"POST {TEAM}/claims", {"lease_seconds": 900})
    for _ in range(each):
        with timed(times["the CLI, with its start"]):
            subprocess.run(member.command("tasks", "claim", "acme"), check=True, capture_output=True)
    step = call("kith_tasks", action="claim") | {"do": "time", "count": each}
    (outcome,) = drive(TYPESCRIPT, stdio(member.command("mcp", "serve")), [step])
    assert isinstance(outcome, list), outcome
    times["MCP, from the official client"] = outcome

    left = [member.api()(f"POST {TEAM}/claims", {"lease_seconds": 900})["task"] for _ in range(2)]
    assert left[0] and not left[1], "not every claim took a task"
    for way, taken in times.items():
        print(f"  {way}: {spread(taken[WARM_UP:])}")


def meter(member: Member) -> Callable[[], int]:
    """Gives a function that reads the bytes that a daemon has sent to its peers, with IP and UDP headers."""
    port = member.port
    table = f"inet port{port}"
    chain = f"chain leave {{ type filter hook output priority 0; th sport {port} counter name sent; }}"
    subprocess.run(["nft", "-f", "-"], input=f"table {table} {{ counter sent {{}}; {chain}; }}", text=True, check=True)

    def read() -> int:
        listed = json.loads(subprocess.check_output(["nft", "-j", f"list counter {table} sent"]))
        return int(listed["nftables"][-1]["counter"]["bytes"])

    return read


def broadcast(sender: Member, cursors: dict[Member, int], times: dict[str, list[float]]) -> None:
    """Says one thing, while each other member waits for it on its inbox."""
    readers = {member: member.api() for member in cursors if member is not sender}
    for member, api in readers.items():
        api.connection.request("GET", f"/xp/inbox?after={cursors[member]}&wait_ms=60000", headers=api.headers)
    api = sender.api()
    api("GET /health")
    # The readers' daemons would otherwise still be taking those requests.
    time.sleep(0.2)
    with timed(times["all"]):
        with timed(times["request"]):
            said = api(f"POST {TEAM}/messages", {"text": TEXT})
        pages = {member: json.load(api.connection.getresponse()) for member, api in readers.items()}
    for member, page in pages.items():
        assert [event["id"] for event in page["events"]] == [said["id"]], page
        cursors[member] = page["events"][0]["seq"]


def room(size: int) -> None:
    began = time.monotonic()
    members = form_team(size, in_turns=True)
    print(f"  the daemons started and joined in {time.monotonic() - began:.0f} s")
    senders = {"the owner": members[0], "a member": members[size // 2]}
    cursors = dict.fromkeys(members, 0)
    # The first message also waits for the links that the last to join are still making.
    broadcast(members[-1], cursors, defaultdict(list))
    time.sleep(REST)

    meters = {who: meter(sender) for who, sender in senders.items()}
    before = {who: read() for who, read in meters.items()}
    time.sleep(REST)
    idle = {who: (read() - before[who]) / REST for who, read in meters.items()}
    for who, sender in senders.items():
        times = defaultdict[str, list[float]](list)
        sizes = []
        for _ in range(MESSAGES):
            began = time.monotonic()
            earlier = meters[who]()
            broadcast(sender, cursors, times)
            time.sleep(AFTERMATH)
            sent = meters[who]() - earlier
            assert sent, "nothing was counted"
            sizes.append((sent - idle[who] * (time.monotonic() - began)) / 1000)
        print(
            f"  from {who}, with {sender.api()('GET /health')['peers']} links:",
            f"the request p50 {median(times['request']):.2f} ms, max {max(times['request']):.2f} ms;",
            f"sent mean {mean(sizes):.1f} KB, max {max(sizes):.1f} KB, beyond an idle {idle[who] / 1000:.1f} KB/s;",
            f"all {size - 1} had it in p50 {median(times['all']):.0f} ms, max {max(times['all']):.0f} ms",
        )


def use_board(api: Client, task: str, times: dict[str, list[float]]) -> None:
    with timed(times["claim"]):
        claimed = api(f"POST {TEAM}/claims", {"lease_seconds": 900})["task"]["id"]
    with timed(times["finish"]):
        api(f"POST /tasks/{claimed}/steps", {"action": "finish", "text": TEXT})
    with timed(times["add"]):
        api(f"POST {TEAM}/tasks", {"title": "one more", "details": TEXT})
    with timed(times["list"]):
        api(f"GET {TEAM}/tasks")
    with timed(times["list a later page"]):
        api(f"GET {TEAM}/tasks?after={task}")
    with timed(times["show"]):
        api(f"GET /tasks/{task}")


def board(size: int) -> None:
    """The two boards take turns, so that a change in the host's speed falls on both."""
    rng = random.Random(1)
    small = size // 10
    teams = {count: form_team(2) for count in (small, size)}
    ids = {}
    for count, (keeper, member) in teams.items():
        began = time.monotonic()
        ids[count] = fill_board(keeper, member, count)
        print(f"  {count:,} tasks were added and copied to a member in {time.monotonic() - began:.1f} s")
    for place, who in enumerate(["the keeper", "a member"]):
        apis = {count: team[place].api() for count, team in teams.items()}
        times = {count: defaultdict[str, list[float]](list) for count in teams}
        for _ in range(min(SAMPLES, small // 4)):
            for count, api in rng.sample(list(apis.items()), 2):
                use_board(api, rng.choice(ids[count][count // 2 :]), times[count])
        for use in times[size]:
            ratio = median(times[size][use]) / median(times[small][use])
            figures = "; ".join(f"{spread(times[count][use])} among {count:,}" for count in teams)
            print(f"  {use}, on {who}: {figures}; {ratio:.2f} times")


def serve_mcp(member: Member) -> subprocess.Popen[str]:
    """Starts `kith mcp serve` as an assistant would, and has it list its tools."""
    server = subprocess.Popen(member.command("mcp", "serve"), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    assert server.stdin and server.stdout
    greeting = {"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "bench", "version": "1"}}
    messages: list[Json] = [
        {"id": 1, "method": "initialize", "params": greeting},
        {"method": "notifications/initialized"},
        {"id": 2, "method": "tools/list"},
    ]
    for message in messages:
        print(json.dumps({"jsonrpc": "2.0"} | message), file=server.stdin, flush=True)
        if "id" in message:
            assert "result" in next(it for it in map(json.loads, server.stdout) if "id" in it)
    return server


def private_mb(processes: Sequence[subprocess.Popen[Any]]) -> float:
    statuses = (Path(f"/proc/{process.pid}/status").read_text() for process in processes)
    return sum(int(status.split("RssAnon:")[1].split()[0]) for status in statuses) * 1024 / 1e6


def work(member: Member) -> None:
    api = member.api()
    for n in range(ROUNDS):
        api(f"POST {TEAM}/messages", {"text": TEXT})
        api(f"POST {TEAM}/notes", {"key": f"note {n}", "value": TEXT})
        api(f"POST {TEAM}/tasks", {"title": f"task {n}", "details": TEXT})
        task = api(f"POST {TEAM}/claims", {"wait_ms": 60_000})["task"]
        api(f"POST /tasks/{task['id']}/steps", {"action": "finish", "text": TEXT})
        api("GET /xp/inbox")


def await_work(api: Client, size: int) -> None:
    def count(route: str, field: str) -> int:
        return len(api(f"GET {route}limit=1000")[field])

    tasks = min(size * ROUNDS, 1000)
    messages = min((size - 1) * ROUNDS, 1000)
    wait("the results", lambda: count(f"{TEAM}/tasks?over=true&", "tasks") == tasks, PATIENCE)
    wait("the messages", lambda: count("/xp/inbox?after=0&", "events") >= messages, PATIENCE)


def memory(size: int) -> None:
    members = form_team(size)
    daemons = [member.process for member in members]
    servers = [serve_mcp(member) for member in members]

    def report(when: str) -> None:
        print(
            f"  {when}: {private_mb([*daemons, *servers]):.0f} MB, of which the daemons have {private_mb(daemons):.0f} MB",
            f"and their `kith mcp serve` {private_mb(servers):.0f} MB",
        )

    report("once they have joined")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, members))
    for member in members:
        await_work(member.api(), size)
    report(f"after {ROUNDS} messages, notes and tasks from each")
    time.sleep(REST)
    report(f"{REST} s later")


PARTS: dict[str, tuple[Callable[[int], None], int]] = {
    "claims": (claims, 1000),
    "room": (room, 256),
    "board": (board, 100_000),
    "memory": (memory, 20),
}


def parse_part(word: str) -> tuple[str, int]:
    name, _, size = word.partition("=")
    if name not in PARTS:
        raise argparse.ArgumentTypeError(f"the parts are {', '.join(PARTS)}")
    return name, int(size or PARTS[name][1])


def run_confined(name: str, size: int) -> None:
    settle_in()
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    PARTS[name][0](size)


def supervise(name: str, size: int) -> bool:
    print(f"{name}={size}", flush=True)
    began = time.monotonic()
    command = confined("-u", "-m", "bench.teams", "--confined", f"{name}={size}")
    with tempfile.TemporaryDirectory(prefix="kith-bench-") as homes:
        run = subprocess.run(command, cwd=ROOT, env=os.environ | {"TMPDIR": homes}, check=False)
    print(f"  ({time.monotonic() - began:.0f} s in all)")
    return run.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", type=parse_part, metavar="PART[=SIZE]", help="all, by default")
    parser.add_argument("--confined", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.confined:
        run_confined(*options.parts[0])
    else:
        passed = [supervise(*part) for part in options.parts or map(parse_part, PARTS)]
        sys.exit(not all(passed))


if __name__ == "__main__":
    main()
