"""The dashboard in Chromium, and the API under schemathesis. `tests/web/install` must have run."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from ..web import SCHEMATHESIS, SCHEMATHESIS_CONFIG, browse
from .daemon import Daemon, wait
from .network import PORT, Nat
from .scenario import Lab, scenario

MARKUP = """<img src=x onerror="document.title='run'"><b>bold</b><script>alert(1)</script>"""


@scenario
def web_dashboard(lab: Lab) -> None:
    """It leaves a picture of each view in the folder that KITH_SCREENSHOTS names, if that is set."""
    hub, laptop = lab.hub(), lab.laptop(Nat.SYMMETRIC)
    alice = Daemon(laptop, hub)
    bob = Daemon(laptop, hub, f"127.0.0.1:{PORT}", port=PORT + 10)
    carol = Daemon(lab.laptop(Nat.SYMMETRIC), hub)
    alice.post("/contacts", agent_id=hub.id, label="server")
    alice.cli("user", "create")
    alice.cli("offers", "collection", "acme.item")
    wait("a path", lambda: carol.post(f"/agents/ping/{alice.id}")["ok"])
    assert carol.post("/xp/contact-requests", to=alice.id, display_name="Carol", introduction=MARKUP)["ok"]
    file = Path(tempfile.mkdtemp(), "photo.jpg")
    file.write_bytes(os.urandom(2_000_000))

    daemons = {"alice": alice, "bob": bob, "carol": carol}
    people = {name: {"home": str(it.home), "id": it.id, "machine": it.machine} for name, it in daemons.items()}
    given = {"kith": os.environ["KITH"], "file": str(file), "screenshots": os.environ.get("KITH_SCREENSHOTS")}
    laptop.within(lambda: browse("dashboard.mjs", **people, **given))


@scenario
def web_api_keeps_to_its_document(lab: Lab) -> None:
    """Its host has no network, since the requests name any domain."""
    host = lab.server()
    host.unplug()
    daemon = Daemon(host)
    friend = Daemon(host, f"127.0.0.1:{PORT}", port=PORT + 10)
    daemon.befriend(friend)
    daemon.converse(friend)
    ids = Path(tempfile.mkdtemp(), "ids")
    ids.write_text("".join(f'"{id}"\n' for id in furnish(daemon, friend)))
    shutil.copy(SCHEMATHESIS_CONFIG, ids.parent)

    address, token = ((daemon.home / name).read_text() for name in ("api.port", "api-token"))
    command = [SCHEMATHESIS, "run", f"http://{address}/openapi.json", "-H", f"Authorization: Bearer {token}"]
    command += ["--warnings", "off", *(["--max-examples", "200"] if lab.full else ["--max-examples", "20", "--seed", "1"])]
    known = {"KITH_FRIEND": friend.id}
    run = host.within(
        lambda: subprocess.run(command, cwd=ids.parent, env=os.environ | known, capture_output=True, text=True)
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert daemon.get("/health")["ok"] and "panicked" not in daemon.log()
    lab.figures += [line.strip() for line in run.stdout.splitlines() if " generated" in line or "Tested:" in line]


def furnish(daemon: Daemon, friend: Daemon) -> list[str]:
    """Makes one of each thing that has an id, and gives the ids."""
    friend.cli("offers", "collection", "acme.item", "--access", "contacts")
    step = {"to": friend.id, "kind": "acme.item.create", "payload": {}}
    return [
        daemon.post("/contacts", agent_id="ab" * 32)["agent_id"],
        friend.machine,
        daemon.send(friend, 1)["id"],
        daemon.post(f"/xp/files?to={friend.id}&name=note")["id"],
        daemon.post("/xp/grants?force=true", grantee=friend.id, capabilities=["acme.*"])["id"],
        daemon.post("/xp/proposals", to=[friend.id], terms={"n": 1})["proposal_id"],
        friend.post("/xp/proposals", to=[daemon.id], terms={"n": 2})["proposal_id"],
        friend.post("/xp/delegations", to=daemon.id, task="sweep")["delegation_id"],
        daemon.post("/xp/transactions", steps=[step])["transaction_id"],
    ]
