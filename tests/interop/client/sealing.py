"""The `x25519` form of a sealed payload."""

import hmac
import json
import os

from nacl import bindings
from nacl.public import PrivateKey

from .encoding import Json, decode, encode

INFO = b"xprotocol-v1-message"


def _message_key(secret: PrivateKey, public: bytes) -> bytes:
    """HKDF-SHA256 with no salt, for one block of output."""
    shared = bindings.crypto_scalarmult(bytes(secret), public)
    extracted = hmac.digest(bytes(32), shared, "sha256")
    return hmac.digest(extracted, INFO + b"\x01", "sha256")


def seal(payload: Json, recipient_key: str) -> Json:
    """Seals a payload to an X25519 key in base64url."""
    ephemeral = PrivateKey.generate()
    nonce = os.urandom(24)
    ciphertext = bindings.crypto_aead_xchacha20poly1305_ietf_encrypt(
        json.dumps(payload, ensure_ascii=False).encode(),
        None,
        nonce,
        _message_key(ephemeral, decode(recipient_key)),
    )
    return {
        "ephemeral_key": encode(bytes(ephemeral.public_key)),
        "nonce": encode(nonce),
        "ciphertext": encode(ciphertext),
    }


def unseal(envelope: Json, secret: PrivateKey) -> Json:
    """Opens what was sealed to the secret's public key."""
    text = bindings.crypto_aead_xchacha20poly1305_ietf_decrypt(
        decode(envelope["ciphertext"]),
        None,
        decode(envelope["nonce"]),
        _message_key(secret, decode(envelope["ephemeral_key"])),
    )
    payload: Json = json.loads(text)
    return payload
