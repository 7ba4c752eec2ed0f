"""The rows of the inbound table that are a team's."""

from __future__ import annotations

from collections import Counter

from ..daemon import Daemon, Json, ok, wait
from .clients import serials
from .ways_in import DENIED, Direct

TEAM = "/teams/lab"
#: The code for a lease or a link that is over.
ENDED = "AUTHORIZATION_EXPIRED"


def code(reply: Json) -> str:
    return "" if reply["ok"] else str(reply["code"])


class Joining(Direct):
    """A link of Bob's. Each is to a new team, whose name is the text."""

    hides = False

    def open(self) -> None:
        self.joined: set[str] = set()

    def link(self, team: str, **terms: Json) -> str:
        ok(self.bob, "POST /teams", name=team)
        return str(ok(self.bob, f"POST /teams/{team}/links", uses=1, **terms)["link"])

    def use(self, sender: Daemon, link: str) -> str:
        return code(sender.post("/invitations/join-team", link=link, name=sender.host.name))

    def say(self, sender: Daemon, text: str, **options: Json) -> str | None:
        return self.use(sender, self.link(text))

    def shown(self) -> list[str]:
        """The teams that have been seen with a second member."""
        self.joined |= {it["name"] for it in self.bob.get("/teams")["teams"] if len(it["members"]) > 1}
        return list(self.joined)


class Team(Direct):
    """Every sender is in a team with Bob, who is its owner and keeper unless there is a hub."""

    #: The admin by whose links senders join, so that Bob's pins have no say in that.
    admin: Daemon | None = None

    def open(self) -> None:
        self.owner = self.hub or self.bob
        ok(self.owner, "POST /teams", name="lab")
        if self.hub:
            self.admin = self.hub
            self.join(self.bob)

    def join(self, sender: Daemon) -> None:
        link = ok(self.admin or self.bob, f"POST {TEAM}/links", role="member" if self.admin else "admin")["link"]
        ok(sender, "POST /invitations/join-team", link=link, name=f"member{next(serials)}")
        self.admin = self.admin or sender
        wait("Bob to hear of it", lambda: self.role(self.bob, sender))

    def role(self, at: Daemon, of: Daemon) -> str | None:
        """As one daemon's roster has it."""
        return next((it["role"] for it in at.get(TEAM)["members"] if it["agent_id"] == of.id), None)

    def set_role(self, member: Daemon, role: str | None) -> None:
        """With none, the member is removed. It returns once those who stay have heard."""
        name = next(it["name"] for it in self.owner.get(TEAM)["members"] if it["agent_id"] == member.id)
        if not role:
            ok(self.owner, f"DELETE {TEAM}/members/{name}")
        elif self.role(self.owner, member) != role:
            ok(self.owner, f"PATCH {TEAM}/members/{name}", role=role)
        wait("the roster", lambda: self.role(self.bob, member) == self.role(self.friend, member) == role)


class Log(Team):
    """Each text is written three times: as a room's message, a task and a note."""

    def write(self, sender: Daemon, text: str) -> str:
        """Gives the code with which the sender's own node refuses all three, or nothing."""
        bodies = {"messages": {"text": text}, "tasks": {"title": text}, "notes": {"key": text, "value": text}}
        return max(code(sender.post(f"{TEAM}/{kind}", **body)) for kind, body in bodies.items())

    def held(self, member: Daemon) -> list[list[str]]:
        return [
            [it["text"] for it in member.inbox() if "room" in it],
            [it["title"] for it in member.get(f"{TEAM}/tasks")["tasks"]],
            [it["key"] for it in member.get(f"{TEAM}/notes")["notes"]],
        ]

    def has_all(self, member: Daemon, text: str) -> bool:
        return all(text in texts for texts in self.held(member))

    def say(self, sender: Daemon, text: str, **options: Json) -> str | None:
        """An entry has no receipt. But the admin has it before the marker, and so offers Bob both."""
        admin = self.admin or sender
        refusal = self.write(sender, text)
        assert not refusal or refusal == DENIED and not self.role(sender, sender), refusal
        if sender is not admin:
            wait("the admin to have it", lambda: self.has_all(admin, text) or not self.role(admin, sender))
        return self.call(sender, "xp.schema.request", {"grammar": False}) if self.path else None

    def shown(self) -> list[str]:
        """Each text, as often as any of the three has it."""
        messages, tasks, notes = map(Counter, self.held(self.bob))
        return list((messages | tasks | notes).elements())

    def passes(self, sender: Daemon, **options: Json) -> str:
        text = super().passes(sender)
        wait(text, lambda: self.has_all(self.bob, text))
        return text

    def catch_up(self) -> None:
        text = self.refused.pop()
        wait(text, lambda: self.has_all(self.bob, text))


class PassedOn(Log):
    """The same from a member that Bob has no link to. The hub is the owner, and relays for nobody."""

    path = None
    hub_flags: list[str] | None = []  # noqa: RUF012 (it is never changed)

    def middle(self, flags: list[str]) -> Daemon:
        return Daemon(self.lab.server(), config="limits.relay_reservations = 0")


class Claim(Team):
    """A sender claims and finishes a task of Bob's, whose title is the text."""

    hides = False

    def add(self, title: str) -> str:
        return str(ok(self.bob, f"POST {TEAM}/tasks", title=title)["id"])

    def claim(self, sender: Daemon, task: str, lease_seconds: int = 900) -> str:
        """It asks for the next task, since a member that is refused has not been told of this one."""
        reply = sender.post(f"{TEAM}/claims", lease_seconds=lease_seconds)
        assert not reply["ok"] or reply["task"]["id"] == task, reply
        return code(reply)

    def step(self, sender: Daemon, task: str, action: str) -> str:
        wait("the task", lambda: sender.get(f"/tasks/{task}")["ok"])
        return code(sender.post(f"/tasks/{task}/steps", action=action))

    def say(self, sender: Daemon, text: str, **options: Json) -> str | None:
        task = self.add(text)
        if not (refusal := self.claim(sender, task)):
            return self.step(sender, task, "finish")
        assert self.bob.get(f"/tasks/{task}")["state"] == "submitted"
        assert not self.step(self.bob, task, "cancel")
        # One that has heard of its removal does not ask.
        return None if refusal == DENIED and not self.role(sender, sender) else refusal

    def shown(self) -> list[str]:
        return [it["title"] for it in self.bob.get(f"{TEAM}/tasks?over=true")["tasks"] if it["state"] == "completed"]


class TeamGrant(Team):
    """Writes to a collection that Bob has granted to `@lab`: live, unless they are to be late or repeated."""

    kind = "lab.item.create"
    hides = False

    def open(self) -> None:
        super().open()
        ok(self.bob, "PUT /xp/collections/lab.item", access="grant")
        ok(self.bob, "POST /xp/grants", grantee="@lab", permissions=["write"], entities=["lab.item"])

    def payload(self, text: str) -> Json:
        return {"text": text, "n": next(serials)}

    def say(self, sender: Daemon, text: str, **options: Json) -> str | None:
        return super().say(sender, text, **options) if options else self.call(sender, self.kind, self.payload(text))

    def shown(self) -> list[str]:
        page = ok(self.bob, "POST /xp/call", to=self.bob.id, kind="lab.item.query")["payload"]
        return [it["text"] for it in sorted(page["items"], key=lambda it: it["n"])]
