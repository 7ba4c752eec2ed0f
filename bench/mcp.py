"""What two daemons on loopback add to an MCP call: `python3 -m bench.mcp`.

The official TypeScript client calls the official filesystem server, directly and through Kith in turns.
"""

from __future__ import annotations

import json
import statistics
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.mcp import TYPESCRIPT, Json, call, drive, official, stdio

from .calls import KITH, Client, start

ROUNDS, CALLS, WARM_UP = 3, 1000, 200


def mcp(home: Path, *args: str) -> Json:
    return json.loads(subprocess.run([KITH, "--home", home, "--json", "mcp", *args], check=True, capture_output=True).stdout)


def measure(server: Json, step: Json) -> tuple[float, float]:
    """The median and the 99th percentile, in milliseconds."""
    (times,) = drive(TYPESCRIPT, server, [step | {"do": "time", "count": WARM_UP + CALLS}])
    cuts = statistics.quantiles(times[WARM_UP:], n=100)
    return cuts[49], cuts[98]


def main() -> None:
    with ExitStack() as stack:
        (bob, _), (alice, _) = start(stack), start(stack)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "note.txt").write_text("x" * 200)
        command, link = official("filesystem", str(folder)), Client(bob)("POST /invitations")["link"]
        host = Client(alice)("POST /invitations/join", {"link": link})["agent_id"]
        mcp(bob, "share", Client(alice)("GET /agent")["agent_id"], "--server", "files", "--", *command)
        mcp(alice, "use", host, "--prefix", "")
        kith = mcp(alice, "config")["mcpServers"]["kith"]
        for step in call("read_text_file", path="note.txt"), call("write_file", path="note.txt", content="x" * 200):
            for _ in range(ROUNDS):
                direct, _ = measure(stdio(command), step)
                bridged, tail = measure(kith, step | {"name": f"files_{step['name']}"})
                print(
                    f"{step['name']}: p50 {direct:.2f} ms directly, {bridged:.2f} ms through Kith,"
                    f" which adds {bridged - direct:.2f} ms; p99 {tail:.2f} ms"
                )


if __name__ == "__main__":
    main()
