"""The official MCP clients and servers, which `tests/mcp/install` fetches.

Each client's driver reads `{server, steps}`, and prints one outcome for each step. A server is as in
an assistant's configuration. A step's `do` is `tools`, `call`, `prompt`, `resources` or `read`.
"""

from __future__ import annotations

import json
import os
import subprocess
from pathlib import Path
from typing import Any

Json = Any
HERE = Path(__file__).resolve().parent
TOOLS = Path(os.environ.get("KITH_MCP_TOOLS", HERE.parents[1] / "target/mcp")).resolve()

TYPESCRIPT = ["node", str(HERE / "client.mjs"), str(TOOLS)]
PYTHON = [str(TOOLS / "python/bin/python"), "-P", str(HERE / "client.py")]
CLIENTS = [TYPESCRIPT, PYTHON]


def official(name: str, *args: str) -> list[str]:
    """The command of one of the reference servers."""
    script = TOOLS / f"node_modules/@modelcontextprotocol/server-{name}/dist/index.js"
    assert script.exists(), "run tests/mcp/install first"
    return ["node", str(script), *args]


def stdio(command: list[str]) -> Json:
    return {"command": command[0], "args": command[1:]}


def call(name: str, /, **arguments: Json) -> Json:
    return {"do": "call", "name": name, "arguments": arguments}


def drive(client: list[str], server: Json, steps: list[Json]) -> list[Json]:
    request = json.dumps({"server": server, "steps": steps})
    run = subprocess.run(client, input=request, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)
