"""Every way in, against every reason to refuse. `TABLE`, at the end, is the test.

A row is a way to Bob, on a network that leaves no other. A cell shows that something gets through,
changes one fact, and shows that it no longer does. Nothing is taken to be absent until its refusal
has come back, or a marker that followed it has arrived.
"""

from __future__ import annotations

import contextlib
import errno
import http.client
import itertools
import json
import os
import re
import shutil
import socket
import ssl
import struct
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from .daemon import PATIENCE, Daemon, Json, ok, restart, stop, wait
from .network import Host, Nat, dropping
from .scenario import Lab, scenario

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

_serials = itertools.count(1)


def dial(host: Host, address: str) -> socket.socket:
    (ip, port), connection = address.split(":"), host.socket()
    connection.settimeout(PATIENCE)
    connection.connect((ip, int(port)))
    return connection


def api(daemon: Daemon) -> str:
    return (daemon.home / "api.port").read_text().strip()


def exchange(daemon: Daemon, sent: Json) -> list[Json]:
    """An event and its responses, as far as one daemon's history has them."""
    return list(ok(daemon, "POST /xp/history", filter=f"correlation_id={sent['correlation_id']}")["events"])


# Clients


class WebSocket:
    def __init__(self, connection: socket.socket, host: str, path: str) -> None:
        self._socket, self._incoming = connection, connection.makefile("rb")
        upgrade = "Connection: upgrade\r\nUpgrade: websocket\r\n"
        upgrade += f"Sec-WebSocket-Key: {'A' * 22}==\r\nSec-WebSocket-Version: 13"
        connection.sendall(f"GET {path} HTTP/1.1\r\nHost: {host}\r\n{upgrade}\r\n\r\n".encode())
        assert b" 101 " in self._incoming.readline()
        http.client.parse_headers(self._incoming)

    def send(self, text: str) -> None:
        """Its mask is zero."""
        size = len(data := text.encode())
        length = bytes([0x80 | size]) if size < 126 else struct.pack("!BH", 0xFE, size)
        self._socket.sendall(b"\x81" + length + bytes(4) + data)

    def texts(self) -> Iterator[str]:
        while head := self._incoming.read(2):
            size = head[1] if head[1] < 126 else int.from_bytes(self._incoming.read(2 if head[1] == 126 else 8), "big")
            data = self._incoming.read(size)
            if head[0] == 0x81:
                yield data.decode()


class Session:
    """A SignalR client. It is ready, or else `error` says why the hub closed it."""

    def __init__(self, daemon: Daemon, token: str) -> None:
        self._socket = WebSocket(dial(daemon.host, api(daemon)), api(daemon), "/xslap")
        self._records: list[Json] = []
        threading.Thread(target=self._read, daemon=True).start()
        self._send(protocol="json", version=1)
        for method, arguments, answer in [("AuthenticateAsync", [token], "EventConfig"), ("ReadyAsync", [], "FullState")]:
            if not self.error:
                self._send(type=1, target=method, arguments=arguments)
                wait("the hub", lambda: self.events(answer) or self.error)

    def _read(self) -> None:
        with contextlib.suppress(OSError):
            for text in self._socket.texts():
                self._records += map(json.loads, text.split("\x1e")[:-1])

    def _send(self, **record: Json) -> None:
        self._socket.send(json.dumps(record) + "\x1e")

    @property
    def error(self) -> str:
        return next((it.get("error", "closed") for it in self._records if it.get("type") == 7), "")

    def events(self, name: str) -> list[Json]:
        return [it["arguments"][0] for it in self._records if it.get("target") == f"Receive{name}"]

    def execute(self, command: str, transaction: str = "") -> Json:
        """Gives the final response to a session's only command."""
        request = {"command": command, "transactionId": transaction or str(next(_serials))}
        self._send(type=1, target="ExecuteCommandAsync", arguments=[request])
        return wait("the response", lambda: [it for it in self.events("CommandResponse") if it["status"] != "pending"])[0]


