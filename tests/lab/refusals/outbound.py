"""Every way out, against every end of trust. `WAYS` and `ENDINGS` are the test.

In each case Bob sends Eve a text while she is accepted, which shows that the way works. He then has a
secret on its way to her when his trust ends, and she must not get it, although she is running and can
reach him and her mailbox.
"""

from __future__ import annotations

import json
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from ..daemon import Daemon, Json, ok, stop, wait
from ..scenario import Lab, scenario
from .clients import serials


class Mail:
    """Events that are queued while Eve is away. The other ways say how they differ."""

    #: Whether the secret is sent before trust ends, and waits in the outbox.
    is_queued = True

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.hub = Daemon(lab.server(), config="mailbox.recipients = 'anyone'")
        self.bob = Daemon(lab.server(), self.hub)
        self.eve = self.contact()
        self.open()

    def contact(self) -> Daemon:
        contact = Daemon(self.lab.server(), self.hub, self.bob)
        self.bob.befriend(contact)
        self.bob.converse(contact)
        return contact

    def open(self) -> None:
        """Readies Bob and Eve."""

    def send(self, text: str) -> None:
        self.sent = self.bob.send(self.eve, {"text": text}, patience=0)

    def received(self) -> str:
        return json.dumps(self.eve.inbox())

    def passes(self) -> None:
        self.send(text := f"welcome-{next(serials)}")
        wait(text, lambda: text in self.received())

    def hold(self) -> None:
        """Keeps what Bob sends from leaving."""
        stop(self.eve)

    def release(self) -> None:
        """Returns once Bob has had the chance to send it: Eve has linked to him, and been refused."""
        self.eve.start()
        self.knock()

    def knock(self) -> None:
        assert self.eve.send(self.bob, "let me in")["state"] == "refused"

    def outbox(self) -> Json:
        """The states of Bob's events to Eve that are not delivered."""
        outbox = self.bob.get("/xp/outbox")
        waiting = ["queued" for queue in outbox["queues"] if queue["to"] == self.eve.id]
        return set(waiting + [it["state"] for it in outbox["failures"] if it["to"] == self.eve.id])


class Mailboxed(Mail):
    """Eve is away, and her mailbox is too until trust has ended."""

    def open(self) -> None:
        self.friend = self.contact()
        for client in (self.eve, self.friend):
            ok(client, "POST /xp/mailboxes", mailbox=self.hub.id)
            path = f"/agents/discovered/{client.id}"
            wait("news of the mailbox", lambda path=path: self.hub.id in str(self.bob.get(path)))
        stop(self.friend)

    def passes(self) -> None:
        stop(self.eve)
        self.send(text := f"welcome-{next(serials)}")
        wait("the mailbox to take it", self.is_left)
        stop(self.bob)
        self.eve.start()
        wait(text, lambda: text in self.received())
        self.bob.start()
        self.eve.deliver(self.bob)

    def is_left(self) -> bool:
        return bool(self.bob.get(f"/xp/outbox/{self.sent['id']}")["state"] == "mailboxed")

    def hold(self) -> None:
        stop(self.eve)
        stop(self.hub)

    def release(self) -> None:
        """The marker is an event that Bob leaves at the same mailbox for a friend."""
        self.hub.start()
        marker = self.bob.send(self.friend, "marker", patience=0)
        wait("the marker", lambda: self.bob.get(f"/xp/outbox/{marker['id']}")["state"] == "mailboxed")
        super().release()


class File(Mail):
    """The file's event is queued with it. Its text is its name and its content."""

    def send(self, text: str) -> None:
        (path := self.bob.home / text).write_text(text)
        self.sent = json.loads(self.bob.cli("--json", "send", self.eve.id, "--file", str(path), "--wait", "0"))

    def received(self) -> str:
        files = self.eve.get("/xp/files")["files"]
        return json.dumps([it for it in files if it["state"] == "received" or "secret" in it["name"]])


class MailboxedFile(File, Mailboxed):
    def is_left(self) -> bool:
        return super().is_left() and self.bob.get("/xp/files")["files"][0]["state"] == "mailboxed"


