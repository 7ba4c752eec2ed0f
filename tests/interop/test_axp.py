"""AXP's signatures and XSLAP's outside issuers, against the cryptography package."""

import hashlib
import http.server
import io
import json
import ssl
import subprocess
import threading
import time
import unittest
import zipfile
from pathlib import Path

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa
from websockets.sync.client import connect

from . import axp
from .client.encoding import Json, encode
from .daemon import MAKE_CERTIFICATE, Daemon

VECTORS = Path(__file__).resolve().parents[2] / "bridges/axp/vectors"
KEYS = [ed25519.Ed25519PrivateKey.generate(), rsa.generate_private_key(65537, 2048)]


def vector(name: str) -> Json:
    return json.loads((VECTORS / f"{name}.json").read_text())


class Case(unittest.TestCase):
    def setUp(self) -> None:
        self.kith = Daemon()
        self.addCleanup(self.kith.close)

    def put(self, name: str, contents: Json | bytes) -> str:
        path = self.kith.home / name
        path.write_bytes(contents if isinstance(contents, bytes) else json.dumps(contents).encode())
        return str(path)


class Signatures(Case):
    def test_each_side_verifies_the_other(self) -> None:
        document = vector("edge/unicode_and_offsets")["data"]
        for key in KEYS:
            keys, signed = {"keys": [axp.jwk(key, "k")]}, axp.sign(document, key, "k")
            self.kith.run("axp", "verify", self.put("signed.json", signed), "--keys", self.put("keys.json", keys))
            pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
            own = self.kith.show("axp", "sign", self.put("plain.json", document), "--key", self.put("key.pem", pem), "--kid", "k")
            self.assertEqual(own["signature"]["sig"], signed["signature"]["sig"])

        for algorithm in ["EdDSA", "RS256"]:
            self.kith.run("axp", "keys", "rotate", "--alg", algorithm)
            signed = self.kith.show("axp", "sign", "--inline", self.put("plain.json", document))
            axp.verify(signed, self.kith.show("axp", "keys", "jwks"))
            signed["product"]["price"]["value"] += 1
            self.assertRaises(InvalidSignature, axp.verify, signed, self.kith.show("axp", "keys", "jwks"))
            self.assertRaisesRegex(RuntimeError, "does not hold", self.kith.run, "axp", "verify", self.put("x.json", signed))

    def test_a_bundle_is_a_plain_zip_whose_manifest_covers_it(self) -> None:
        self.kith.run("axp", "import", *(str(VECTORS / f"golden/{it}.json") for it in ["brand_full", "product_full"]))
        self.kith.run("axp", "export", str(self.kith.home / "a.zip"))
        with zipfile.ZipFile(self.kith.home / "a.zip") as bundle:
            files = {name: bundle.read(name) for name in bundle.namelist()}
        manifest = json.loads(files.pop("manifest.json"))
        axp.verify(manifest, self.kith.show("axp", "keys", "jwks"))
        found = {name: {"sha256": hashlib.sha256(it).hexdigest(), "size": len(it)} for name, it in files.items()}
        self.assertEqual(manifest["checksums"], found)

        del manifest["sealed"]
        files["manifest.json"] = json.dumps(axp.sign(manifest, KEYS[1], "k", inline=True)).encode()
        keys = self.put("keys.json", {"keys": [axp.jwk(KEYS[1], "k")]})

        def take(changes: dict[str, bytes]) -> Json:
            with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as bundle:
                for name, contents in (files | changes).items():
                    bundle.writestr(name, contents)
            return self.kith.show("axp", "import", self.put("b.zip", packed.getvalue()), "--keys", keys)

        self.assertTrue(take({})["verified"])
        cheaper = files["catalog_products.jsonl"].replace(b"89.5", b"19.5")
        self.assertRaisesRegex(RuntimeError, "has been changed", take, {"catalog_products.jsonl": cheaper})
        self.assertRaisesRegex(RuntimeError, "nothing signs it", take, {"more.jsonl": cheaper})
        capsule = {"manifest.json": json.dumps(vector("golden/capsule")).encode(), "index.html": b""}
        self.assertRaisesRegex(RuntimeError, "not among those given", take, capsule)
        self.assertRaisesRegex(RuntimeError, "outside the root", take, {"../escaped": b""})

    def test_a_did_ties_a_key_to_a_domain(self) -> None:
        home = self.kith.home
        subprocess.run(MAKE_CERTIFICATE, cwd=home, check=True, capture_output=True)
        (home / "config.toml").write_text("lookup.ca_file = 'cert.pem'")
        (home / "site/.well-known").mkdir(parents=True)

        class Site(http.server.SimpleHTTPRequestHandler):
            def log_message(self, *_: object) -> None: ...

        server = http.server.HTTPServer(("127.0.0.1", 0), lambda *args: Site(*args, directory=home / "site"))
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(home / "cert.pem", home / "key.pem")
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.addCleanup(server.server_close)
        self.addCleanup(server.shutdown)

        self.kith.run("axp", "keys", "rotate", "--domain", f"127.0.0.1:{server.server_port}")
        did = self.kith.show("axp", "keys", "did")
        self.put("site/.well-known/did.json", did)
        self.kith.run("axp", "import", str(VECTORS / "golden/product_full.json"))
        self.kith.run("axp", "serve")
        self.kith.start()
        old = self.put("old.json", self.kith.show("axp", "sign", str(VECTORS / "golden/review.json")))
        fetch = ["axp", "product", self.kith.show("id")["agent_id"], "lamp-1", "--keys", did["id"]]
        self.assertTrue(self.kith.show(*fetch)["kid"].startswith(did["id"] + "#"))

        self.kith.run("axp", "keys", "rotate")
        self.assertRaisesRegex(RuntimeError, "not among those given", self.kith.run, *fetch)
        self.put("site/.well-known/did.json", self.kith.show("axp", "keys", "did"))
        self.kith.run(*fetch)
        self.kith.run("axp", "verify", old, "--keys", did["id"])


