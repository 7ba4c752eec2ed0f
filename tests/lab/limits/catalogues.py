"""The files in an AXP bundle."""

from __future__ import annotations

import shutil
import zipfile

from ..daemon import Daemon
from ..live import VECTORS
from ..scenario import Lab
from .common import long_limit, promptly

#: What an export has besides its assets, the manifest included.
OWN_FILES = 6


@long_limit
def limit_of_a_bundles_files(lab: Lab) -> None:
    shop = Daemon(lab.server(), start=False)
    folder, bundle = shop.home / "shop", shop.home / "shop.zip"
    (folder / "assets").mkdir(parents=True)
    shutil.copy(VECTORS / "brand_full.json", folder)

    def add_assets(numbers: range) -> None:
        for n in numbers:
            (folder / "assets" / f"{n}.txt").touch()
        assert not (said := shop.cli("axp", "import", str(folder))).startswith("error"), said

    def check_refused(*command: str) -> None:
        with promptly():
            assert "at most 10000 files" in (said := shop.cli("axp", *command)), said

    add_assets(range(10_000 - OWN_FILES))
    for command in ("export", "verify"):
        assert not (said := shop.cli("axp", command, str(bundle))).startswith("error"), said
    with zipfile.ZipFile(bundle, "a") as archive:
        assert len(archive.namelist()) == 10_000
        archive.writestr("assets/more.txt", "")
    check_refused("verify", str(bundle))
    check_refused("import", str(bundle))

    add_assets(range(-1, 0))
    check_refused("export", str(shop.home / "larger.zip"))
    assert not (shop.home / "larger.zip").exists()
