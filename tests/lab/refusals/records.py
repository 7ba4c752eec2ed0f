"""Every kind of stored record, against every reader, before a block or a pin, under it and after it.

The REST reader asks every GET route in the OpenAPI document, so a new route is covered as it is added.
The dashboard reads through those routes.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable

from ..daemon import Daemon, Json, ok, wait
from ..scenario import Lab, scenario
from .clients import Assistant, Session

THIRD = "ab" * 32
ELSEWHERE = "cd" * 32
LISTINGS = ["inbox", "history", "files", "proposals", "delegations", "contact-requests", "shares", "licenses", "feed"]
LISTINGS += ["data-requests", "groups read lab", "status"]


def leave_records(eve: Daemon, bob: Daemon, group: str) -> dict[str, str]:
    """Has Eve leave one record of each kind with Bob. Gives, for each kind, a text that only it holds."""
    marks = {kind: f"eves_{kind}" for kind in ("message", "file", "group_message", "proposal", "task", "request")}
    marks |= {kind: f"eves_{kind}" for kind in ("introduction", "share", "licence", "post")}
    to = {"to": bob.id}
    eve.deliver(bob, {"text": marks["message"]})
    (eve.home / marks["file"]).write_text("a file")
    eve.cli("send", bob.id, "--file", str(eve.home / marks["file"]))
    ok(eve, f"POST /xp/groups/{group}/messages", text=marks["group_message"])
    ok(eve, "POST /xp/proposals", to=[bob.id], terms={"what": marks["proposal"]})
    ok(eve, "POST /xp/delegations", **to, task=marks["task"])
    ok(eve, "POST /xp/contact-requests", **to, introduction=marks["request"])
    ok(eve, "POST /contacts", agent_id=THIRD)
    ok(eve, "POST /xp/introductions", agents=[bob.id, THIRD], introduction=marks["introduction"])
    ok(eve, f"PUT /xp/collections/lab.{marks['share']}", access="grant")
    ok(eve, "POST /xp/shares?force=true", **to, resource=f"lab.{marks['share']}", permissions=["read"])
    eve.cli("licenses", "grant", bob.id, marks["licence"])
    ok(eve, "POST /xp/social/posts", text=marks["post"])
    bob.cli("feed", "follow", eve.id)
    marks["data_request"] = ok(eve, "POST /xp/data-requests", **to, action="export")["request_id"][:12]
    return marks


class Rest:
    """Asks every GET route, with every id that any has ever given. Streams are left to the inbound table."""

    def __init__(self, bob: Daemon) -> None:
        self.bob = bob
        self.ids: set[str] = set()
        paths = bob.get("/openapi.json")["paths"]
        gets = {path: methods["get"] for path, methods in paths.items() if "get" in methods}
        self.paths = [path for path, get in gets.items() if is_json(get) and not path.startswith(("/axp/", "/mcp"))]

    def __call__(self) -> str:
        text = "".join(self.ask(path) for path in self.paths if "{" not in path)
        self.ids |= set(re.findall(r'_?id": "([0-9a-f]{64})"', text))
        for path in (path for path in self.paths if path.count("{") == 1):
            text += "".join(self.ask(re.sub(r"{\w+}", it, path)) for it in self.ids)
        return text + json.dumps(self.bob.post("/xp/history"))

    def ask(self, path: str) -> str:
        """A refusal may repeat the id that it was given, so it counts as nothing."""
        reply = self.bob.get(path)
        return json.dumps(reply) if reply.get("ok") else ""


def is_json(operation: Json) -> bool:
    return "application/json" in operation["responses"].get("200", {}).get("content", {})


def cli(bob: Daemon) -> str:
    return "".join(bob.cli("--json", *listing.split()) for listing in LISTINGS)


def mcp(bob: Daemon) -> str:
    assistant = Assistant(bob, (bob.home / "api-token").read_text().strip())
    everything = {"limit": 100, "include_strangers": True}
    inbox = assistant.call("kith_inbox", after=0, wait_seconds=0, **everything)
    return json.dumps([inbox, assistant.call("kith_history", **everything), assistant.call("kith_proposals")])


def hub(bob: Daemon) -> str:
    token = ok(bob, "POST /xslap/tokens", sub="ada", species="human", role="admin")["token"]
    session = Session(bob, token)
    return json.dumps([session.events("FullState"), session.execute("proposals list")])


@scenario
def every_record_against_every_reader(lab: Lab) -> None:
    bob = Daemon(lab.server())
    eve = Daemon(lab.server(), bob)
    bob.befriend(eve)
    bob.converse(eve)
    group = ok(bob, "POST /xp/groups", name="lab", members=[eve.id])["group_id"]
    wait("the group", lambda: eve.get("/xp/groups")["groups"])
    marks = leave_records(eve, bob, group)

    # Each reader, and the kinds that it must be shown while Eve is accepted.
    readers: dict[str, tuple[Callable[[], str], set[str]]] = {
        "REST": (Rest(bob), set(marks)),
        "the CLI": (lambda: cli(bob), set(marks)),
        "MCP": (lambda: mcp(bob), {"message", "file", "proposal"}),
        "XSLAP": (lambda: hub(bob), {"proposal"}),
    }

    def shown(read: Callable[[], str]) -> set[str]:
        text = read()
        return {kind for kind, mark in marks.items() if mark in text}

    def await_all() -> None:
        for name, (read, kinds) in readers.items():
            wait(f"{name} to show {sorted(kinds)}", lambda read=read, kinds=kinds: kinds <= shown(read))

    def assert_hidden(cause: str) -> None:
        leaks = {name: kinds for name, (read, _) in readers.items() if (kinds := shown(read))}
        assert not leaks, f"{cause} leaves records shown: {leaks}"
        counts = {name: count for name, count in bob.get("/waiting").items() if name not in ("ok", "queued", "failed")}
        assert not any(counts.values()), counts

    await_all()
    bob.trust(eve, "blocked")
    assert_hidden("a block")
    bob.trust(eve)
    await_all()
    bob.cli("contacts", "pin", eve.id, ELSEWHERE)
    assert_hidden("a pin to another machine")
    bob.cli("contacts", "unpin", eve.id, ELSEWHERE)
    await_all()
