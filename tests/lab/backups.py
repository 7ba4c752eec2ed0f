"""Backups that need a mount of their own."""

from __future__ import annotations

import json
import signal
import subprocess
import tempfile
from pathlib import Path

from .daemon import Daemon, stop
from .scenario import Lab, scenario


@scenario
def a_read_only_home_is_backed_up(lab: Lab) -> None:
    """As from a disk's snapshot: of a daemon that runs, that has crashed, and that has stopped."""
    host, folder = lab.server(), Path(tempfile.mkdtemp())
    daemon, view = Daemon(host), Daemon(host, start=False)
    subprocess.run(["mount", "--bind", "-o", "ro", daemon.home, view.home], check=True)
    (folder / "phrase").write_text("correct horse")
    passphrase = ["--passphrase-file", str(folder / "phrase")]
    product = {"id": "lamp", "title": "Lamp", "lang": "en", "country_of_origin": "PT", "tax_region": "EU"}
    offer = {"price": {"currency": "EUR", "value": 5}, "availability": {"state": "in_stock"}}
    (folder / "catalog_products.jsonl").write_text(json.dumps({"product": product | offer}))
    assert not (said := daemon.cli("axp", "import", str(folder / "catalog_products.jsonl"))).startswith("error"), said

    for count, ending in enumerate([None, signal.SIGKILL, signal.SIGTERM], 1):
        daemon.deliver(daemon, count)
        if ending:
            daemon.kill(ending)
        backup = str(folder / f"backup-{count}")
        assert not (said := view.cli("backup", backup, *passphrase)).startswith("error"), said
        restored = Daemon(lab.server(), start=False)
        (restored.home / "config.toml").unlink()
        assert not (said := restored.cli("restore", backup, *passphrase)).startswith("error"), said
        restored.start()
        assert len(restored.inbox()) == count and (restored.home / "axp/catalogue.db").exists()
        stop(restored)
        if ending:
            daemon.start()
    subprocess.run(["umount", view.home], check=True)
