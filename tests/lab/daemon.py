"""A `kith up` process on one of the lab's hosts, driven through its REST API."""

from __future__ import annotations

import base64
import contextlib
import http.client
import json
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from .network import PORT, PUBLIC_RANGES, Host

T = TypeVar("T")
Json = Any

#: Only a scenario that is about to fail waits this long.
PATIENCE = 60.0


def wait(what: str, probe: Callable[[], T], patience: float = PATIENCE) -> T:
    """Calls `probe` until it gives something true."""
    deadline = time.monotonic() + patience
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.03)
    return found


class Daemon:
    started: ClassVar[list[Daemon]] = []

    def __init__(
        self,
        host: Host,
        *peers: Daemon | str,
        flags: Sequence[str] = (),
        config: str = "",
        lan: bool = False,
        port: int = PORT,
        wrapper: Sequence[str] = (),
        start: bool = True,
    ) -> None:
        """`lan` leaves mDNS and port mapping on, as they are for a user."""
        self.host, self.port, self.wrapper = host, port, wrapper
        self.home = Path(tempfile.mkdtemp(prefix=f"{host.name}-"))
        self._log = self.home.with_suffix(".log")
        self.flags = [*flags, *(f"--public-range={public}" for public in PUBLIC_RANGES)]
        self.flags += [f"--peer={p if isinstance(p, str) else p.address}" for p in peers]
        self.flags += [] if lan else ["--no-mdns", "--no-port-mapping"]
        self.flags += [] if port == PORT else [f"--listen=0.0.0.0:{port}"]
        (self.home / "config.toml").write_text(config)
        if start:
            self.start()

    @property
    def address(self) -> str:
        return f"{self.host.ip or f'[{self.host.ip6}]'}:{self.port}"

    def _command(self, *args: str) -> list[str]:
        return [*self.wrapper, os.environ["KITH"], "--home", str(self.home), *args]

    def launch(self) -> None:
        """Starts the process, and does not wait for it."""
        command = self._command("up", *self.flags)
        (self.home / "api.port").unlink(missing_ok=True)
        with open(self._log, "a") as log:
            self.process = self.host.within(lambda: subprocess.Popen(command, stdout=log, stderr=log))
        if self not in Daemon.started:
            Daemon.started.append(self)

    def start(self) -> None:
        assert self.try_start(), self.log()

    def try_start(self) -> bool:
        """False if the daemon stops before it serves its API."""
        self.launch()
        api_file = self.home / "api.port"
        wait("the API", lambda: api_file.exists() or self.process.poll() is not None)
        if self.process.poll() is not None:
            return False
        self._api, self._token = api_file.read_text().strip(), (self.home / "api-token").read_text()
        identity = self.get("/agent")
        self.id: str = identity["agent_id"]
        self.machine: str = identity["machine_id"]
        return True

    def kill(self, how: signal.Signals = signal.SIGKILL) -> None:
        self.process.send_signal(how)
        self.process.wait()

    def log(self) -> str:
        return self._log.read_text()

    def memory_mb(self, shared: bool = True) -> float:
        _, resident, of_files, *_ = map(int, Path(f"/proc/{self.process.pid}/statm").read_text().split())
        return (resident - (0 if shared else of_files)) * os.sysconf("SC_PAGE_SIZE") / 1e6

    def cli(self, *args: str) -> str:
        """What a command prints, whether or not it succeeds."""
        command = self._command(*args)
        run = self.host.within(lambda: subprocess.run(command, capture_output=True, text=True))
        return run.stdout if run.returncode == 0 else run.stderr

    def open(self, method: str, path: str, body: Json = None) -> http.client.HTTPResponse:
        connection = http.client.HTTPConnection(self._api)
        connection.sock = self.host.socket()
        connection.sock.connect((connection.host, connection.port))
        headers = {"Authorization": f"Bearer {self._token.strip()}", "Connection": "close"}
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        return connection.getresponse()

    def get(self, path: str) -> Json:
        return json.load(self.open("GET", path))

    def post(self, path: str, **body: Json) -> Json:
        return json.load(self.open("POST", path, body))

    def status(self) -> Json:
        return self.get("/status")

    def peer(self, other: Daemon) -> Json:
        """The link to `other`, or an empty one."""
        return next((p for p in self.get("/peers")["peers"] if p["id"] == other.machine), {})

    def announced(self, other: Daemon) -> Json:
        """What this daemon has heard of the machine of `other`, or nothing."""
        return self.get(f"/machines/discovered/{other.machine}").get("machine", {})

    def await_path(self, other: Daemon, path: str) -> None:
        for one, two in [(self, other), (other, self)]:
            wait(f"a {path} path", lambda: one.peer(two).get("path") == path)

    def await_relays(self, *relays: Daemon) -> None:
        wanted = {relay.machine for relay in relays}
        wait(f"{len(relays)} relays", lambda: set(self.status()["relays"]) == wanted)

    def trust(self, other: Daemon, level: str = "trusted") -> None:
        assert self.post("/contacts/trust", agent_id=other.id, level=level)["ok"]

    def befriend(self, other: Daemon) -> None:
        self.trust(other)
        other.trust(self)

    def send(self, to: Daemon, payload: Json, patience: float = PATIENCE) -> Json:
        wait_ms = int(patience * 1000)
        return self.post("/xp/send", to=to.id, kind="lab.note", payload=payload, wait_ms=wait_ms)

    def deliver(self, to: Daemon, payload: Json = "hello") -> None:
        """Sends one event, and waits for its receipt."""
        reply = self.send(to, payload)
        assert reply.get("state") == "delivered", reply

    def converse(self, other: Daemon) -> None:
        wait("the agent to be found", lambda: self.post(f"/agents/find/{other.id}")["found"])
        self.deliver(other)
        other.deliver(self)

    def inbox(self) -> list[Json]:
        payloads: list[Json] = []
        after = 0
        while page := self.get(f"/xp/inbox?after={after}&limit=1000")["events"]:
            payloads += [event["payload"] for event in page]
            after = page[-1]["seq"]
        return payloads

    def publish(self, topic: str, text: str) -> int:
        """Gives the number of peers that the message went to."""
        reply = self.post("/publish", topic=topic, payload=base64.b64encode(text.encode()).decode())
        assert reply["ok"], reply
        return int(reply["peers"])

    def listen(self, topic: str) -> Listener:
        return Listener(self.open("GET", f"/events?topic={topic}"))


