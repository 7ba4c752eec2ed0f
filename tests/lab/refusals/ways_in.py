"""The rows of the inbound table. Each is a way to Bob, on a network that leaves no other."""

from __future__ import annotations

import itertools
import json
import re
import shutil
import ssl
import sys
from collections.abc import Callable, Sequence

from ..daemon import Daemon, Json, ok, restart, wait
from ..network import Nat
from ..scenario import Lab
from .clients import Assistant, Session, WebSocket, dial, serials

DENIED, REVOKED, EXPIRED = "AUTHORIZATION_INSUFFICIENT", "KEY_REVOKED", "EVENT_EXPIRED"
#: Within the ten minutes by which two peers' clocks may differ.
SLOW, FAST = (["faketime", "--exclude-monotonic", "-m", "-f", offset] for offset in ("-5m", "+5m"))
#: In seconds. Both outlast `PATIENCE`, and only the second outlasts those five minutes.
BRIEF, LASTING = 200, 3600
#: An MCP server whose one tool writes its text on a line of a file.
SCRIBE = """
import json, sys
for request in filter(lambda it: "id" in it, map(json.loads, sys.stdin)):
    if request["method"] == "tools/call":
        print(request["params"]["arguments"]["text"], file=open(sys.argv[1], "a"), flush=True)
    tool = {"name": "add_note", "description": "Adds a note. Use it to keep one.", "inputSchema": {"type": "object"}}
    info = {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "serverInfo": {"name": "s", "version": "1"}}
    result = {"initialize": info, "tools/list": {"tools": [tool]}}.get(request["method"], {"content": []})
    print(json.dumps({"jsonrpc": "2.0", "id": request["id"], "result": result}), flush=True)
"""


def exchange(daemon: Daemon, sent: Json) -> list[Json]:
    """An event and its responses, as far as one daemon's history has them."""
    return list(ok(daemon, "POST /xp/history", filter=f"correlation_id={sent['correlation_id']}")["events"])


