"""More than two daemons can carry: `python3 -m bench.overload`.

128 clients send 200 KB messages for 8 s, and the recipient is frozen for 2 s of that. Eight strangers
on the topic are frozen throughout. It fails if an accepted message does not reach the recipient.
"""

from __future__ import annotations

import base64
import json
import multiprocessing
import os
import signal
import statistics
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path

from .calls import Client, start

CLIENTS, SECONDS, STRANGERS = 128, 8, 8
PAYLOAD = base64.b64encode(os.urandom(200_000)).decode()


def count(home: Path, route: str, heard: Synchronized[int]) -> None:
    api = Client(home)
    api.connection.request("GET", route, headers=api.headers)
    stream = api.connection.getresponse()
    heard.value = 0
    for line in stream:
        heard.value += line in (b"event: message\n", b"event: direct_message\n")


def flood(home: Path, route: str, body: bytes, until: float) -> Counter[int]:
    api, statuses = Client(home), Counter[int]()
    while time.monotonic() < until:
        api.connection.request("POST", route, body, api.headers)
        with api.connection.getresponse() as reply:
            reply.read()
            statuses[reply.status] += 1
    return statuses


def peak_mb(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


def run(route: str, stream: str) -> bool:
    with ExitStack() as stack:
        (home, pid), (other, other_pid) = start(stack), start(stack)
        api = Client(home)
        to = api("POST /invitations/join", {"link": Client(other)("POST /invitations")["link"]})["agent_id"]
        heard = multiprocessing.Value("q", -1)
        reader = multiprocessing.Process(target=count, args=[other, stream, heard], daemon=True)
        reader.start()
        stack.callback(reader.kill)
        api("POST /subscribe", {"topic": "flood"})
        strangers = [start(stack, "--peer", api("GET /status")["local_addrs"][0]) for _ in range(STRANGERS)]
        for stranger, _ in strangers:
            Client(stranger)("POST /subscribe", {"topic": "flood"})
        audience = STRANGERS + (route == "/publish")
        while heard.value < 0 or api("GET /subscribe")["subscriptions"][0]["peers"] < audience:
            time.sleep(0.01)
        for _, stranger_pid in strangers:
            os.kill(stranger_pid, signal.SIGSTOP)
            stack.callback(os.kill, stranger_pid, signal.SIGCONT)

        body = json.dumps({"topic": "flood", "agent_id": to, "payload": PAYLOAD, "wait_ms": 60_000}).encode()
        until, pings = time.monotonic() + SECONDS, []
        with ThreadPoolExecutor(CLIENTS) as pool:
            clients = [pool.submit(flood, home, route, body, until) for _ in range(CLIENTS)]
            while time.monotonic() < until - SECONDS / 2:
                began = time.perf_counter()
                api(f"POST /agents/ping/{to}")
                pings.append(1000 * (time.perf_counter() - began))
                time.sleep(0.05)
            os.kill(other_pid, signal.SIGSTOP)
            time.sleep(2)
            os.kill(other_pid, signal.SIGCONT)
        statuses = sum((client.result() for client in clients), Counter[int]())
        while heard.value < statuses[200] and time.monotonic() < until + 30:
            time.sleep(0.05)
        print(
            f"{route}: statuses {dict(statuses)}, arrived {heard.value}; peak memory {peak_mb(pid)} MB sending,",
            f"{peak_mb(other_pid)} MB receiving; ping p50 {statistics.median(pings):.0f} ms, max {max(pings):.0f} ms",
        )
        return heard.value == statuses[200] > 0


if __name__ == "__main__":
    sys.exit(not all([run("/publish", "/events?topic=flood"), run("/direct/send", "/direct/events")]))