class Listener:
    """Collects a topic's messages for as long as the daemon runs."""

    def __init__(self, stream: http.client.HTTPResponse) -> None:
        self.texts: list[str] = []
        self.times: list[float] = []
        self.missed = 0
        threading.Thread(target=self._read, args=[stream], daemon=True).start()

    def _read(self, stream: http.client.HTTPResponse) -> None:
        with contextlib.suppress(OSError, ValueError, http.client.HTTPException):
            for item in (json.loads(line[5:]) for line in stream if line.startswith(b"data:")):
                if item["type"] == "gap":
                    self.missed += item["data"]["missed"]
                else:
                    self.times.append(time.monotonic())
                    self.texts.append(base64.b64decode(item["data"]["payload"]).decode())

    def expect(self, text: str) -> None:
        wait(f"the message {text[:20]!r}", lambda: text in self.texts)


def ok(daemon: Daemon, route: str, **body: Json) -> Json:
    method, path = route.split()
    reply = json.load(daemon.open(method, path, body or None))
    assert reply["ok"], (route, reply)
    return reply


def stop(daemon: Daemon) -> None:
    """A signal would end only `faketime`, and not the daemon under it."""
    if daemon.process.poll() is None:
        with contextlib.suppress(OSError, http.client.HTTPException):
            daemon.open("POST", "/shutdown")
        daemon.process.wait(PATIENCE)


def restart(daemon: Daemon, clock: Sequence[str] = ()) -> None:
    stop(daemon)
    daemon.wrapper = clock
    daemon.start()