class Assistant:
    """An MCP client, on streamable HTTP. A refusal by HTTP is given as its code."""

    def __init__(self, daemon: Daemon, token: str) -> None:
        self.daemon, self.token, self.session = daemon, token, ""
        client = {"name": "lab", "version": "1"}
        self._ask("initialize", protocolVersion="2025-06-18", capabilities={}, clientInfo=client)
        self._ask("notifications/initialized")

    def _ask(self, method: str, **params: Json) -> Json:
        connection = http.client.HTTPConnection(api(self.daemon))
        connection.sock = dial(self.daemon.host, api(self.daemon))
        headers = {"Content-Type": "application/json", "Accept": "application/json, text/event-stream"}
        headers |= {"Authorization": f"Bearer {self.token}"} if self.token else {}
        headers |= {"Mcp-Session-Id": self.session} if self.session else {}
        request = {"jsonrpc": "2.0", "method": method, "params": params}
        connection.request("POST", "/mcp", json.dumps(request | ({"id": next(_serials)} if params else {})), headers)
        with connection.getresponse() as reply:
            self.session = reply.headers.get("Mcp-Session-Id", self.session)
            if reply.status >= 400:
                return json.load(reply)["code"]
            messages = (json.loads(line[line.index(b"{") :]) for line in reply if b"{" in line)
            return next((it for it in messages if "id" in it), None)

    def call(self, tool: str, **arguments: Json) -> Json:
        reply = self._ask("tools/call", name=tool, arguments=arguments)
        return json.loads(reply["result"]["content"][0]["text"]) if "result" in reply else reply


# The rows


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
        code = self.say(sender, text := f"welcome-{next(_serials)}", **options)
        assert not code, f"a control was refused with {code}"
        wait(text, lambda: text in self.shown())
        assert sender.peer(self.bob).get("path") == self.path
        return text

    def unwelcome(self, padding: int = 0) -> str:
        """A text that must never be shown."""
        self.refused.append(f"unwelcome-{next(_serials)}-{os.urandom(padding // 2).hex()}")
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

    def join(self, sender: Daemon) -> None: ...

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
        return int(re.findall(rb"^kith_inbox_events_total (\d+)", self.bob.open("GET", "/metrics").read(), re.M)[0])


class Gossip(Direct):
    """The hub subscribes and forwards. It rejects nobody but the revoked, and allows more skew than Bob."""

    path, hub_flags, hides = None, [], False

    def open(self) -> None:
        assert self.hub
        (self.bob.home / "config.toml").write_text("limits.clock_skew_secs = 120")
        restart(self.bob)
        self.forwarded, self.heard = self.hub.listen("news"), self.bob.listen("news")

    def join(self, sender: Daemon) -> None:
        wait("the hub's topics", lambda: sender.publish("news", f"hello-{next(_serials)}"))
        wait("the hub's mesh", lambda: self.heard.texts or not sender.publish("news", f"hello-{next(_serials)}"))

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

    def change(self, **members: list[str]) -> None:
        ok(self.bob, f"PATCH /xp/groups/{self.id}", **members)

    def payload(self, text: str) -> Json:
        return {"group_id": self.id, "message_id": text, "text": text}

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
        self.name = f"token{next(_serials)}"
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
        refusal = self.write(token, text := f"welcome-{next(_serials)}")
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


# The cells, for a sender


def block(way: Direct) -> None:
    alice = way.sender()
    earlier = way.passes(alice)
    way.bob.trust(alice, "blocked")
    way.refuses(alice, DENIED)
    assert (earlier not in way.shown()) == way.hides, "what it sent earlier is still shown"
    way.bob.trust(alice)
    way.passes(alice)
    assert earlier in way.shown()


def pin(way: Direct, sender: Daemon, verb: str = "pin") -> None:
    way.bob.cli("contacts", verb, sender.id, sender.machine)
    machines = way.bob.get(f"/contacts/{sender.id}/machines")["machines"]
    assert [it["pinned"] for it in machines if it["machine_id"] == sender.machine] == [verb == "pin"]


