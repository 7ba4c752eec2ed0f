"""Making, signing and verifying events."""

import hashlib
import time
import uuid
from typing import Any

import rfc8785
from nacl.public import PrivateKey
from nacl.signing import SigningKey, VerifyKey

from .encoding import Json, decode, encode
from .sealing import seal, unseal

UNHASHED = {"id", "signature", "sender_key", "pq_signature", "pq_proof"}
LIFETIME = 3600


class ProtocolError(Exception):
    """The other party departed from the protocol."""


def now() -> int:
    return int(time.time())


def digest(event: Json) -> bytes:
    """Gives the bytes of the id that an event should have."""
    hashed = {name: value for name, value in event.items() if name not in UNHASHED}
    return hashlib.sha256(rfc8785.dumps(hashed)).digest()


def verify(event: Json) -> Json:
    """Checks a classical event's id and signature, and returns it."""
    scheme, _, key = event["sender"].partition(":")
    if scheme != "ed25519" or event.keys() & UNHASHED != {"id", "signature"}:
        raise ProtocolError(f"not a classical event: {event}")
    if digest(event).hex() != event["id"]:
        raise ProtocolError(f"wrong id: {event}")
    VerifyKey(bytes.fromhex(key)).verify(bytes.fromhex(event["id"]), decode(event["signature"]))
    return event


class Party:
    """A new classical identity: an Ed25519 key and an X25519 key."""

    def __init__(self) -> None:
        self._signing = SigningKey.generate()
        self._opening = PrivateKey.generate()
        self.address = f"ed25519:{bytes(self._signing.verify_key).hex()}"
        self.reply_key = encode(bytes(self._opening.public_key))

    def sign(self, fields: Json) -> Json:
        event_id = digest(fields)
        signature = self._signing.sign(event_id).signature
        return {**fields, "id": event_id.hex(), "signature": encode(signature)}

    def event(self, kind: str, recipient: str | None, payload: Json, **fields: Any) -> Json:
        """Signs an event; `fields` add to the usual ones or replace them."""
        addressed = {"recipient": recipient, "endpoint": recipient} if recipient else {}
        return self.sign(
            {
                "sender": self.address,
                **addressed,
                "kind": kind,
                "correlation_id": str(uuid.uuid4()),
                "timestamp": now(),
                "expires": now() + LIFETIME,
                "schema_version": "1.0.0",
                "payload": payload,
                **fields,
            }
        )

    def sealed(self, kind: str, recipient: str, key: str, payload: Json) -> Json:
        """Signs an event that is sealed to `key` and says how to answer it."""
        envelope = seal(payload, key)
        return self.event(kind, recipient, envelope, encryption="x25519", reply_key=self.reply_key)

    def open(self, event: Json) -> Json:
        if event.get("encryption") != "x25519" or "content_encoding" in event:
            raise ProtocolError(f"not sealed with plain x25519: {event}")
        return unseal(event["payload"], self._opening)
