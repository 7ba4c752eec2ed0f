"""Allowances that all strangers share. Each refills, so what was earned meanwhile is allowed for."""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor

from ..daemon import Daemon, Json, ok, wait
from ..network import dropping
from ..scenario import Lab
from .common import attempt, check_refusal, limit, long_limit, made_up_id, promptly


@long_limit
def limit_of_all_strangers_calls(lab: Lab) -> None:
    """Each of twelve strangers keeps to its own rate."""
    bob = Daemon(lab.server(), config="limits.stranger_calls_per_second = 1")
    # Links between the strangers would only cost time.
    lab.rules("apart", dropping("forward", f"ip saddr != {bob.host.ip} ip daddr != {bob.host.ip}"))
    strangers = [Daemon(lab.server(), bob) for _ in range(12)]
    for stranger in strangers:
        stranger.await_path(bob, "direct")

    def call(stranger: Daemon) -> Json:
        return attempt(stranger, bob, "xp.key.present", {"chains": []})

    def refusals() -> list[Json]:
        # Every allowance is whole again after a second.
        time.sleep(1.1)
        began = time.monotonic()
        with promptly(), ThreadPoolExecutor(len(strangers)) as pool:
            refused = [it for it in pool.map(call, strangers) if it["kind"] == "xp.error"]
        assert 10 <= len(strangers) - len(refused) <= 10 + 10 * (time.monotonic() - began), refused
        return refused

    for refusal in wait("calls that come close enough together", refusals):
        check_refusal(refusal, "RATE_LIMIT_EXCEEDED", "limits.stranger_calls_per_second")


@limit
def limit_of_revocations_in_passing(lab: Lab) -> None:
    """They are offered in order, so one that is taken later shows that those before it were passed over."""
    bob = Daemon(lab.server())
    alice = Daemon(lab.server(), bob)
    alice.await_path(bob, "direct")
    revoked: list[str] = []

    def revoke() -> None:
        revoked.append(made_up_id(len(revoked)))
        ok(alice, "POST /xp/keys/revocations", key=revoked[-1])

    def held() -> list[str]:
        return [it["key"] for it in bob.get("/xp/keys")["revocations"]]

    def takes_another() -> bool:
        revoke()
        time.sleep(0.5)
        return len(held()) > 128

    began = time.monotonic()
    for _ in range(128):
        revoke()
    wait("the first 128", lambda: held() == revoked)
    wait("one more", takes_another)
    assert len(held()) - 128 <= (time.monotonic() - began) / 10