class Direct:
    """Events, and live calls beside them, on a link to Bob. The other ways say how they differ."""

    kind, config = "lab.note", ""
    #: The link that a sender has to Bob, if any.
    path: str | None = "direct"
    #: The flags of a node between them. With one, everyone else is behind a symmetric NAT.
    hub_flags: list[str] | None = None
    #: Whether what a sender said before a block is hidden by it.
    hides = True

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.senders: list[Daemon] = []
        self.refused: list[str] = []
        self.hub = None if self.hub_flags is None else self.middle(self.hub_flags)
        self.bob = self.daemon(self.config)
        self.bob.start()
        self.open()
        self.friend = self.sender()
        self.senders.clear()

    def middle(self, flags: list[str]) -> Daemon:
        return Daemon(self.lab.server(), flags=flags)

    def daemon(self, config: str, *peers: Daemon) -> Daemon:
        host = self.lab.laptop(Nat.SYMMETRIC) if self.hub else self.lab.server()
        return Daemon(host, *([self.hub] if self.hub else peers), config=config, start=False)

    def open(self) -> None:
        """Readies Bob."""

    def sender(self, key_of: Daemon | None = None, clock: Sequence[str] = ()) -> Daemon:
        """A new contact of Bob's, or an old one's key on a new machine."""
        sender = self.daemon(self.config, self.bob)
        if key_of:
            shutil.copy(key_of.home / "agent.key", sender.home)
        sender.wrapper = clock
        sender.start()
        self.senders.append(sender)
        if not key_of:
            self.bob.trust(sender)
        sender.trust(self.bob)
        wait("Bob to be found", lambda: sender.post(f"/agents/find/{self.bob.id}")["found"])
        self.join(sender)
        return sender

    def join(self, sender: Daemon) -> None:
        """Readies a sender."""

    def readmit(self, sender: Daemon) -> None:
        """Gives back what a block took from a sender for good."""

    def catch_up(self) -> None:
        """Waits for what was last refused, if this way brings that once a block or a pin is lifted."""

    def payload(self, text: str) -> Json:
        return {"text": text}

    def post(self, sender: Daemon, text: str, **options: Json) -> Json:
        request = {"to": self.bob.id, "kind": self.kind, "payload": self.payload(text), "wait_ms": 0}
        sent = sender.post("/xp/send", **request | options)
        assert "id" in sent, sent
        return sent

    def fate(self, sender: Daemon, sent: Json) -> str | None:
        """The code in Bob's receipt, or an empty one if he took it. None if this way has no receipts."""

        def outcome() -> Json:
            it = sender.get(f"/xp/outbox/{sent['id']}")
            # A mailbox that is a peer hears of a revocation too, and turns the key away before Bob can.
            if re.search("its mailbox .* revoked", it.get("reason") or ""):
                return {"code": REVOKED}
            return {"delivered": {"code": ""}, "expired": {"code": EXPIRED}, "refused": it}.get(it["state"])

        return str(wait("a receipt", outcome)["code"])

    def call(self, sender: Daemon, kind: str, payload: Json) -> str:
        reply = ok(sender, "POST /xp/call", to=self.bob.id, kind=kind, payload=payload)
        return str(reply["payload"]["code"]) if reply["kind"] == "xp.error" else ""

    def say(self, sender: Daemon, text: str, **options: Json) -> str | None:
        code = self.fate(sender, self.post(sender, text, **options))
        if self.path and not options:
            assert self.call(sender, "xp.schema.request", {"grammar": False}) == code
        return code

    def shown(self) -> list[str]:
        return [it["text"] for it in self.bob.inbox() if "text" in it]

    def passes(self, sender: Daemon, **options: Json) -> str:
        code = self.say(sender, text := f"welcome-{next(serials)}", **options)
        assert not code, f"a control was refused with {code}"
        wait(text, lambda: text in self.shown())
        assert sender.peer(self.bob).get("path") == self.path
        return text

    def unwelcome(self) -> str:
        """A text that must never be shown."""
        self.refused.append(f"unwelcome-{next(serials)}")
        return self.refused[-1]

    def refuses(self, sender: Daemon, wanted: str, **options: Json) -> None:
        code = self.say(sender, self.unwelcome(), **options)
        assert code in (wanted, None), f"the answer was {code or 'yes'}, and not {wanted}"
        self.passes(self.friend)
        self.audit()

    def audit(self) -> None:
        """A rejected sender's events are hidden, so this is also done once it is accepted again."""
        shown = self.shown()
        assert not set(shown) & set(self.refused), "what was refused is shown"
        assert len(set(shown)) == len(shown), f"something is shown twice: {shown}"

    def answer(self, sender: Daemon, text: str, **options: Json) -> str:
        """Makes a queued request, and gives the code of Bob's response."""
        sent = self.post(sender, text, **options)
        assert not self.fate(sender, sent)
        response = wait("the response", lambda: [it for it in exchange(self.bob, sent) if it["id"] != sent["id"]])[0]
        return str(response["payload"].get("code", ""))


class Relayed(Direct):
    path, hub_flags = "relayed", ["--relay"]


class Mailbox(Direct):
    """The hub holds mail, and relays for nobody."""

    path, hub_flags = None, []

    def middle(self, flags: list[str]) -> Daemon:
        self.holder = Daemon(self.lab.server(), config="mailbox.recipients = 'anyone'")
        return self.holder

    def open(self) -> None:
        ok(self.bob, "POST /xp/mailboxes", mailbox=self.holder.id)

    def join(self, sender: Daemon) -> None:
        wait("news of the mailbox", lambda: self.holder.id in str(sender.get(f"/agents/discovered/{self.bob.id}")))


class Web(Mailbox):
    """A relay on the web, which has no peers. The hub only passes on announcements and revocations."""

    def middle(self, flags: list[str]) -> Daemon:
        terms = "endpoint = {listen = '0.0.0.0:8443', certificate = 'cert', private_key = 'key'}"
        self.holder = Daemon(host := self.lab.server(), config=f"{terms}\nmailbox.recipients = 'anyone'", start=False)
        # It is backdated for the sender whose clock is slow.
        host.sh(f"""cd {self.holder.home}; faketime -f -1d openssl req -x509 -newkey ed25519 -noenc -keyout key -out cert \\
            -subj /CN=relay -addext subjectAltName=IP:{host.ip} -addext basicConstraints=CA:FALSE 2>/dev/null""")
        self.holder.start()
        self.address, self.config = f"{host.ip}:8443", f"lookup.ca_file = '{self.holder.home / 'cert'}'"
        return Daemon(self.lab.server())

    def open(self) -> None:
        ok(self.bob, "POST /xp/mailboxes", mailbox=f"xp://{self.address}")

    def join(self, sender: Daemon) -> None:
        super().join(sender)
        ok(sender, "POST /xp/mailboxes", mailbox=f"xp://{self.address}", announced=False)

    def audit(self) -> None:
        super().audit()
        assert not self.holder.get("/peers")["peers"]
        assert self.bob.host.sh(f"ss -Htn state established dst {self.address}"), "Bob has no WebSocket open"


