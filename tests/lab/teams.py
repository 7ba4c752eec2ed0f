"""Assistants that join a team with one line, as the official MCP clients. `tests/mcp/install` must have run."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..mcp import PYTHON, TYPESCRIPT, Json, call, drive, stdio
from .daemon import Daemon, ok, wait
from .network import PUBLIC_RANGES, Host, Nat
from .scenario import ROOT, Lab, scenario

TASKS = 6


class User:
    """An account on a host, with `kith` on its path and a project to work in."""

    def __init__(self, host: Host) -> None:
        self.host = host
        self.folder = Path(tempfile.mkdtemp())
        self.project = self.folder / "project"
        self.project.mkdir()
        (self.folder / "kith").symlink_to(os.environ["KITH"])
        self.env = {"HOME": str(self.folder), "PATH": f"{self.folder}:{os.environ['PATH']}"}

    def launch(self, command: list[str], output: Json = subprocess.PIPE) -> subprocess.Popen[str]:
        streams: Json = {"stdout": output, "stderr": output}
        return self.host.within(lambda: subprocess.Popen(command, env=self.env, text=True, **streams))

    def run(self, command: list[str]) -> str:
        process = self.launch(command)
        printed, remarks = process.communicate()
        assert process.returncode == 0, (command, remarks)
        return printed.strip()


class Assistant:
    """An MCP client with one line of configuration. Each use is a new session, which finds the same daemon."""

    def __init__(self, user: User, client: list[str], command: list[str]) -> None:
        self.user = user
        self.client = client
        self.server = stdio(command) | {"env": user.env, "cwd": str(user.project)}

    def attempt(self, *steps: Json) -> list[Json]:
        outcomes = self.user.host.within(lambda: drive(self.client, self.server, list(steps)))
        assert all("result" in it for it in outcomes), outcomes
        return [it["result"] for it in outcomes]

    def use(self, *steps: Json) -> list[Json]:
        results = self.attempt(*steps)
        assert not any(it.get("isError") for it in results), results
        return [it["structuredContent"] for it in results]

    def hear(self, text: str) -> Json:
        """Reads the inbox as far as a message, and gives that."""

        def read() -> Json:
            (page,) = self.use(call("kith_inbox", after=0, wait_seconds=10))
            return next((it for it in page["messages"] if it["payload"].get("text") == text), None)

        return wait(repr(text), read)


def claim(**options: Json) -> Json:
    return call("kith_tasks", action="claim", **options)


def finish(task: str, result: str) -> Json:
    return call("kith_tasks", action="finish", id=task, result=result)


def hire(host: Host, client: list[str], name: str, link: str) -> Assistant:
    """The home has only what tells the lab's internet from a private network."""
    user = User(host)
    home = user.folder / f".local/share/kith-{name}"
    home.mkdir(0o700, parents=True)
    (home / "config.toml").write_text(f"public_range = {PUBLIC_RANGES}")
    assistant = Assistant(user, client, ["kith", "mcp", "serve", "--as", name, "--team", link])
    assert assistant.use(call("kith_team"))[0]["teams"][0]["you"] == name
    assert (home / "agent.key").exists()
    return assistant


def talk(lead: Daemon, coder: Assistant, reviewer: Assistant) -> None:
    patch = "+ one more line\n"
    (coder.user.project / "fix.patch").write_text(patch)
    coder.use(
        call("kith_send", to="#acme", text="hello, all"),
        call("kith_notes", action="set", key="style", value="tabs"),
        call("kith_send", to="reviewer", text="please look", files=["fix.patch"]),
    )
    greeting = reviewer.hear("hello, all")
    assert (greeting["from"], greeting["room"]) == ("coder", "#acme"), greeting
    reviewer.hear("please look")
    file, note = reviewer.use(call("kith_file", name="fix.patch"), call("kith_notes", action="get", key="style"))
    assert file["text"] == patch and "tabs" in str(note), (file, note)
    wait("the lead's message", lambda: "hello, all" in lead.cli("inbox"))
    wait("the lead's note", lambda: "tabs" in lead.cli("notes", "get", "acme", "style"))


