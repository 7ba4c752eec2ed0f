"""XSLAP under Microsoft's client, and AXP's capsules in Chromium. `tests/web/install` must have run."""

from __future__ import annotations

import http.server
import json
import os
import tempfile
import threading
from pathlib import Path

from ..web import browse
from .daemon import Daemon
from .network import PORT
from .scenario import ROOT, Lab, scenario

VECTORS = ROOT / "bridges/axp/vectors/golden"
SCRIPT = """
addEventListener("message", ({ data: { type, correlationId, params } }) => {
  const say = (event) => parent.postMessage({ correlationId, ...event }, "*");
  if (type === "init") return say({ type: "ready" });
  say({ type: "state_changed", state: params });
  say({ type: "add_to_cart", sku: "lamp-1", quantity: -1 });
  say({ type: "add_to_cart", sku: "lamp-1", quantity: 1, correlationId: "unasked" });
});
"""


def pair(lab: Lab) -> tuple[Daemon, Daemon]:
    host = lab.server()
    first, second = Daemon(host), Daemon(host, f"127.0.0.1:{PORT}", port=PORT + 10)
    first.converse(second)
    return first, second


def api(daemon: Daemon) -> str:
    return "http://" + (daemon.home / "api.port").read_text().strip()


@scenario
def xslap_with_microsofts_client(lab: Lab) -> None:
    alice, bob = pair(lab)
    given = {"kith": os.environ["KITH"], "home": str(alice.home), "url": f"{api(alice)}/xslap", "friend": bob.id}
    alice.host.within(lambda: browse("hub.mjs", **given))


@scenario
def axp_capsule_is_sandboxed(lab: Lab) -> None:
    buyer, shop = pair(lab)
    buyer.befriend(shop)
    folder = Path(tempfile.mkdtemp())
    for name, lifetime in [("picker", 600), ("brief", 10)]:
        manifest = json.loads((VECTORS / "capsule.json").read_text()) | {"id": name}
        manifest["sandbox_policy"]["lifetime_seconds"] = lifetime
        (folder / name).mkdir()
        (folder / name / "manifest.json").write_text(json.dumps(manifest))
        (folder / name / "index.html").write_text('<p>Choose a shade</p><script type="module" src="main.js"></script>')
        (folder / name / "main.js").write_text(SCRIPT)
    imported = shop.cli("axp", "import", str(folder), *(str(VECTORS / f"{it}.json") for it in ["brand_full", "product_full"]))
    assert "2 capsules" in imported, imported
    shop.cli("axp", "serve")

    reached: list[str] = []

    class Witness(http.server.BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            reached.append(self.path)
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_: object) -> None: ...

    witness = buyer.host.within(lambda: http.server.ThreadingHTTPServer(("127.0.0.1", 0), Witness))
    threading.Thread(target=witness.serve_forever, daemon=True).start()
    given = {"kith": os.environ["KITH"], "home": str(buyer.home), "seller": shop.id, "api": api(buyer)}
    given |= {"witness": f"http://127.0.0.1:{witness.server_port}/", "screenshots": os.environ.get("KITH_SCREENSHOTS", "")}
    buyer.host.within(lambda: browse("capsule.mjs", **given))
    assert set(reached) - {"/favicon.ico"} == {"/outside"}, reached
