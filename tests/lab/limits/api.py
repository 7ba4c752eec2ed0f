"""The room for large bodies in the REST API."""

from __future__ import annotations

import http.client
import json
import time

from ..daemon import Daemon, Json
from ..refusals import api, dial
from ..scenario import Lab
from .common import JOB, KIB, MIB, Worker, check_timeout, limit, pair, promptly


class Request:
    """A POST whose body is padded to `size`. Its last `withheld` bytes are not sent."""

    def __init__(self, daemon: Daemon, path: str, body: Json, size: int, withheld: int = 0) -> None:
        self._connection = http.client.HTTPConnection(api(daemon))
        self._connection.sock = dial(daemon.host, api(daemon))
        token = (daemon.home / "api-token").read_text().strip()
        headers = {"Authorization": f"Bearer {token}", "Content-Length": str(size)}
        self.began = time.monotonic()
        self._connection.request("POST", path, json.dumps(body).ljust(size - withheld), headers)

    def reply(self) -> tuple[int, Json]:
        response = self._connection.getresponse()
        return response.status, json.load(response)


@limit
def limit_of_bodies_in_hand(lab: Lab) -> None:
    """Calls keep their service's share until they are answered, so a worker can hold it full."""
    alice, bob = pair(lab)
    worker, small = Worker(bob), 16 * KIB

    def call(size: int) -> Request:
        return Request(alice, "/xp/call", {"to": bob.id, "kind": JOB, "payload": {}, "timeout_ms": 200_000}, size)

    def check_answered(request: Request, taken: Json) -> None:
        worker.answer(taken, "done")
        assert request.reply()[1]["payload"] == "done"

    held = [(call(size), worker.take()) for size in [4 * MIB] * 3 + [4 * MIB - small - 1]]
    check_answered(call(small + 1), worker.take())
    waiting = call(small + 2)

    stalled = Request(alice, "/contacts", {}, small + 1, withheld=1)
    status, refusal = stalled.reply()
    check_timeout(stalled.began, 10)
    assert status == 400 and "10 s" in refusal["error"], refusal

    # A small call needs no share, so it passes the one that waits.
    with promptly():
        check_answered(call(small), worker.take())
    status, refusal = waiting.reply()
    check_timeout(waiting.began, 30)
    assert (status, refusal["code"]) == (429, "CONGESTED"), refusal

    waiting = call(small + 2)
    check_answered(*held[0])
    check_answered(waiting, worker.take())
