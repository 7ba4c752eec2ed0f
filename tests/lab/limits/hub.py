"""XSLAP's timeouts, and what the hub keeps for its sessions."""

from __future__ import annotations

import json
import socket
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from ..daemon import PATIENCE, Daemon, Json, ok, wait
from ..refusals import WebSocket, api, dial
from ..scenario import Lab
from .common import REFUSAL_TIME, check_timeout, limit, long_limit, made_up_id

CONTINUATION, TEXT = 0, 1
INVOCATION, PING, CLOSE = 1, 6, 7
UNPACED = "xslap.commands_per_second = 1_000_000"


class Fragments(WebSocket):
    """The hub sends a large message in pieces of 8 KiB."""

    def texts(self) -> Iterator[str]:
        while head := self._incoming.read(2):
            data = self._incoming.read(head[1] if head[1] < 126 else int.from_bytes(self._incoming.read(2), "big"))
            if head[0] & 0x0F in (CONTINUATION, TEXT):
                yield data.decode()


class Client:
    """A SignalR client that takes one step at a time, and reads only when it is told to."""

    def __init__(self, daemon: Daemon) -> None:
        self._token = ok(daemon, "POST /xslap/tokens", sub="ada", species="ai", role="admin")["token"]
        self.connection = dial(daemon.host, api(daemon))
        self._socket = Fragments(self.connection, api(daemon), "/xslap")
        self._records = self._read()
        self.send(protocol="json", version=1)

    def _read(self) -> Iterator[Json]:
        rest = ""
        for text in self._socket.texts():
            *whole, rest = (rest + text).split("\x1e")
            yield from map(json.loads, whole)

    def records(self) -> Iterator[Json]:
        """The hub's pings would keep the socket from ever timing out."""
        deadline = time.monotonic() + 2 * PATIENCE
        for record in self._records:
            assert time.monotonic() < deadline, "gave up waiting for the hub"
            yield record

    def send(self, **record: Json) -> None:
        self._socket.send(json.dumps(record) + "\x1e")

    def event(self, name: str) -> Json:
        for record in self.records():
            assert record.get("type") != CLOSE, record
            if record.get("target") == f"Receive{name}":
                return record["arguments"][0]
        raise AssertionError(f"the session was dropped before its {name}")

    def authenticate(self) -> Client:
        self.send(type=INVOCATION, target="AuthenticateAsync", arguments=[self._token])
        self.event("EventConfig")
        return self

    def ready(self, *events: str) -> Client:
        self.send(type=INVOCATION, target="ReadyAsync", arguments=[[f"Receive{it}" for it in events]])
        self.state = self.event("FullState")
        return self

    def execute(self, *commands: Json) -> None:
        for start in range(0, len(commands), 16):
            for command in (batch := commands[start : start + 16]):
                self.send(type=INVOCATION, target="ExecuteCommandAsync", arguments=[command])
            for _ in batch:
                while (response := self.event("CommandResponse"))["status"] == "pending":
                    pass
                assert response["status"] == "success", response

    def reason(self) -> str:
        """Waits for the hub to close the session."""
        return str(next(it for it in self.records() if it.get("type") == CLOSE)["error"])


def cramped(lab: Lab) -> Daemon:
    """A daemon whose sockets hold so little that one message stalls a client that does not read."""
    host = lab.server()
    host.sh("sysctl -qw net.ipv4.tcp_wmem='4096 16384 16384' net.ipv4.tcp_rmem='4096 16384 16384'")
    daemon = Daemon(host, config=UNPACED)
    ok(daemon, "POST /subscribe", topic="local:large")
    return daemon


def stall(daemon: Daemon, clients: Sequence[Client]) -> None:
    daemon.publish("local:large", "x" * 200_000)
    for client in clients:
        wait("the message to begin", lambda: len(client.connection.recv(4096, socket.MSG_PEEK)) > 1000)


@limit
def limit_of_the_steps_before_the_full_state(lab: Lab) -> None:
    daemon = Daemon(lab.server())

    def idle(steps: int, due: str) -> None:
        began, client = time.monotonic(), Client(daemon)
        if steps:
            began = time.monotonic()
            client.authenticate()
        assert (reason := client.reason()) == f"{due} was not called within 15s", reason
        check_timeout(began, 15)

    def dawdle() -> None:
        """Together the two steps take longer than either may."""
        client = Client(daemon)
        for step in (client.authenticate, client.ready):
            time.sleep(8)
            step()
        client.execute("status")

    with ThreadPoolExecutor() as pool:
        for it in [pool.submit(idle, 0, "AuthenticateAsync"), pool.submit(idle, 1, "ReadyAsync"), pool.submit(dawdle)]:
            it.result()


@long_limit
def limit_of_a_clients_silence(lab: Lab) -> None:
    daemon = Daemon(lab.server())
    never_pinged, silent = (Client(daemon).authenticate().ready() for _ in range(2))
    began = time.monotonic()
    silent.send(type=PING)
    assert "no ping for 60s" in (reason := silent.reason()), reason
    # The hub looks only when its own ping is due, every 15 s.
    check_timeout(began, 60, slack=15 + REFUSAL_TIME)
    never_pinged.execute("status")


@long_limit
def limit_of_a_client_that_reads_nothing(lab: Lab) -> None:
    daemon = cramped(lab)
    slow, deaf = (Client(daemon).authenticate().ready("TopicMessage") for _ in range(2))
    watcher = Client(daemon).authenticate().ready("PresenceUpdate")
    began = time.monotonic()
    stall(daemon, [slow, deaf])
    time.sleep(max(0, began + 25 - time.monotonic()))
    slow.event("TopicMessage")
    while not (removed := watcher.event("PresenceUpdate")["removed"]):
        pass
    check_timeout(began, 30)
    assert removed == [deaf.state["connectionId"]]
    slow.execute("status")


@long_limit
def limit_of_updates_waiting_for_a_session(lab: Lab) -> None:
    """A command's response comes after its update, so no two changes share one."""
    daemon = cramped(lab)
    editor = Client(daemon).authenticate().ready()
    for count in (8192, 8193):
        client = Client(daemon).authenticate().ready("TopicMessage", "ContactUpdate")
        client.execute("status")
        stall(daemon, [client])
        editor.execute(*(f"contacts add {made_up_id(0)} --label n{n}" for n in range(count)))
        if count == 8192:
            labels = [client.event("ContactUpdate")["changed"][0]["label"] for _ in range(count)]
            assert labels == [f"n{n}" for n in range(count)]
        else:
            assert "too far behind" in (reason := client.reason()), reason


@long_limit
def limit_of_transactions_remembered(lab: Lab) -> None:
    daemon = Daemon(lab.server(), config=UNPACED)
    heard, client = daemon.listen("local:runs"), Client(daemon).authenticate().ready()

    def runs_of_the_first(marker: str) -> int:
        client.execute({"command": "publish local:runs first", "transactionId": "first"}, f"publish local:runs {marker}")
        heard.expect(marker)
        return heard.texts.count("first")

    def others(numbers: range) -> None:
        client.execute(*({"command": "publish local:others x", "transactionId": str(n)} for n in numbers))

    assert runs_of_the_first("new") == 1
    others(range(1, 50_000))
    assert runs_of_the_first("remembered") == 1
    others(range(50_000, 50_001))
    assert runs_of_the_first("forgotten") == 2
