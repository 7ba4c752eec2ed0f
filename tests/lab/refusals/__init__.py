"""Every way in, every way out and every kind of record, against every reason to refuse.

Each case shows that something gets through, changes one fact, and shows that it no longer does.
Nothing is taken to be absent until its refusal has come back, or a marker that followed it has arrived.
"""

from . import inbound, outbound, records  # noqa: F401 (each registers its scenario)
from .clients import Assistant, WebSocket, api, dial

__all__ = ["Assistant", "WebSocket", "api", "dial"]