def thief(way: Direct) -> None:
    alice = way.sender()
    pin(way, alice)
    way.passes(alice)
    stop(alice)
    other = way.sender(key_of=alice)
    pin(way, other)
    earlier = way.passes(other)
    pin(way, other, "unpin")
    way.refuses(other, DENIED)
    meanwhile = way.shown()
    pin(way, other)
    way.passes(other)
    way.audit()
    assert (earlier not in meanwhile) == way.hides, "what the other machine sent earlier was still shown"


def unvouched(way: Bare) -> None:
    """No machine vouches for a bare event, so any pin refuses it."""
    alice = way.sender()
    way.passes(alice)
    pin(way, alice)
    way.refuses(alice, DENIED)
    pin(way, alice, "unpin")
    way.passes(alice)


def disown(way: Direct) -> None:
    """Bob revokes a contact's key."""
    alice = way.sender()
    way.passes(alice)
    ok(way.bob, f"POST /contacts/{alice.id}/revoke", reason="stolen")
    way.refuses(alice, DENIED)


def renounce(way: Direct, alice: Daemon) -> None:
    ok(alice, "POST /xp/keys/revocations", key=alice.id, own_key=True)
    wait("the revocation", lambda: alice.id in str(way.bob.get("/xp/keys")["revocations"]))


def revoke(way: Direct) -> None:
    """A key revokes itself, which hides nothing that it delivered; and then Bob revokes another."""
    earlier = way.passes(alice := way.sender())
    renounce(way, alice)
    way.refuses(alice, REVOKED)
    assert earlier in way.shown()
    disown(way)


def evict(way: Relayed) -> None:
    """Likewise, but the relay has heard too. Bob refuses the event only if it outruns the circuit's end."""
    way.passes(alice := way.sender())
    renounce(way, alice)
    sent = way.post(alice, way.unwelcome())
    wait("a refusal", lambda: re.search(f"{REVOKED}|by its relay", str(alice.get(f"/xp/outbox/{sent['id']}"))))
    wait("the circuit to end", lambda: not alice.peer(way.bob))
    disown(way)


def silence(way: Gossip) -> None:
    """Likewise, but the hub has heard too, and drops the message. Its size shows that it got that far."""
    way.passes(alice := way.sender())
    renounce(way, alice)
    assert (hub := way.hub)
    before = hub.peer(alice)["bytes_received"]
    assert alice.publish("news", text := way.unwelcome(padding=200_000)) == 1
    wait("its bytes", lambda: hub.peer(alice)["bytes_received"] > before + len(text))
    disown(way)
    assert text not in way.forwarded.texts


def late(way: Direct) -> None:
    """By its sender's slow clock the event is still good, so it is not the sender that gives up."""
    alice = way.sender(clock=SLOW)
    way.passes(alice, expires_in=LASTING)
    way.refuses(alice, EXPIRED, expires_in=BRIEF)
    way.passes(alice, expires_in=LASTING)


def stale(way: Gossip) -> None:
    """A topic message has no expiry but Bob's limit on skew."""
    alice = way.sender(clock=SLOW)
    way.refuses(alice, EXPIRED)
    restart(alice)
    way.join(alice)
    way.passes(alice)


def replay(way: Direct) -> None:
    """The sender goes back to a copy of its home in which two events had yet to leave."""
    alice, texts = way.sender(), [f"once-{next(_serials)}" for _ in range(2)]
    way.passes(alice)
    mute = dropping("output", "oifname up0")
    alice.host.rules("mute", mute)
    sent = [way.post(alice, text) for text in texts]
    alice.kill()
    copy = shutil.copytree(alice.home, f"{alice.home}-copy")
    for home in (alice.home, Path(copy)):
        alice.home = home
        alice.host.rules("mute", mute)
        alice.start()
        assert [alice.get(f"/xp/outbox/{it['id']}")["state"] for it in sent] == ["queued"] * 2
        alice.host.rules("mute")
        assert not any(way.fate(alice, it) for it in sent)
        way.passes(alice, expires_in=LASTING)
        assert [text for text in way.shown() if text in texts] == texts
        stop(alice)