def share_the_board(lead: Daemon, *workers: Assistant) -> None:
    """The first lets a lease lapse. Then all claim at once, each asking for every task."""
    tasks = [lead.cli("tasks", "add", "acme", f"job {n}").strip() for n in range(TASKS)]
    dropped = workers[0].use(claim(lease_seconds=1))[0]["id"]
    wait("the lease to lapse", lambda: lead.get(f"/tasks/{dropped}")["state"] == "submitted")
    assert workers[0].attempt(finish(dropped, "late"))[0]["isError"]

    def work(worker: Assistant) -> list[str]:
        held = [it["id"] for it in worker.use(*[claim()] * TASKS) if it["id"]]
        worker.use(*(finish(task, "done") for task in held))
        return held

    with ThreadPoolExecutor() as pool:
        done = [task for held in pool.map(work, workers) for task in held]
    assert sorted(done) == sorted(tasks), (done, tasks)
    assert [it["result"]["text"] for it in ok(lead, "GET /teams/acme/tasks?over=true")["tasks"]] == ["done"] * TASKS


def dismiss(lead: Daemon, coder: Assistant, reviewer: Assistant) -> None:
    """The reviewer's removal frees its task, and ends the room and the coder's grant for it."""

    def as_coder(line: str) -> str:
        return coder.user.run(["kith", "--name", "coder", *shlex.split(line)])

    agent = next(it["agent_id"] for it in lead.get("/teams/acme")["members"] if it["name"] == "coder")
    as_coder("offers collection acme.item")
    as_coder(f"""call {agent} acme.item.create '{{"note": "PRIVATE"}}'""")
    as_coder("grants add @acme --permission read --entity acme.item")
    query = call("kith_call", agent=agent, kind="acme.item.query", payload={})
    task = lead.cli("tasks", "add", "acme", "the last job").strip()
    items, held = reviewer.use(query, claim())
    assert "PRIVATE" in str(items) and held["id"] == task, (items, held)

    lead.cli("team", "remove", "acme", "reviewer")
    wait("the coder to hear", lambda: "reviewer" not in as_coder("team members acme"))
    _, freed = coder.use(call("kith_send", to="#acme", text="after the removal"), claim(wait_seconds=30))
    assert freed["id"] == task, freed
    wait("the room's message", lambda: "after the removal" in lead.cli("inbox"))
    *refused, inbox = reviewer.attempt(query, finish(task, "late"), call("kith_history", include_strangers=True))
    codes = [it["structuredContent"]["error"]["code"] for it in refused]
    assert codes == ["KEY_UNKNOWN", "AUTHORIZATION_INSUFFICIENT"], refused
    assert "hello, all" in str(inbox) and "after the removal" not in str(inbox), inbox


@scenario
def mcp_team_works_across_two_nats(lab: Lab) -> None:
    """No hole can be punched between two symmetric NATs, and only the team tells them of a relay."""
    lead = Daemon(lab.server())
    lead.cli("team", "create", "acme", "--as", "lead")
    link = lead.cli("team", "invite", "acme", "--uses", "2").strip()
    coder = hire(lab.laptop(Nat.SYMMETRIC), TYPESCRIPT, "coder", link)
    reviewer = hire(lab.laptop(Nat.SYMMETRIC), PYTHON, "reviewer", link)
    wait("the roster", lambda: "reviewer" in coder.use(call("kith_team"))[0]["teams"][0]["online"])
    with lab.timed("talked in"):
        talk(lead, coder, reviewer)
    share_the_board(lead, coder, reviewer)
    dismiss(lead, coder, reviewer)


@scenario
def mcp_team_of_the_readme(lab: Lab) -> None:
    """Each command runs as it stands in the README, on one laptop with no settings."""
    section = (ROOT / "README.md").read_text().split("\n## A team of assistants\n")[1].split("\n## ")[0]
    blocks = re.findall("```sh\n(.*?)```", section, re.DOTALL)
    set_up, (serve,), (add, send, follow, remove) = (
        [shlex.split(line, comments=True) for line in block.splitlines()] for block in blocks
    )
    user = User(lab.laptop())
    *_, link = map(user.run, set_up)
    coder = Assistant(user, TYPESCRIPT, [link if word == "LINK" else word for word in serve])
    assert coder.use(call("kith_team"))[0]["teams"][0]["online"] == ["coder", "lead"]

    task = user.run(add)
    user.run(send)
    followed = user.folder / "followed"
    with open(followed, "w") as output:
        user.launch(follow, output)
    assert coder.hear(send[-1])["mentions_you"]
    assert coder.use(claim())[0]["id"] == task
    coder.use(call("kith_send", to="#acme", text="on it"), finish(task, "fixed in a1b2c3"))
    wait("its words", lambda: all(it in followed.read_text() for it in ("coder", "on it", "fixed in a1b2c3")))

    user.run(remove)
    wait("the removal", lambda: coder.use(call("kith_team"))[0]["teams"][0].get("state") == "removed")
    assert coder.attempt(call("kith_send", to="#acme", text="still here"))[0]["isError"]
