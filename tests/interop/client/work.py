"""Proof of work."""

import hashlib
import itertools

from .encoding import Json


def zero_bits(event: Json, nonce: int) -> int:
    """Counts the bits of work that a nonce shows for an event."""
    text = b"xprotocol-v1-work" + bytes.fromhex(event["id"]) + nonce.to_bytes(8, "big")
    return 256 - int.from_bytes(hashlib.sha256(text).digest(), "big").bit_length()


def with_work(event: Json, bits: int) -> Json:
    """Wraps an event with exactly that much work, so that a test can sit on the limit."""
    nonce = next(nonce for nonce in itertools.count() if zero_bits(event, nonce) == bits)
    return {"event": event, "proof_of_work": nonce}