def resubmit(way: Bare) -> None:
    """The relay is given the same event again, after Bob has collected it."""
    alice, text = way.sender(), f"once-{next(_serials)}"
    sent = way.post(alice, text)
    for _ in range(2):
        assert not way.fate(alice, sent)
        way.passes(alice)
        assert way.shown().count(text) == 1


def ungranted(way: Direct) -> None:
    """A request to a collection: before its grant, under it, and after it."""
    alice, kind = way.sender(), "lab.item.create"
    ok(way.bob, "PUT /xp/collections/lab.item", access="grant")

    def ask(name: str, wanted: str) -> None:
        assert way.answer(alice, "", kind=kind, payload={"name": name}) == wanted
        assert not way.path or way.call(alice, kind, {"name": name}) == wanted

    ask("early", DENIED)
    grant = ok(way.bob, "POST /xp/grants", grantee=alice.id, permissions=["write"], entities=["lab.item"])
    ask("granted", "")
    ok(way.bob, f"DELETE /xp/grants/{grant['id']}")
    ask("tardy", DENIED)
    items = str(ok(way.bob, "POST /xp/call", to=way.bob.id, kind="lab.item.query")["payload"])
    assert [name for name in ("early", "granted", "tardy") if name in items] == ["granted"], items
    assert alice.peer(way.bob).get("path") == way.path


def outsider(way: Group) -> None:
    """Membership is the grant. The last message is sent as a user would send it."""
    alice = way.sender()
    way.passes(alice)
    way.change(remove=[alice.id])
    assert way.answer(alice, way.unwelcome()) == DENIED
    way.change(add=[alice.id])
    path = f"/xp/groups/{way.id}"
    wait("the list", lambda: alice.get(path).get("epoch") == way.bob.get(path)["epoch"])
    ok(alice, f"POST {path}/messages", text="back")
    wait("the message", lambda: "back" in way.shown())


def unshared(way: SharedTool) -> None:
    alice = way.sender()
    way.passes(alice)
    ok(way.bob, f"DELETE /xp/grants/{way.grant}")
    way.refuses(alice, DENIED)
    assert way.answer(alice, way.unwelcome()) == DENIED
    way.join(alice)
    way.passes(alice, expires_in=LASTING)


def stranger(way: McpReader) -> None:
    """A stranger's words reach the model only if it asks for them."""
    alice = way.sender()
    ok(way.bob, f"DELETE /contacts/{alice.id}")
    text, marker = way.passes(alice, expires_in=LASTING), way.passes(way.friend)
    assert {text, marker} & set(way.given(include_strangers=False)) == {marker}


def observer(way: HubReader) -> None:
    """An observer is sent no message, though it is sent the change that follows one."""
    session = Session(way.bob, way.token("observer"))
    way.passes(way.friend)
    alice = way.sender()
    wait("the change", lambda: alice.id in str(session.events("ContactUpdate")))
    assert not session.events("InboxEvent")


# The cells, for a client's own credential


def to_blocked(way: Client) -> None:
    """A client is no contact. But it cannot write to one that is blocked."""
    way.lets(token := way.token())
    way.bob.trust(way.friend, "blocked")
    way.stops(token, "blocked")
    way.bob.trust(way.friend)


def foreign(way: Client) -> None:
    """A token of the same agent on another machine; and no other host can connect at all."""
    way.lets(way.token())
    twin = Daemon(way.lab.server(), start=False)
    shutil.copy(way.bob.home / "agent.key", twin.home)
    twin.start()
    way.senders.append(twin)
    way.stops(way.token(of=twin), way.foreign)
    dial(twin.host, way.bob.address).close()
    with twin.host.socket() as probe:
        assert probe.connect_ex((way.bob.host.ip, int(api(way.bob).split(":")[1]))) == errno.ECONNREFUSED