class Bare(Web):
    """Senders only sign. A client that is no Kith node takes each event to the relay, with no envelope."""

    def join(self, sender: Daemon) -> None:
        """A bare event brings no channel's keys with it, so it has to be sealed."""
        ok(sender, f"DELETE /xp/channels/{self.bob.id}")

    def fate(self, sender: Daemon, sent: Json) -> str | None:
        tls = ssl.create_default_context(cafile=self.holder.home / "cert")
        with tls.wrap_socket(dial(sender.host, self.address), server_hostname=self.holder.host.ip) as line:
            relay = WebSocket(line, self.address, "/v1")
            relay.send(json.dumps(exchange(sender, sent)[0]["event"]))
            _, reply = map(json.loads, itertools.islice(relay.texts(), 2))
        return None if reply["kind"] == "xp.relay.ack" else str(reply["payload"]["code"])

    def refuses(self, sender: Daemon, wanted: str, **options: Json) -> None:
        """With no receipt, only the count of arrivals tells an event that is refused from one that is hidden."""
        before = self.arrivals()
        super().refuses(sender, wanted, **options)
        assert self.arrivals() == before + 1, "more than the marker was stored"

    def arrivals(self) -> int:
        metrics = self.bob.open("GET", "/metrics").read()
        return int(re.findall(rb"^kith_inbox_events_total (\d+)", metrics, re.MULTILINE)[0])


class Gossip(Direct):
    """The hub subscribes and forwards. It rejects nobody but the revoked, and allows more skew than Bob."""

    path, hub_flags, hides = None, [], False

    def open(self) -> None:
        assert self.hub
        (self.bob.home / "config.toml").write_text("limits.clock_skew_secs = 120")
        restart(self.bob)
        self.forwarded, self.heard = self.hub.listen("news"), self.bob.listen("news")

    def join(self, sender: Daemon) -> None:
        wait("the hub's topics", lambda: sender.publish("news", f"hello-{next(serials)}"))
        wait("the hub's mesh", lambda: self.heard.texts or not sender.publish("news", f"hello-{next(serials)}"))

    def say(self, sender: Daemon, text: str, **options: Json) -> str | None:
        assert sender.publish("news", text) == 1
        self.forwarded.expect(text)
        return None

    def shown(self) -> list[str]:
        return list(self.heard.texts)


class Group(Direct):
    """Bob's group. Its messages are sent as the events that they are, since then each has a receipt."""

    kind = "xp.message.group"

    def open(self) -> None:
        self.id = ok(self.bob, "POST /xp/groups", name="lab")["group_id"]

    def join(self, sender: Daemon) -> None:
        self.change(add=[sender.id])

    readmit = join

    def change(self, **members: list[str]) -> None:
        ok(self.bob, f"PATCH /xp/groups/{self.id}", **members)

    def payload(self, text: str) -> Json:
        return {"group_id": self.id, "message_id": text, "text": text}

    def fetch_list(self, sender: Daemon) -> str:
        return self.call(sender, "xp.group.fetch", {"group_id": self.id})

    def say(self, sender: Daemon, text: str, **options: Json) -> str | None:
        """Whoever may write to the group may ask for its members, and nobody else."""
        code = super().say(sender, text, **options)
        assert options or self.fetch_list(sender) == code
        return code

    def shown(self) -> list[str]:
        return [it["text"] for it in self.bob.get(f"/xp/groups/{self.id}/messages")["messages"]]


