"""The time of a small call between two daemons on loopback: `python3 bench/calls.py`.

Each figure is a whole POST /xp/call: sealing, both signatures each way, the grant and the contract.
"""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack
from http.client import HTTPConnection
from pathlib import Path

KITH = os.environ.get("KITH", "target/release/kith")
CALLS, WARM_UP = 2000, 50


class Client:
    def __init__(self, home: Path) -> None:
        self.connection = HTTPConnection((home / "api.port").read_text().strip())
        self.headers = {"Authorization": "Bearer " + (home / "api-token").read_text().strip()}

    def __call__(self, route: str, body: dict | None = None) -> dict:
        self.connection.request(*route.split(), body and json.dumps(body).encode(), self.headers)
        reply = json.load(self.connection.getresponse())
        assert reply["ok"] and reply.get("kind") != "xp.error", reply
        return reply


def start(stack: ExitStack, *flags: str) -> tuple[Path, int]:
    """A new daemon's home and process id."""
    home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kith-bench-")))
    command = [KITH, "--home", home, "up", "--listen", "127.0.0.1:0", "--api", "127.0.0.1:0", *flags]
    daemon = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
    stack.callback(daemon.terminate)
    subprocess.run([KITH, "--home", home, "status"], check=True, capture_output=True)
    return home, daemon.pid


def echo(api: Client) -> None:
    for _ in range(WARM_UP + CALLS):
        (call,) = api("POST /xp/services/echo/take", {"wait_ms": 60_000})["calls"]
        api(f"POST /xp/calls/{call['id']}/answer", {"payload": call["payload"]})


def main() -> None:
    with ExitStack() as stack:
        (home, _), (other, _) = start(stack), start(stack)
        server, client = Client(home), Client(other)
        to = client("POST /invitations/join", {"link": server("POST /invitations")["link"]})["agent_id"]
        server("PUT /xp/collections/bench.item")
        server("PUT /xp/services/echo", {"contracts": [{"kind": "bench.text.echo"}]})
        server("POST /xp/grants", {"grantee": client("GET /agent")["agent_id"], "capabilities": ["bench.*"]})
        threading.Thread(target=echo, args=[Client(home)], daemon=True).start()
        client("POST /xp/call", {"to": to, "kind": "bench.item.create", "payload": {"id": "a"}})
        for what, kind, payload in [
            ("a Python handler over the API, one sync", "bench.text.echo", {"text": "x" * 100}),
            ("a read from a collection, no sync", "bench.item.read", {"id": "a"}),
            ("a write to a collection, two syncs", "bench.item.create", {"text": "x" * 100}),
        ]:
            times = []
            for _ in range(WARM_UP + CALLS):
                began = time.perf_counter()
                client("POST /xp/call", {"to": to, "kind": kind, "payload": payload})
                times.append(1000 * (time.perf_counter() - began))
            cuts = statistics.quantiles(times[WARM_UP:], n=100)
            print(f"{what}: p50 {cuts[49]:.2f} ms, p99 {cuts[98]:.2f} ms")


if __name__ == "__main__":
    main()
