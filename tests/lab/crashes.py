"""Daemons that are killed under load, and homes whose files are damaged. `KITH_SEED` varies both."""

from __future__ import annotations

import contextlib
import http.client
import itertools
import json
import os
import random
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

from .daemon import Daemon, Json, ok, wait
from .scenario import Lab, scenario

SEED = int(os.environ.get("KITH_SEED", "1"))
#: What a request raises if the daemon is down, or dies before it has answered.
CUT_SHORT = (OSError, http.client.HTTPException, json.JSONDecodeError)
#: Of payloads, in turn. The large one spans many pages of the database.
SIZES = (30_000, *[50] * 10)
NO_ROOM = ("disk is full", "is full. Free", "No space left")
TEAM = "/teams/lab"
#: For a keeper that is away, or whose disk is full.
KEEPER_AWAY = "ENDPOINT_UNAVAILABLE"


def is_out_of_room(words: str) -> bool:
    return any(phrase in words for phrase in NO_ROOM)


def settled(reply: Json) -> Json:
    """A daemon that has been asked to stop may cut a request short in words."""
    if reply.get("code") == "STOPPING":
        raise ConnectionAbortedError(reply["error"])
    return reply


def check_arrivals(arrived: list[tuple[int, str]], accepted: dict[int, str], unknown: set[int], what: str) -> None:
    """Each of `arrived` and `accepted` is a number with its id. Those that are `unknown` may arrive, or not."""
    numbers = [n for n, _ in arrived]
    faults = {
        "lost": sorted(accepted.items() - set(arrived)),
        "repeated": [n for n, times in Counter(numbers).items() if times > 1],
        "out of order": [pair for pair in itertools.pairwise(numbers) if pair[0] > pair[1]],
        "never accepted": sorted(set(numbers) - accepted.keys() - unknown),
    }
    found = {fault: (len(cases), cases[:5]) for fault, cases in faults.items() if cases}
    assert not found, f"{what}: {found}"


class Stream:
    """Numbered events from one daemon to another, and what the API said of each."""

    def __init__(self, sender: Daemon, recipient: Daemon, rng: random.Random, sizes: Sequence[int] = SIZES) -> None:
        self.sender, self.recipient, self.rng, self.sizes = sender, recipient, random.Random(rng.random()), sizes
        self.accepted: dict[int, str] = {}
        self.unknown: set[int] = set()
        self.keyed: list[int] = []
        self.counts: Counter[str] = Counter()
        self._numbers = itertools.count()
        self._pending: int | None = None

    def _post(self, n: int, wait_ms: int) -> Json:
        """Odd events have an idempotency key."""
        body = {"to": self.recipient.id, "kind": "lab.note", "payload": [n, "x" * self.sizes[n % len(self.sizes)]]}
        key = {"idempotency_key": str(n)} if n % 2 else {}
        return settled(self.sender.post("/xp/send", **body, **key, wait_ms=wait_ms))

    def step(self) -> None:
        """Sends a new event, or again one that was turned away or has a key. Now and then it repeats an old one."""
        if self.keyed and self.rng.random() < 0.1:
            old = self.rng.choice(self.keyed[-20:])
            reply = self._post(old, 0)
            assert reply.get("id") == self.accepted[old] or reply["code"] == "DISK_FULL", (old, reply)
            self.counts["repeats"] += reply["ok"]
        n = self._pending = next(self._numbers) if self._pending is None else self._pending
        try:
            reply = self._post(n, self.rng.choice([0, 0, 0, 50]))
        except ConnectionRefusedError:
            raise
        except CUT_SHORT:
            self.unknown.add(n)
            self.counts["cut short"] += 1
            self._pending = n if n % 2 else None
            raise
        if reply["ok"]:
            self.accepted[n] = reply["id"]
            self.unknown.discard(n)
            self.keyed += [n] * (n % 2)
        else:
            assert reply["code"] == "DISK_FULL" and "id" not in reply, reply
            self.counts["no room"] += 1
        self._pending = n if n in self.unknown else None

    def finish(self) -> str:
        """Sends a last event, and gives its state once it has left the sender."""
        reply = self._post(n := next(self._numbers), 60_000)
        assert reply["ok"], reply
        self.accepted[n] = reply["id"]
        return str(reply["state"])

    def check(self, inbox: list[Json]) -> int:
        """Gives how many events of unknown acceptance arrived."""
        arrived = [(event["n"], event["id"]) for event in inbox if event["sender"] == self.sender.id]
        check_arrivals(arrived, self.accepted, self.unknown, f"from {self.sender.address} to {self.recipient.address}")
        return len(self.unknown.intersection(n for n, _ in arrived))