def withdrawn(way: McpClient) -> None:
    way.lets(token := way.token())
    ok(way.bob, f"DELETE /tokens/{way.name}")
    way.stops(token, "UNAUTHORIZED")


def rekeyed(way: HubClient) -> None:
    """Only a new `api-token` ends the hub's tokens. A restart alone does not."""
    token = way.token()
    restart(way.bob)
    way.lets(token)
    stop(way.bob)
    (way.bob.home / "api-token").unlink()
    way.bob.start()
    way.stops(token, "signature")


def lapsed(way: Client) -> None:
    field = "expires_in" if isinstance(way, McpClient) else "ttl_seconds"
    brief, lasting = (way.token(**{field: seconds}) for seconds in (BRIEF, LASTING))
    way.lets(brief)
    restart(way.bob, FAST)
    way.lets(lasting)
    way.stops(brief, way.lapsed)
    restart(way.bob)


def session_id(way: McpClient) -> None:
    """A session's id is no credential."""
    way.lets(way.token())
    assert way.assistant.session
    way.stops("", "UNAUTHORIZED")


def transaction(way: HubClient) -> None:
    """A repeated `transactionId` succeeds, in a new session, and sends nothing."""
    for _ in range(2):
        assert not way.write(way.token(), "once", transaction="once")
        way.audit()
        assert way.shown().count("once") == 1


def weak(way: Client) -> None:
    way.lets(way.token())
    way.stops(way.token(way.weak[0]), way.weak[1])


# A cell that is not run says why. Rows start in order, so the slow ones are first.
MOCK = "no daemon repeats a batch; see `a_batch_may_be_late_but_not_repeated` in gossip/src/validator.rs"
OPEN = "a topic is open to whoever knows its name"

Cell = Callable[[Any], None] | str
# fmt: off
REFUSALS =      ("blocked",  "wrong machine", "revoked",  "expired", "replayed",  "no grant")
TABLE: dict[type[Direct], tuple[Cell, Cell, Cell, Cell, Cell, Cell]] = {
    Mailbox:    (block,      thief,           revoke,     late,      replay,      ungranted),
    Web:        (block,      thief,           revoke,     late,      replay,      ungranted),
    Bare:       (block,      unvouched,       revoke,     late,      resubmit,    ungranted),
    Direct:     (block,      thief,           revoke,     late,      replay,      ungranted),
    Relayed:    (block,      thief,           evict,      late,      replay,      ungranted),
    Gossip:     (block,      thief,           silence,    stale,     MOCK,        OPEN),
    Group:      (block,      thief,           revoke,     late,      replay,      outsider),
    SharedTool: (block,      thief,           revoke,     late,      replay,      unshared),
    McpReader:  (block,      thief,           revoke,     late,      replay,      stranger),
    McpClient:  (to_blocked, foreign,         withdrawn,  lapsed,    session_id,  weak),
    HubReader:  (block,      thief,           revoke,     late,      replay,      observer),
    HubClient:  (to_blocked, foreign,         rekeyed,    lapsed,    transaction, weak),
}
# fmt: on


def run_row(lab: Lab, row: type[Direct]) -> list[str]:
    """Gives the cells that failed."""
    way, failed = row(lab), []
    for refusal, cell in zip(REFUSALS, TABLE[row], strict=True):
        if isinstance(cell, str):
            continue
        try:
            cell(way)
            way.audit()
        except Exception:
            failed.append(f"{row.__name__}, {refusal}")
            print(f"\n--- {failed[-1]}\n{traceback.format_exc()}{way.bob.log()[-1000:]}")
        while way.senders:
            stop(way.senders.pop())
    for daemon in filter(None, [way.friend, way.bob, way.hub]):
        stop(daemon)
    return failed


@scenario
def every_way_in_against_every_refusal(lab: Lab) -> None:
    with ThreadPoolExecutor(4) as pool:
        failed = sum(pool.map(lambda row: run_row(lab, row), TABLE), [])
    Daemon.started.clear()  # Each failure has shown the log that matters.
    assert not failed, failed