class SharedTool(Direct):
    """Calls to an MCP server that Bob shares: live, unless they are to be late or repeated."""

    kind, hides = "notes.add_note", False

    def open(self) -> None:
        self.notes, parts = self.bob.home / "notes", self.bob.home / "mcp.d"
        source: Json = {"name": "notes", "xprotocol_namespace": "notes", "command": sys.executable}
        (self.bob.home / "scribe.py").write_text(SCRIBE)
        self.notes.touch()
        parts.mkdir(exist_ok=True)
        source |= {"args": [str(self.bob.home / "scribe.py"), str(self.notes)]}
        (parts / "notes.yml").write_text(json.dumps({"mcp_sources": [source]}))
        ok(self.bob, "POST /mcp/reload", restart=[])
        assert self.bob.get("/mcp/status?wait_ms=60000")["mcp_sources"][0]["state"] == "up"

    def join(self, sender: Daemon) -> None:
        self.grant = ok(self.bob, "POST /xp/grants", grantee=sender.id, capabilities=["notes.write"])["id"]

    def say(self, sender: Daemon, text: str, **options: Json) -> str | None:
        return super().say(sender, text, **options) if options else self.call(sender, self.kind, self.payload(text))

    def shown(self) -> list[str]:
        return self.notes.read_text().split()


class McpReader(Direct):
    """What Bob's assistant is shown, when it asks for everything."""

    def open(self) -> None:
        self.assistant = Assistant(self.bob, self.token())

    def token(self, scope: str = "messages", of: Daemon | None = None, **more: Json) -> str:
        self.name = f"token{next(serials)}"
        return str(ok(of or self.bob, "POST /tokens", name=self.name, scopes=[scope], **more)["token"])

    def shown(self) -> list[str]:
        return self.given(include_strangers=True)

    def given(self, include_strangers: bool) -> list[str]:
        def read(tool: str, **more: Json) -> list[str]:
            page = self.assistant.call(tool, limit=100, include_strangers=include_strangers, **more)
            return [it["payload"]["text"] for it in page["messages"]]

        inbox, history = read("kith_inbox", after=0, wait_seconds=0), read("kith_history")
        assert set(inbox) <= set(history)
        return inbox + [text for text in history if text not in inbox]


class HubReader(Direct):
    """What a session of Bob's hub is sent."""

    hides = False

    def open(self) -> None:
        self.session = Session(self.bob, self.token())

    def token(self, role: str = "member", of: Daemon | None = None, **more: Json) -> str:
        return str(ok(of or self.bob, "POST /xslap/tokens", sub="ada", species="ai", role=role, **more)["token"])

    def shown(self) -> list[str]:
        return [it["payload"]["text"] for it in self.session.events("InboxEvent")]


class Client(Direct):
    """A client of Bob's writes to his friend, whose inbox shows what its credential let it do."""

    token: Callable[..., str]
    #: The words of each refusal.
    foreign: str
    lapsed: str
    weak: tuple[str, str]

    def write(self, token: str, text: str) -> str:
        """Gives the refusal, or nothing."""
        raise NotImplementedError

    def shown(self) -> list[str]:
        return [it["text"] for it in self.friend.inbox()]

    def lets(self, token: str) -> None:
        refusal = self.write(token, text := f"welcome-{next(serials)}")
        assert not refusal, f"a control was refused with {refusal}"
        wait(text, lambda: text in self.shown())

    def stops(self, token: str, words: str) -> None:
        refusal = self.write(token, self.unwelcome())
        assert words in refusal, f"the answer was {refusal or 'yes'}, and not {words}"

    def audit(self) -> None:
        """Bob's events keep their order, so this one is a marker."""
        self.lets(self.token())
        super().audit()


class McpClient(Client, McpReader):
    token, foreign, lapsed, weak = McpReader.token, "UNAUTHORIZED", "UNAUTHORIZED", ("read", "SCOPE_REQUIRED")

    def write(self, token: str, text: str) -> str:
        """In the session that another token opened."""
        self.assistant.token = token
        reply = self.assistant.call("kith_send", to=self.friend.id, text=text)
        return "" if isinstance(reply, dict) and "state" in reply else str(reply)


class HubClient(Client, HubReader):
    token, foreign, lapsed, weak = HubReader.token, "signature", "expired", ("observer", DENIED)

    def write(self, token: str, text: str, transaction: str = "") -> str:
        if (session := Session(self.bob, token)).error:
            return session.error
        response = session.execute(f"send {self.friend.id} {text}", transaction)
        return "" if response["status"] == "success" else str(response)
