"""The daemon's memory with many XSLAP sessions, and the time for a change to reach them all.

`python3 -m bench.hub [SESSIONS]`, with the websockets package.
"""

from __future__ import annotations

import asyncio
import json
import resource
import statistics
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from websockets.asyncio.client import ClientConnection, connect

from .calls import Client, start

CONTACTS, ROUNDS = 100, 10


def megabytes(pid: int, field: str) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e6


async def until(socket: ClientConnection, words: str) -> None:
    while words not in await socket.recv():
        pass


async def main() -> None:
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    with ExitStack() as stack:
        home, pid = start(stack, "--no-mdns", "--no-port-mapping")
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        api, url = Client(home), f"ws://{(home / 'api.port').read_text().strip()}/xslap"
        for n in range(CONTACTS):
            api("POST /contacts", {"agent_id": f"{n:064x}", "label": f"person {n}"})
        idle, sockets, times = megabytes(pid, "VmRSS"), [], []
        for n in range(count):
            token = api("POST /xslap/tokens", {"sub": f"user {n}", "species": "ai", "role": "developer"})["token"]
            calls = [("AuthenticateAsync", [token]), ("ReadyAsync", []), ("ExecuteCommandAsync", ["status"])]
            records = [{"protocol": "json", "version": 1}, *({"type": 1, "target": it, "arguments": a} for it, a in calls)]
            sockets.append(await connect(url, proxy=None, max_queue=None, ping_interval=None))
            await sockets[-1].send("".join(json.dumps(it) + "\x1e" for it in records))
            await until(sockets[-1], '"status":"success"')
        for n in range(ROUNDS + 1):
            began = time.perf_counter()
            api("POST /contacts", {"agent_id": "f" * 64, "label": f"round {n}"})
            await asyncio.gather(*(until(socket, f'"round {n}"') for socket in sockets))
            times.append(1000 * (time.perf_counter() - began))
        print(f"idle {idle:.0f} MB; {count} sessions {megabytes(pid, 'VmRSS'):.0f} MB, at most {megabytes(pid, 'VmHWM'):.0f} MB")
        print(f"a contact's change reaches them all in {statistics.median(times[1:]):.0f} ms at the median")


if __name__ == "__main__":
    asyncio.run(main())
