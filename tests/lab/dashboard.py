"""The dashboard in Chromium, with a team and when things go wrong. `tests/web/install` must have run."""

from __future__ import annotations

import os

from ..web import browse
from .daemon import Daemon, wait
from .network import PORT
from .scenario import Lab, scenario


@scenario
def web_dashboard_loses_nothing(lab: Lab) -> None:
    """Alice is a stranger to Bob. The script suspends her daemon, and stops his."""
    host = lab.server()
    alice = Daemon(host)
    bob = Daemon(host, f"127.0.0.1:{PORT}", port=PORT + 10)
    alice.trust(bob)
    wait("a link", lambda: alice.peer(bob))
    daemons = {"alice": alice, "bob": bob}
    people = {name: {"home": str(it.home), "id": it.id, "pid": it.process.pid} for name, it in daemons.items()}
    host.within(lambda: browse("mishaps.mjs", **people, kith=os.environ["KITH"]))


@scenario
def web_dashboard_shows_a_team(lab: Lab) -> None:
    """Three strangers on one host. It leaves pictures in KITH_SCREENSHOTS, if that is set."""
    host = lab.server()
    daemons = {name: Daemon(host, port=PORT + 10 * n) for n, name in enumerate(["lead", "coder", "tester"])}
    people = {name: {"home": str(it.home), "id": it.id, "pid": it.process.pid} for name, it in daemons.items()}
    given = {"kith": os.environ["KITH"], "screenshots": os.environ.get("KITH_SCREENSHOTS")}
    host.within(lambda: browse("team.mjs", **people, **given))