class GroupMessage(Mail):
    def open(self) -> None:
        self.path = f"/xp/groups/{ok(self.bob, 'POST /xp/groups', name='lab', members=[self.eve.id])['group_id']}"

    def send(self, text: str) -> None:
        ok(self.bob, f"POST {self.path}/messages", text=text)

    def received(self) -> str:
        return json.dumps(self.eve.get(f"{self.path}/messages"))


class Push(Mail):
    """The changes to a collection that Eve subscribes to."""

    def open(self) -> None:
        ok(self.bob, "PUT /xp/collections/lab.item", access="contacts")
        assert ok(self.eve, "POST /xp/call", to=self.bob.id, kind="lab.item.subscribe")["kind"] != "xp.error"

    def send(self, text: str) -> None:
        ok(self.bob, "POST /xp/call", to=self.bob.id, kind="lab.item.create", payload={"text": text})


class Call(Mail):
    """Bob calls a public collection of Eve's, which keeps what it is given."""

    is_queued = False

    def open(self) -> None:
        ok(self.eve, "PUT /xp/collections/lab.item", access="public")

    def send(self, text: str) -> None:
        self.bob.post("/xp/call", to=self.eve.id, kind="lab.item.create", payload={"text": text}, timeout_ms=5000)

    def received(self) -> str:
        return json.dumps(ok(self.eve, "POST /xp/call", to=self.eve.id, kind="lab.item.query"))


class Topic(Mail):
    """The hub is not on the topic. Anyone who is may pass its messages on, since a topic is public."""

    is_queued = False

    def open(self) -> None:
        self.heard = self.eve.listen("news")
        wait("Eve's topics", lambda: self.bob.publish("news", f"hello-{next(serials)}"))

    def send(self, text: str) -> None:
        self.bob.publish("news", text)

    def received(self) -> str:
        return " ".join(self.heard.texts)


def block(way: Mail) -> None:
    way.bob.trust(way.eve, "blocked")


def revoke(way: Mail) -> None:
    ok(way.bob, f"POST /contacts/{way.eve.id}/revoke", reason="stolen")


def pin_elsewhere(way: Mail) -> None:
    ok(way.bob, f"POST /contacts/{way.eve.id}/machines", machine_id="ab" * 32, pinned=True)


WAYS = [Mailboxed, MailboxedFile, Mail, File, GroupMessage, Push, Call, Topic]
#: Each end of trust, and how it leaves what was queued.
ENDINGS: dict[Callable[[Mail], None], str] = {block: "queued", revoke: "refused", pin_elsewhere: "queued"}
#: What is left with a mailbox is sealed to the agent's key, and no machine's.
UNPINNED = [(Mailboxed, pin_elsewhere), (MailboxedFile, pin_elsewhere)]


def check(way: Mail, ending: Callable[[Mail], None]) -> None:
    way.passes()
    if way.is_queued:
        way.hold()
        way.send("secret")
        wait("the secret to be queued", lambda: way.outbox() == {"queued"})
        ending(way)
        way.release()
        wait("the outbox to say so", lambda: ENDINGS[ending] in way.outbox())
    else:
        ending(way)
        way.knock()
        way.send("secret")
    way.knock()
    assert "secret" not in way.received(), "the secret got out"
    assert not way.bob.peer(way.eve), "Eve is still a peer"
    if way.is_queued and ending is block:
        way.bob.trust(way.eve)
        wait("the secret, once the block is lifted", lambda: "secret" in way.received())


def run_case(lab: Lab, row: type[Mail], ending: Callable[[Mail], None]) -> str | None:
    """Gives the name of the case if it fails."""
    way = row(lab)
    try:
        check(way, ending)
        return None
    except Exception:  # noqa: BLE001 (the other cases still run, and this one is reported)
        name = f"{row.__name__}, {ending.__name__}"
        print(f"\n--- {name}\n{traceback.format_exc()}{way.bob.log()[-1000:]}")
        return name
    finally:
        for daemon in (way.eve, way.bob, way.hub):
            stop(daemon)


@scenario
def every_way_out_against_every_end_of_trust(lab: Lab) -> None:
    cases = [(row, ending) for row in WAYS for ending in ENDINGS if (row, ending) not in UNPINNED]
    with ThreadPoolExecutor(4) as pool:
        failed = list(filter(None, pool.map(lambda case: run_case(lab, *case), cases)))
    Daemon.started.clear()  # Each failure has shown the log that matters.
    assert not failed, failed
