"""A browser, a SignalR client and schemathesis. `tests/web/install` fetches them."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
TOOLS = Path(os.environ.get("KITH_WEB_TOOLS", HERE.parents[1] / "target/web")).resolve()
SCHEMATHESIS, SCHEMATHESIS_CONFIG = TOOLS / "python/bin/schemathesis", HERE / "schemathesis.toml"


def browse(script: str, **given: Any) -> str:
    """Runs one of this folder's scripts, and gives what it printed."""
    chromium = shutil.which("chromium")
    assert chromium and TOOLS.exists(), "run tests/web/install first"
    request = json.dumps(given | {"tools": str(TOOLS), "chromium": chromium})
    run = subprocess.run(["node", HERE / script], input=request, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout
