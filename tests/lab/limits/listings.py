"""How much of an MCP server's lists is taken."""

from __future__ import annotations

import json
import sys

from ..daemon import Json, ok, wait
from ..refusals import Assistant
from ..scenario import Lab
from .common import limit, pair

#: An MCP server that reads from a file how many pages each of its lists has, and how many items are on each.
PAGER = """
import json, sys
for request in filter(lambda it: "id" in it, map(json.loads, sys.stdin)):
    method, page = request["method"], int((request.get("params") or {}).get("cursor", 0))
    sizes, field = json.load(open(sys.argv[1])).get(method, [0]), method.split("/")[0]
    names = [f"n{sum(sizes[:page]) + n}" for n in range(sizes[page])]
    more = {"uri": "note://a"} if field == "resources" else {"description": "Reads", "inputSchema": {"type": "object"}}
    result = {field: [{"name": name} | more for name in names], "resourceTemplates": []}
    result |= {"nextCursor": str(page + 1)} if page + 1 < len(sizes) else {}
    if method == "initialize":
        result = {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}, "resources": {}}}
        result |= {"serverInfo": {"name": "s", "version": "1"}}
    print(json.dumps({"jsonrpc": "2.0", "id": request["id"], "result": result}), flush=True)
"""


class Browser(Assistant):
    def resources(self) -> list[str]:
        return [it["name"] for it in self._ask("resources/list", _meta={})["result"]["resources"]]


@limit
def limit_of_mcp_listings(lab: Lab) -> None:
    alice, bob = pair(lab)
    script, pages = bob.home / "pager.py", bob.home / "pages.json"
    script.write_text(PAGER)
    source = {"name": "notes", "xprotocol_namespace": "notes", "command": sys.executable, "args": [str(script), str(pages)]}
    (bob.home / "mcp.d").mkdir(exist_ok=True)
    (bob.home / "mcp.d/notes.yml").write_text(json.dumps({"mcp_sources": [source]}))

    def set_pages(method: str, sizes: list[int]) -> None:
        (new := pages.with_suffix(".new")).write_text(json.dumps({method: sizes}))
        new.replace(pages)

    def share(page_count: int, restart: list[str]) -> Json:
        set_pages("tools/list", [1] * page_count)
        ok(bob, "POST /mcp/reload", restart=restart)
        return bob.get("/mcp/status?wait_ms=60000")["mcp_sources"][0]

    assert "over 256 pages" in str((status := share(257, []))["reason"]) and not status["tools"], status
    assert (status := share(256, ["notes"]))["state"] == "up" and len(status["tools"]) == 256, status

    ok(bob, "POST /xp/grants", grantee=alice.id, capabilities=["notes.read"])
    ok(alice, f"PATCH /contacts/{bob.id}", label="bob")
    assert not (said := alice.cli("mcp", "use", "bob")).startswith("error"), said
    assistant = Browser(alice, (alice.home / "api-token").read_text().strip())
    for sizes, listed in [([1] * 32, 32), ([1] * 33, 32), ([2048, 2048], 4096), ([2048, 2049], 4096)]:
        set_pages("resources/list", sizes)
        # A list also ends after 3 s, which a busy machine may need for fewer.
        names = wait("the whole list", lambda: len(found := assistant.resources()) >= listed and found)
        assert names == [f"n{n}" for n in range(listed)], len(names or [])