class Reader:
    """Follows an inbox by its cursor, which it also keeps under a name. A `tidy` one deletes what it has read."""

    def __init__(self, node: Daemon, tidy: bool = False) -> None:
        self.node, self.tidy, self.after = node, tidy, 0
        self.events: list[Json] = []
        self.kept = 0

    def step(self) -> None:
        while True:
            reply = settled(self.node.get(f"/xp/inbox?after={self.after}"))
            assert reply["ok"], reply
            if not (page := reply["events"]):
                break
            self.events += [{"sender": it["sender"], "id": it["id"], "n": it["payload"][0]} for it in page]
            self.after = page[-1]["seq"]
        places = [it["after"] for it in settled(self.node.get("/xp/inbox/readers"))["readers"]]
        assert max(places, default=0) >= self.kept, f"the reader's place went back from {self.kept} to {places}"
        reply = settled(self.node.post("/xp/inbox/read", seqs=[self.after], reader="lab"))
        assert reply["ok"] or reply["code"] == "DISK_FULL", reply
        self.kept = self.after if reply["ok"] else self.kept
        if self.tidy:
            reply = settled(json.load(self.node.open("DELETE", f"/xp/inbox?through={self.after}")))
            assert reply["ok"] or reply["code"] == "DISK_FULL", reply

    def read(self) -> list[Json]:
        self.step()
        return self.events


class Editor:
    """Adds, changes and removes contacts, and knows which states each may be in."""

    def __init__(self, node: Daemon, rng: random.Random) -> None:
        self.node, self.rng = node, random.Random(rng.random())
        self.possible: dict[str, list[tuple[str, str] | None]] = {rng.randbytes(32).hex(): [None] for _ in range(12)}
        self.counts: Counter[str] = Counter()

    def check(self) -> None:
        held = {it["agent_id"]: (it["trust_level"], it["label"]) for it in self.node.get("/contacts")["contacts"]}
        for agent, states in self.possible.items():
            assert held.get(agent) in states, f"{self.node.address} has {held.get(agent)}, and not one of {states}"
            states[:] = [held.get(agent)]

    def step(self) -> None:
        """It checks first, so that no change can hide the loss of an earlier one."""
        self.check()
        agent, states = self.rng.choice(list(self.possible.items()))
        level, label = self.rng.choice(["blocked", "known", "trusted"]), self.rng.randbytes(8).hex()
        if states[0] and self.rng.random() < 0.3:
            states.append(None)
            reply = json.load(self.node.open("DELETE", f"/contacts/{agent}?unblock=true"))
        else:
            states.append((level, label))
            reply = self.node.post("/contacts", agent_id=agent, trust_level=level, label=label)
        assert reply["ok"] or is_out_of_room(reply["error"]), reply
        del states[0 if reply["ok"] else 1]
        self.counts["changes" if reply["ok"] else "no room"] += 1


@contextlib.contextmanager
def load(*jobs: tuple[Callable[[], None], float]) -> Iterator[Callable[[], None]]:
    """Repeats each step in a thread, with its pause. It gives a function that raises what any has raised."""
    done = threading.Event()

    def repeat(step: Callable[[], None], pause: float) -> None:
        while not done.wait(pause):
            try:
                step()
            except CUT_SHORT:
                done.wait(0.05)

    def check() -> None:
        for thread in threads:
            if thread.done():
                thread.result()

    with ThreadPoolExecutor(len(jobs)) as pool:
        threads = [pool.submit(repeat, *job) for job in jobs]
        try:
            yield check
        finally:
            done.set()
    check()


