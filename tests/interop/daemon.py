"""A `kith` daemon on loopback, in a temporary home."""

import json
import os
import shutil
import ssl
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from .client.encoding import Json

T = TypeVar("T")

PATIENCE = 20.0
UP = "up --listen 127.0.0.1:0 --api 127.0.0.1:0 --no-mdns --no-port-mapping".split()
MAKE_CERTIFICATE = """
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2
    -keyout key.pem -out cert.pem -subj /CN=127.0.0.1
    -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE
""".split()


def wait_for(what: str, probe: Callable[[], T | None]) -> T:
    """Polls until the probe gives something true."""
    deadline = time.monotonic() + PATIENCE
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.02)
    return found


def _binary() -> str:
    if path := shutil.which(os.environ.get("KITH", "")):
        return path
    raise RuntimeError("set KITH to the path of a kith binary")


class Daemon:
    """A daemon with the given tables in its config.toml. It runs from `start` to `close`."""

    def __init__(self, **tables: Json) -> None:
        self._binary = _binary()
        self._process: subprocess.Popen[bytes] | None = None
        self.home = Path(tempfile.mkdtemp(prefix="kith-interop-"))
        lines = []
        for name, table in tables.items():
            lines.append(f"[{name}]\n")
            lines += [f"{key} = {json.dumps(value)}\n" for key, value in table.items()]
        (self.home / "config.toml").write_text("".join(lines))

    def _command(self, *arguments: str) -> list[str]:
        return [self._binary, "--home", str(self.home), *arguments]

    def start(self) -> None:
        log_path = self.home / "daemon.log"
        with log_path.open("ab") as log:
            process = subprocess.Popen(self._command(*UP), stdout=log, stderr=log)
        self._process = process

        def answers() -> bool:
            if process.poll() is not None:
                raise RuntimeError(f"the daemon stopped:\n{log_path.read_text()}")
            return self._run("status").returncode == 0

        wait_for("the daemon to start", answers)

    def kill(self) -> None:
        """Ends the daemon with SIGKILL, so that it has no chance to save anything."""
        if self._process:
            self._process.kill()
            self._process.wait()

    def close(self) -> None:
        self.kill()
        shutil.rmtree(self.home)

    def _run(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        command = self._command("--json", *arguments)
        return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=PATIENCE)

    def run(self, *arguments: str) -> str:
        """Runs a command that must succeed, and gives what it printed."""
        done = self._run(*arguments)
        if done.returncode != 0:
            raise RuntimeError(f"kith {' '.join(arguments)}: {done.stdout}{done.stderr}")
        return done.stdout

    def show(self, *arguments: str) -> Json:
        shown: Json = json.loads(self.run(*arguments))
        return shown

    @property
    def address(self) -> str:
        """The agent's classical address."""
        return str(self.show("mailboxes")["classical_address"])

    def inbox(self) -> list[Json]:
        return [json.loads(line) for line in self.run("inbox").splitlines()]


class Relay(Daemon):
    """A daemon that serves the relay over TLS, with these keys in `[mailbox]`."""

    def __init__(self, **mailbox: Any) -> None:
        super().__init__(
            mailbox={"recipients": "anyone", **mailbox},
            endpoint={"listen": "127.0.0.1:0", "certificate": "cert.pem", "private_key": "key.pem"},
        )
        self.certificate = self.home / "cert.pem"
        subprocess.run(MAKE_CERTIFICATE, cwd=self.home, check=True, capture_output=True)
        self.tls = ssl.create_default_context(cafile=self.certificate)

    def start(self) -> None:
        super().start()
        self.authority: str = self.show("mailboxes")["holding"]["endpoint"]
        self.socket_url = f"wss://{self.authority}/v1"
        self.post_url = f"https://{self.authority}/v1/events"
