"""Clients of a daemon's MCP server and XSLAP hub."""

from __future__ import annotations

import contextlib
import http.client
import itertools
import json
import socket
import struct
import threading
from collections.abc import Iterator

from ..daemon import PATIENCE, Daemon, Json, wait
from ..network import Host

serials = itertools.count(1)


def dial(host: Host, address: str) -> socket.socket:
    (ip, port), connection = address.split(":"), host.socket()
    connection.settimeout(PATIENCE)
    connection.connect((ip, int(port)))
    return connection


def api(daemon: Daemon) -> str:
    return (daemon.home / "api.port").read_text().strip()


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
                wait("the hub", lambda answer=answer: self.events(answer) or self.error)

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
        request = {"command": command, "transactionId": transaction or str(next(serials))}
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
        connection.request("POST", "/mcp", json.dumps(request | ({"id": next(serials)} if params else {})), headers)
        with connection.getresponse() as reply:
            self.session = reply.headers.get("Mcp-Session-Id", self.session)
            if reply.status >= 400:
                return json.load(reply)["code"]
            messages = (json.loads(line[line.index(b"{") :]) for line in reply if b"{" in line)
            return next((it for it in messages if "id" in it), None)

    def call(self, tool: str, **arguments: Json) -> Json:
        reply = self._ask("tools/call", name=tool, arguments=arguments)
        return json.loads(reply["result"]["content"][0]["text"]) if "result" in reply else reply
