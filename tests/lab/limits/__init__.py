"""Rows of `docs/limits.md` that take volume, a clock, a disk or a network to reach. `tests/system/limits` has the rest."""

from . import api, calls, catalogues, clocks, files, held, hub, listings, mail, relays  # noqa: F401 (each registers its scenarios)