class Disk:
    """A tmpfs in place of a daemon's home."""

    def __init__(self, node: Daemon) -> None:
        self.node, self._filler = node, node.home / "filler"
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2g,mode=700", "small", node.home], check=True)

    def _resize(self, size: int) -> None:
        subprocess.run(["mount", "-o", f"remount,size={size}", self.node.home], check=True)

    def fill(self) -> None:
        self._resize(shutil.disk_usage(self.node.home).used + (16 << 20))
        with contextlib.suppress(OSError), open(self._filler, "wb", buffering=0) as filler:
            while filler.write(bytes(1 << 16)):
                pass

    def free(self) -> None:
        self._filler.unlink(missing_ok=True)
        self._resize(2 << 30)


class Havoc:
    """Kills daemons in turns, and for some turns splits the network or fills a disk."""

    def __init__(self, lab: Lab, nodes: Sequence[Daemon], disks: Sequence[Disk], rng: random.Random) -> None:
        self.lab, self.nodes, self.disks, self.rng = lab, nodes, disks, rng
        self.kills: Counter[Daemon] = Counter()
        self.counts: Counter[str] = Counter()
        self.full: Disk | None = None
        self._down: dict[Daemon, int] = {}

    def kill(self, node: Daemon) -> None:
        assert node.process.poll() is None, f"{node.address} stopped by itself"
        node.kill()

    def revive(self, node: Daemon) -> None:
        """Only a full disk may keep it from starting, and then it must say so."""
        del self._down[node]
        if not node.try_start():
            last_words = node.log().splitlines()[-1]
            assert self.full and self.full.node is node and is_out_of_room(last_words), last_words
            self.counts["no start"] += 1
            self.fill(None)
            node.start()

    def fill(self, disk: Disk | None) -> None:
        if self.full:
            self.full.free()
        self.full = disk
        if disk:
            disk.fill()
            self.counts["full disks"] += 1

    def split(self, side: Sequence[Daemon]) -> None:
        self.lab.cut_off([node.host for node in side])
        self.counts["partitions"] += bool(side)

    def turn(self, number: int) -> None:
        """Kills one of those that have been killed least, which stays down for up to three more turns."""
        rng = self.rng
        if number % 10 in (2, 6):
            self.split(rng.sample(self.nodes, rng.randint(1, 3)) if number % 10 == 2 else [])
        if number % 7 in (0, 4):
            self.fill(self.disks[number // 7 % len(self.disks)] if number % 7 == 0 else None)
        time.sleep(rng.uniform(0, 2))
        fewest = min(self.kills[node] for node in self.nodes if node not in self._down)
        victim = rng.choice([node for node in self.nodes if node not in self._down and self.kills[node] == fewest])
        self.kill(victim)
        self.kills[victim] += 1
        if rng.random() < 0.2:
            victim.launch()
            time.sleep(rng.uniform(0, 0.1))
            victim.kill()
            self.counts["early kills"] += 1
        self._down[victim] = number + rng.randint(0, 3)
        for node in [node for node, until in self._down.items() if until <= number]:
            self.revive(node)

    def end(self) -> None:
        self.split([])
        self.fill(None)
        for node in list(self._down):
            self.revive(node)


@scenario
def a_start_with_no_room_for_the_logs_index_names_the_full_disk(lab: Lab) -> None:
    node = Daemon(lab.server(), start=False)
    disk = Disk(node)
    node.start()
    node.kill()
    (node.home / "kith.db-shm").unlink()
    (node.home / "kith.db-reserve").unlink()
    disk.fill()
    assert not node.try_start()
    assert "kith.db is full" in node.log(), node.log()
    disk.free()
    node.start()


@scenario
def crashes_lose_and_repeat_nothing(lab: Lab) -> None:
    rng = random.Random(SEED)
    first = Daemon(lab.server(), flags=["--mailbox"], start=False)
    mailboxes = [first, Daemon(lab.server(), first, flags=["--mailbox"], start=False)]
    senders, recipients = ([Daemon(lab.server(), *mailboxes, start=False) for _ in range(2)] for _ in range(2))
    nodes = [*mailboxes, *senders, *recipients]
    # One of each pair stays on the real disk, where a sync takes long enough to be interrupted.
    disks = [Disk(pair[0]) for pair in (senders, recipients, mailboxes)]
    for node in nodes:
        node.start()
    for recipient, mailbox in itertools.product(recipients, mailboxes):
        mailbox.trust(recipient)
        wait("the mailbox", lambda: recipient.post("/xp/mailboxes", mailbox=mailbox.id)["ok"])
    streams = [Stream(*pair, rng) for pair in itertools.product(senders, recipients)]
    for stream in streams:
        stream.sender.befriend(stream.recipient)
        route = f"/agents/discovered/{stream.recipient.id}"
        stream.sender.post(f"/agents/find/{stream.recipient.id}")
        wait("the news", lambda: len(stream.sender.get(route).get("agent", {}).get("mailboxes", [])) == 2)
        assert stream.finish() == "delivered"
    readers = {node: Reader(node, tidy=node is recipients[0]) for node in recipients}
    editors, havoc = [Editor(node, rng) for node in nodes], Havoc(lab, nodes, disks, rng)

    jobs = [(stream.step, 0.02) for stream in streams] + [(editor.step, 0.1) for editor in editors]
    with load(*jobs, *((reader.step, 0.5) for reader in readers.values())) as check_load:
        # However few the turns are, a full disk and a partition have each had an effect.
        havoc.fill(disks[0])
        wait("the disk to be full", lambda: check_load() or streams[0].counts["no room"])
        havoc.split(recipients)
        wait("the partition to drop packets", lambda: lab.counted("partition"))
        havoc.end()
        for number in range(500 if lab.full else 10):
            havoc.turn(number)
            check_load()
        havoc.end()

    # The senders stay down while the last events are collected, so they cannot make up for a mailbox.
    for recipient in recipients:
        havoc.kill(recipient)
    assert (states := {stream.finish() for stream in streams}) == {"mailboxed"}, states
    for node in [*senders, *mailboxes]:
        havoc.kill(node)
    for node in [*mailboxes, *recipients]:
        node.start()
    with lab.timed("last mail collected in"):
        for stream in streams:
            last, reader = stream.accepted[max(stream.accepted)], readers[stream.recipient]
            wait("the mailboxes' mail", lambda: any(event["id"] == last for event in reader.read()))
            stream.check(reader.events)
    for sender in senders:
        sender.start()
    wait("every receipt", lambda: not any(sender.get("/xp/outbox")["queues"] for sender in senders))
    arrived = sum(stream.check(readers[stream.recipient].read()) for stream in streams)
    assert Reader(recipients[1]).read() == readers[recipients[1]].events, "the inbox has changed since it was read"
    for editor in editors:
        editor.check()
        assert editor.counts["changes"], f"{editor.node.address} confirmed no change"

    sent, edited = (sum((it.counts for it in group), Counter[str]()) for group in (streams, editors))
    roles = {"senders": senders, "recipients": recipients, "mailboxes": mailboxes}
    kills = ", ".join(f"{sum(havoc.kills[node] for node in pair)} of {role}" for role, pair in roles.items())
    lab.figures += [
        f"seed {SEED}",
        f"{havoc.kills.total()} kills ({kills}), and {havoc.counts['early kills']} more just after a launch",
        f"{havoc.counts['partitions']} partitions",
        f"{havoc.counts['full disks']} full disks, which refused {sent['no room']} sends, "
        f"{edited['no room']} contact changes and {havoc.counts['no start']} starts",
        f"{sum(len(stream.accepted) for stream in streams)} events accepted, and each arrived once and in order",
        f"{sent['repeats']} repeats of a key",
        f"{sent['cut short']} sends cut short",
        f"{sum(len(stream.unknown) for stream in streams)} left unknown, of which {arrived} arrived",
        f"{edited['changes']} contact changes confirmed and kept",
    ]


class Speaker:
    """Numbered messages from one daemon to a group, and which of them the API accepted."""

    def __init__(self, node: Daemon, members: Sequence[Daemon]) -> None:
        group = node.post("/xp/groups", name="lab", members=[it.id for it in members])["group_id"]
        self.node, self.route = node, f"/xp/groups/{group}/messages"
        self.accepted: list[int] = []
        self.refused: list[int] = []
        self._numbers = itertools.count()

    def step(self) -> None:
        n = next(self._numbers)
        reply = settled(self.node.post(self.route, text=f"{n} {'x' * SIZES[n % len(SIZES)]}"))
        assert reply["ok"] or reply["code"] == "DISK_FULL", reply
        (self.accepted if reply["ok"] else self.refused).append(n)

    def log(self, node: Daemon) -> list[int]:
        """The numbers of the messages that a member has, in its order."""
        messages: list[Json] = []
        while page := node.get(f"{self.route}?after={len(messages)}").get("messages"):
            messages += page
        return [int(it["text"].split()[0]) for it in messages]


@scenario
def crashes_never_part_a_change_from_its_events(lab: Lab) -> None:
    """A group message enters its sender's log and every member's queue in one commit, or none of them."""
    rng, member = random.Random(SEED), Daemon(lab.server())
    # The second stays on the real disk, where a sync takes long enough to be interrupted.
    senders = [Daemon(lab.server(), member, start=False) for _ in range(2)]
    disk = Disk(senders[0])
    for sender in senders:
        sender.start()
    for one, other in itertools.combinations([member, *senders], 2):
        one.befriend(other)
    speakers = [Speaker(sender, [member, other]) for sender, other in itertools.permutations(senders)]
    kills = 100 if lab.full else 8

    with load(*((speaker.step, 0.02) for speaker in speakers)) as check_load:
        disk.fill()
        wait("the disk to be full", lambda: check_load() or speakers[0].refused)
        disk.free()
        for speaker in itertools.islice(itertools.cycle(speakers), kills):
            enough = len(speaker.accepted) + rng.randint(1, 10)
            wait("more messages", lambda: check_load() or len(speaker.accepted) >= enough)
            speaker.node.kill()
            speaker.node.start()

    for speaker in speakers:
        log = speaker.log(speaker.node)
        assert log == sorted(set(log)), "a message is repeated or out of order"
        assert set(speaker.accepted) <= set(log) and set(log).isdisjoint(speaker.refused)
        for node in [member, *senders]:
            wait("the group's messages", lambda: len(speaker.log(node)) >= len(log))
            assert speaker.log(node) == log, f"{node.address} has other messages than their sender"
    accepted = sum(len(speaker.accepted) for speaker in speakers)
    lab.figures += [f"{kills} kills", f"{accepted} group messages accepted, and every member has the sender's log"]


@scenario
def a_full_disk_repeats_no_queued_request(lab: Lab) -> None:
    """The disk may fill after a request has run and before it is struck off. Later ones must wait for that."""
    sender = Daemon(lab.server())
    member = Daemon(lab.server(), sender, start=False)
    disk = Disk(member)
    member.start()
    sender.befriend(member)
    speaker, turns = Speaker(sender, [member]), 20

    def say(count: int) -> None:
        for _ in range(count):
            speaker.step()

    def catch_up() -> None:
        wait("the last message", lambda: speaker.accepted[-1] in speaker.log(member))

    for _ in range(turns):
        disk.fill()
        say(30)
        disk.free()
        say(15)
    catch_up()
    member.kill()
    member.start()
    say(1)
    catch_up()
    assert speaker.log(member) == speaker.accepted, "a message is lost, repeated or out of order"
    lab.figures += [f"{turns} full disks", f"{len(speaker.accepted)} group messages, each once and in order"]


class Teammate:
    """A member that writes numbered messages, tasks and notes, works on the board, and keeps what the API said."""

    KINDS = ("messages", "tasks", "notes")

    def __init__(self, node: Daemon, name: str) -> None:
        self.node = node
        self.name = name
        self.accepted: dict[str, dict[int, str]] = {kind: {} for kind in self.KINDS}
        self.unknown: dict[str, set[int]] = {kind: set() for kind in self.KINDS}
        self.claimed: list[str] = []
        self.finished: list[str] = []
        self.counts: Counter[str] = Counter()
        self._numbers = itertools.count()

    def write(self) -> None:
        """Writes one of each kind, and a note that the others write too."""
        n = next(self._numbers)
        label = f"{self.name} {n}"
        filler = "x" * SIZES[n % len(SIZES)]
        bodies = [{"text": f"{label} {filler}"}, {"title": label, "details": filler}, {"key": label, "value": filler}]
        for kind, body in zip(self.KINDS, bodies, strict=True):
            self.unknown[kind].add(n)
            reply = settled(self.node.post(f"{TEAM}/{kind}", **body))
            self.unknown[kind].remove(n)
            if self._succeeded(reply, "DISK_FULL"):
                self.accepted[kind][n] = reply["key" if kind == "notes" else "id"]
        self._succeeded(settled(self.node.post(f"{TEAM}/notes", key="shared", value=label)), "DISK_FULL")

    def work(self) -> None:
        """No lease lapses, so no task may be given out twice. Every other one stays claimed."""
        reply = settled(self.node.post(f"{TEAM}/claims", lease_seconds=86_400))
        if self._succeeded(reply, "DISK_FULL", KEEPER_AWAY) and reply["task"]:
            self.claimed.append(task := reply["task"]["id"])
            if len(self.claimed) % 2:
                reply = settled(self.node.post(f"/tasks/{task}/steps", action="finish", text=self.name))
                self.finished += [task] * self._succeeded(reply, "DISK_FULL", KEEPER_AWAY)

    def _succeeded(self, reply: Json, *excuses: str) -> bool:
        assert reply["ok"] or reply["code"] in excuses, reply
        self.counts[reply.get("code", "ok")] += 1
        return bool(reply["ok"])

    def _pages(self, route: str, field: str, cursor: str) -> list[Json]:
        items: list[Json] = []
        after = ""
        while page := ok(self.node, f"GET {route}limit=1000{after}")[field]:
            items += page
            after = f"&after={quote(str(page[-1][cursor]))}"
        return items

    def board(self) -> dict[str, Json]:
        lists = (self._pages(f"{TEAM}/tasks?over={over}&", "tasks", "id") for over in ("false", "true"))
        return {task["id"]: task for task in itertools.chain(*lists)}

    def notes(self) -> list[Json]:
        return self._pages(f"{TEAM}/notes?", "notes", "key")

    def holdings(self) -> dict[str, list[tuple[str, str]]]:
        """The label and the id of all that it has of each kind. Messages are in the order of its inbox."""
        events = self._pages("/xp/inbox?", "events", "seq")
        return {
            "messages": [(it["payload"]["text"], it["id"]) for it in events if it["kind"] == "xp.message.room"],
            "tasks": [(it["title"], it["id"]) for it in self.board().values()],
            "notes": [(it["key"], it["key"]) for it in self.notes()],
        }

    def check(self, authors: Sequence[Teammate]) -> None:
        """Waits for the last that each has written, and then must have the rest. Its own messages skip its inbox."""
        wanted = [(it, kind) for it in authors for kind in self.KINDS if (it, kind) != (self, "messages")]
        last = {max(author.accepted[kind].items())[1] for author, kind in wanted}
        wait("the last entries", lambda: last <= {id for held in self.holdings().values() for _, id in held})
        holdings = self.holdings()
        for author, kind in wanted:
            arrived = [(int(text.split()[1]), id) for text, id in holdings[kind] if text.split()[0] == author.name]
            arrived = arrived if kind == "messages" else sorted(arrived)
            check_arrivals(arrived, author.accepted[kind], author.unknown[kind], f"{author.name}'s {kind} at {self.name}")


@scenario
def crashes_keep_a_teams_log_and_claims(lab: Lab) -> None:
    rng = random.Random(SEED)
    keeper = Daemon(lab.server(), start=False)
    nodes = [keeper, *(Daemon(lab.server(), keeper, start=False) for _ in range(3))]
    # Two stay on the real disk, where a sync takes long enough to be interrupted.
    disks = [Disk(node) for node in nodes[:2]]
    team = [Teammate(node, f"member{n}") for n, node in enumerate(nodes)]
    for node in nodes:
        node.start()
    ok(keeper, "POST /teams", name="lab", own_name=team[0].name)
    link = ok(keeper, f"POST {TEAM}/links", uses=3)["link"]
    for member in team[1:]:
        ok(member.node, "POST /invitations/join-team", link=link, name=member.name)
    havoc = Havoc(lab, nodes, disks, rng)

    with load(*((step, 0.2) for member in team for step in (member.write, member.work))) as check_load:
        # However few the turns are, each member has held a task, and the keeper's disk has been full.
        wait("a claim by each", lambda: check_load() or all(member.claimed for member in team))
        havoc.fill(disks[0])
        wait("the disk to be full", lambda: check_load() or team[0].counts["DISK_FULL"])
        havoc.end()
        for number in range(100 if lab.full else 8):
            havoc.turn(number)
            check_load()
        havoc.end()

    for member in team:
        member.write()
        havoc.kill(member.node)
    for node in nodes:
        node.start()
    with lab.timed("converged in"):
        for member in team:
            member.check(team)
        wait("one board", lambda: all(member.board() == team[0].board() for member in team[1:]))
        wait("the same notes", lambda: all(member.notes() == team[0].notes() for member in team[1:]))
    claims = Counter(task for member in team for task in member.claimed)
    assert max(claims.values()) == 1, f"a task was given out twice: {claims.most_common(3)}"
    board = team[0].board()
    for member in team:
        assert {board[task]["holder"] for task in member.claimed} == {member.name}, "a claim is lost"
        assert all(board[task]["state"] == "completed" for task in member.finished), "a result is lost"

    counts = sum((member.counts for member in team), Counter[str]())
    lab.figures += [
        f"{havoc.kills.total()} kills ({havoc.kills[keeper]} of the keeper), {havoc.counts['partitions']} partitions",
        f"{havoc.counts['full disks']} full disks, which refused {counts['DISK_FULL']} requests",
        *(f"{sum(len(member.accepted[kind]) for member in team)} {kind}" for kind in Teammate.KINDS),
        f"{len(claims)} claims and {sum(len(member.finished) for member in team)} results kept",
        f"{counts[KEEPER_AWAY]} steps refused for want of the keeper",
    ]


DAMAGE: dict[str, Callable[[bytes, random.Random], bytes]] = {
    "emptied": lambda whole, _: b"",
    "halved": lambda whole, _: whole[: len(whole) // 2],
    "garbled": lambda whole, rng: rng.randbytes(len(whole)),
    "half garbled": lambda whole, rng: whole[: len(whole) // 2] + rng.randbytes(len(whole) - len(whole) // 2),
}
#: Damage that leaves what a user might have written. It need not be named, but is still left alone.
STILL_VALID = {("config.toml", "emptied"), ("mcp.d/use-friend.yml", "emptied"), ("api-token", "halved")}
#: Files that hold nothing between runs, so that no damage to them may matter.
SCRATCH = {"api.port", "daemon.lock", "kith.db-shm", "kith.db-reserve", "axp/keys.lock", "axp/catalogue.db-shm"}
#: One is of no use without the others, so damage to one must leave all three alone.
DATABASE = ["kith.db", "kith.db-wal", "kith.db-mark"]

Files = dict[str, bytes]


def furnish(node: Daemon, friend: Daemon) -> str:
    """Gives a home every kind of file. It returns the id of one that the friend has sent."""
    products = friend.home / "catalog_products.jsonl"
    product = {"id": "lamp", "title": "Lamp", "lang": "en", "country_of_origin": "PT", "tax_region": "EU"}
    offer = {"price": {"currency": "EUR", "value": 5}, "availability": {"state": "in_stock"}}
    products.write_text(json.dumps({"product": product | offer}))
    node.befriend(friend)
    node.converse(friend)
    assert node.post("/contacts", agent_id=friend.id, label="friend")["ok"]
    for command in ("user create", f"axp import {products}", "axp serve", "mcp use friend"):
        assert not (said := node.cli(*command.split())).startswith("error"), said
    _, file = friend.cli("send", node.id, "--file", str(products)).split()
    wait("the file", lambda: node.get(f"/xp/files/{file}").get("state") == "received")
    return file


def contents(home: Path) -> Files:
    return {str(path.relative_to(home)): path.read_bytes() for path in sorted(home.rglob("*")) if path.is_file()}


def is_named(name: str, words: str) -> bool:
    return ("kith.db is damaged: its -wal file" if name == "kith.db-wal" else name) in words


def run_with(node: Daemon, files: Files, file: str) -> tuple[bool, str]:
    """Whether the daemon starts in a home of these files, and all that it says when they are used."""
    for name in contents(node.home):
        (node.home / name).unlink()
    for name, data in files.items():
        (node.home / name).touch(0o600)
        (node.home / name).write_bytes(data)
    logged, words = len(node.log()), []
    if started := node.try_start():
        with tempfile.TemporaryDirectory() as folder:
            words = [node.cli("files", "save", file, f"{folder}/copy"), node.cli("axp", "audit")]
        words += node.status()["warnings"]
        node.kill(signal.SIGTERM)
    return started, "\n".join([*words, node.log()[logged:]])


@scenario
def damaged_files_are_named_and_left_alone(lab: Lab) -> None:
    rng, friend = random.Random(SEED), Daemon(lab.server())
    node = Daemon(lab.server(), friend, config='listen = "0.0.0.0:7420"\n')
    file = furnish(node, friend)
    node.kill(signal.SIGTERM)
    stopped = contents(node.home)
    node.start()
    for n in range(10):
        friend.deliver(node, n)
    inbox = node.inbox()
    node.kill()
    friend.kill()
    crashed = contents(node.home)
    expected = {*DATABASE, "user.key", "agent.cert", "axp/keys.json", "axp/catalogue.db", "mcp.d/use-friend.yml"}
    assert expected <= crashed.keys() and any(name.startswith("blobs/") for name in crashed), list(crashed)

    for home in (stopped, crashed):
        started, words = run_with(node, home, file)
        assert started and "error" not in words and not any(is_named(name, words) for name in home), words

    targets = [(stopped, name) for name in stopped if stopped[name] and name not in SCRATCH]
    targets += [(crashed, name) for name in DATABASE]
    faults, outcomes = [], Counter[str]()
    for (home, name), (how, damage) in itertools.product(targets, DAMAGE.items()):
        files = home | {name: damage(home[name], rng)}
        started, words = run_with(node, files, file)
        after, case = contents(node.home), f"{name}, {how}{' after a crash' * (home is crashed)}"
        kept = files.keys() & (DATABASE if name in DATABASE else [name])
        faults += [f"{case}: {it} was changed" for it in kept if after.get(it) != files[it]]
        if (name, how) in STILL_VALID and started:
            outcomes["still valid"] += 1
        elif is_named(name, words):
            outcomes["named while it runs" if started else "named as it stops"] += 1
        else:
            faults.append(f"{case}: it was not named in {words[-300:]!r}")
    assert not faults, "\n".join(faults)

    for damage in DAMAGE.values():
        files = crashed | {name: damage(crashed[name] or bytes(64), rng) for name in SCRATCH & crashed.keys()}
        started, words = run_with(node, files, file)
        assert started and "error" not in words, words
        node.start()
        assert node.inbox() == inbox
        node.kill()
    lab.figures.append(f"{len({name for _, name in targets})} files, damaged in {outcomes.total()} ways")
    lab.figures += [f"{count} {outcome}" for outcome, count in outcomes.items()]
