"""AXP's canonical JSON and signatures, written from the specification on the cryptography package."""

from __future__ import annotations

import re
import unicodedata
from datetime import datetime, timezone
from typing import Any

import rfc8785
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ed25519, padding, rsa

from .client.encoding import Json, decode, encode

PrivateKey = ed25519.Ed25519PrivateKey | rsa.RSAPrivateKey
RS256 = (padding.PKCS1v15(), hashes.SHA256())
WITH_OFFSET = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(\.\d+)?([+-]\d\d:\d\d)")


def normal(value: Any) -> Any:
    if isinstance(value, dict):
        return {unicodedata.normalize("NFC", name): normal(field) for name, field in value.items()}
    if isinstance(value, list):
        return [normal(item) for item in value]
    if not isinstance(value, str):
        return value
    if moment := WITH_OFFSET.fullmatch(value):
        utc = datetime.fromisoformat(moment[1] + moment[3]).astimezone(timezone.utc)
        return f"{utc:%Y-%m-%dT%H:%M:%S}{moment[2] or ''}Z"
    return unicodedata.normalize("NFC", value)


def canonical(document: Json) -> bytes:
    return rfc8785.dumps(normal({name: field for name, field in document.items() if name != "signature"}))


def jwk(key: PrivateKey, kid: str) -> Json:
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return {"kty": "OKP", "crv": "Ed25519", "kid": kid, "x": encode(key.public_key().public_bytes_raw())}
    numbers = key.public_key().public_numbers()
    n, e = (encode(it.to_bytes((it.bit_length() + 7) // 8, "big")) for it in (numbers.n, numbers.e))
    return {"kty": "RSA", "kid": kid, "n": n, "e": e}


def sign(document: Json, key: PrivateKey, kid: str, inline: bool = False) -> Json:
    is_rsa = isinstance(key, rsa.RSAPrivateKey)
    text = encode(key.sign(canonical(document), *(RS256 if is_rsa else ())))
    signature = {"alg": "RS256" if is_rsa else "EdDSA", "kid": kid, "value" if inline else "sig": text}
    return (document if inline else {"data": document}) | {"signature": signature}


def verify(signed: Json, keys: Json) -> None:
    """Raises InvalidSignature if it does not hold."""
    signature = signed["signature"]
    (key,) = (key for key in keys["keys"] if key["kid"] == signature["kid"])
    checked = decode(signature.get("sig") or signature["value"]), canonical(signed.get("data", signed))
    if signature["alg"] == "EdDSA":
        ed25519.Ed25519PublicKey.from_public_bytes(decode(key["x"])).verify(*checked)
    else:
        e, n = (int.from_bytes(decode(key[name]), "big") for name in "en")
        rsa.RSAPublicNumbers(e, n).public_key().verify(*checked, *RS256)
