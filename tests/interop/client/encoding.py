"""JSON objects, and the binary values inside them."""

import base64
from typing import Any

Json = dict[str, Any]


def encode(data: bytes) -> str:
    """Gives base64url without padding."""
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def decode(text: str) -> bytes:
    """Reads base64url without padding, and no other spelling."""
    data = base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))
    if encode(data) != text:
        raise ValueError(f"not unpadded base64url: {text!r}")
    return data