class Issuers(Case):
    def authenticate(self, key: axp.PrivateKey, alg: str, **changes: object) -> Json:
        now = int(time.time())
        claims = {"iss": "id", "aud": "hub", "sub": "ada", "species": "human", "role": "clerk", "iat": now, "exp": now + 600}
        parts = [{"alg": alg, "kid": "k"}, {name: it for name, it in (claims | changes).items() if it is not None}]
        signed = ".".join(encode(json.dumps(part).encode()) for part in parts)
        token = f"{signed}.{encode(key.sign(signed.encode(), *(axp.RS256 if key is KEYS[1] else ())))}"
        call = {"type": 1, "invocationId": "1", "target": "AuthenticateAsync", "arguments": [token]}
        with connect(f"ws://{(self.kith.home / 'api.port').read_text().strip()}/xslap", proxy=None) as hub:
            hub.send('{"protocol":"json","version":1}\x1e')
            hub.recv()
            hub.send(json.dumps(call) + "\x1e")
            return json.loads(str(hub.recv()).split("\x1e")[0])

    def test_a_configured_issuer_is_believed_and_its_keys_rotate(self) -> None:
        issuer = "{issuer = 'id', audience = 'hub', jwks_file = 'id.json'}"
        self.put("config.toml", f"[xslap]\nissuers = [{issuer}]\nroles.clerk = ['messages']".encode())
        self.put("id.json", {"keys": [axp.jwk(KEYS[0], "k")]})
        self.kith.start()
        self.assertEqual(self.authenticate(KEYS[0], "EdDSA")["result"]["permissions"], ["read", "messages"])
        for changes in [{"aud": "other"}, {"aud": None}, {"species": None}, {"iat": None}, {"exp": 1}, {"role": "king"}, {"iss": "x"}]:
            self.assertIn("error", self.authenticate(KEYS[0], "EdDSA", **changes), changes)
        for key, alg in [(KEYS[1], "RS256"), (KEYS[0], "HS256"), (KEYS[0], "none")]:
            self.assertIn("error", self.authenticate(key, alg))
        self.put("id.json", {"keys": [axp.jwk(KEYS[1], "k")]})
        self.assertIn("result", self.authenticate(KEYS[1], "RS256"))
        self.assertIn("error", self.authenticate(KEYS[0], "EdDSA"))
