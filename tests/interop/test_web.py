"""The web side: TLS, the well-known record, and POSTs outside a connection."""

import json
import ssl

from .case import RelayCase
from .client.events import verify
from .client.https import call


class Web(RelayCase):
    def test_the_well_known_record_leads_to_the_relay(self) -> None:
        url = f"https://{self.relay.authority}/.well-known/xprotocol-endpoint"
        reply = call(url, self.relay.tls)
        self.assertEqual((reply.status, reply.body["version"]), (200, "xp1"))
        self.assertEqual(reply.body["endpoint"], self.relay.socket_url)
        announced = self.socket().announcement["payload"]
        for key in ("public_key", "hybrid_key"):
            self.assertEqual(reply.body[key], announced[key])

    def test_tls_before_1_3_is_refused(self) -> None:
        tls = ssl.create_default_context(cafile=self.relay.certificate)
        self.assertEqual(call(self.relay.post_url, tls).status, 200)
        tls.maximum_version = ssl.TLSVersion.TLSv1_2
        with self.assertRaises(ssl.SSLError):
            call(self.relay.post_url, tls)

    def test_a_lone_post_leaves_an_event(self) -> None:
        event = self.note()
        reply = call(self.relay.post_url, self.relay.tls, json.dumps(event))
        self.assertEqual((reply.status, verify(reply.body)["kind"]), (200, "xp.relay.ack"))
        self.assertEqual(self.held(), [event])

    def test_a_lone_post_cannot_fetch(self) -> None:
        request = self.bob.event("xp.relay.fetch", self.post(self.bob).relay, {})
        reply = call(self.relay.post_url, self.relay.tls, json.dumps(request))
        self.assertEqual(reply.status, 403)
        self.assertEqual(verify(reply.body)["payload"]["code"], "AUTHORIZATION_INSUFFICIENT")

    def test_an_early_refusal_is_a_bare_error_payload(self) -> None:
        url, tls = self.relay.post_url, self.relay.tls
        replies = {
            404: call(f"https://{self.relay.authority}/v2", tls),
            410: call(url, tls, json.dumps(self.note()), token="00" * 32),
            426: call(f"https://{self.relay.authority}/v1", tls),
        }
        for status, reply in replies.items():
            with self.subTest(status):
                self.assertEqual(reply.status, status)
                self.assertGreaterEqual(reply.body.keys(), {"code", "message", "details"})
        self.assertEqual(self.held(), [])
