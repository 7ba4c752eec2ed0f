"""The seven points of XProtocol's relay interoperability suite, over each way of connecting."""

from .case import NOTE, OverPost, RelayCase
from .client.encoding import decode
from .client.events import Party, digest, now
from .daemon import wait_for


class Suite(RelayCase):
    def test_1_events_are_stored_and_delivered(self) -> None:
        listening = self.socket(self.bob)
        sealed = self.alice.sealed(NOTE, self.bob.address, self.bob.reply_key, {"text": "grüß 🌍"})
        plain = self.note(
            '"\\\n\u2028', extra={"\U0001f600": 1e21, "\ufb33": [0.1, 2**53 - 1, None]}
        )
        before = now()
        ack = self.open().leave(sealed)
        self.assertEqual(ack["event_id"], sealed["id"])
        self.assertIn(ack["stored_at"], range(before, now() + 1))
        self.left(plain)

        self.assertEqual([listening.next_pushed(), listening.next_pushed()], [sealed, plain])
        held = self.held()
        self.assertEqual(held, [sealed, plain])
        self.assertEqual(self.bob.open(held[0]), {"text": "grüß 🌍"})

    def test_2_invalid_signatures_are_rejected(self) -> None:
        event = self.note()
        altered = {**event, "payload": {"text": "altered"}}
        forgeries = {
            "another key's signature": Party().sign(event),
            "another event's signature": {**event, "signature": self.note()["signature"]},
            "an altered payload": altered,
            "an altered payload with its id": {**altered, "id": digest(altered).hex()},
            "an added field": {**event, "extra": 1},
            "a wrong id": {**event, "id": "00" * 32},
        }
        connection = self.open()
        for name, forgery in forgeries.items():
            with self.subTest(name), self.refused("SIGNATURE_INVALID"):
                connection.leave(forgery)
        self.assertEqual(self.held(), [])

        connection.leave(event)
        with self.refused("SIGNATURE_INVALID"):
            connection.leave(altered)
        self.assertEqual(self.held(), [event])

    def test_3_expired_events_are_rejected(self) -> None:
        expired = self.note(timestamp=now() - 60, expires=now() - 1)
        with self.refused("EVENT_EXPIRED", event_id=expired["id"]):
            self.open().leave(expired)
        old_but_valid = self.left(self.note(timestamp=now() - 60))
        self.assertEqual(self.held(), old_but_valid)

    def test_4_duplicates_are_stored_once(self) -> None:
        event = self.note()
        connection = self.open()
        ack = connection.leave(event)
        self.assertEqual(connection.leave(event), ack)
        wait_for("a later second", lambda: now() > ack["stored_at"])
        self.assertEqual(self.open().leave(dict(reversed(event.items()))), ack)
        self.assertEqual(self.held(), [event])

    def test_5_fetch_gives_a_recipients_events_since_a_time(self) -> None:
        since = now() - 100
        later, _, exact = self.left(*(self.note(timestamp=since + step) for step in (1, -1, 0)))
        self.left(
            self.alice.event(NOTE, Party().address, {}),
            self.bob.event(NOTE, self.alice.address, {}),
        )
        self.assertEqual(self.held(recipient=self.bob.address, since=since), [later, exact])
        self.assertEqual(self.held(since=since + 2), [])
        self.assertEqual(len(self.held()), 3)

    def test_6_a_revoked_keys_later_events_are_rejected(self) -> None:
        earlier = self.left(self.note("earlier"))
        proven = self.open(self.alice)
        self.left(self.alice.event("xp.key.revocation", proven.relay, {"key": self.alice.address}))

        with self.refused("KEY_REVOKED"):
            self.open().leave(self.note("later"))
        with self.refused("KEY_REVOKED"):
            self.open().leave(self.note("backdated", timestamp=now() - 600))
        with self.refused("KEY_REVOKED"):
            proven.fetch(self.alice)
        with self.refused("KEY_REVOKED"):
            self.open(self.alice)
        unaffected = self.left(Party().event(NOTE, self.bob.address, {}))
        self.assertEqual(self.held(), earlier + unaffected)

    def test_7_the_announcement_comes_first_with_every_field(self) -> None:
        announcement = self.open().announcement
        self.assertNotIn("recipient", announcement)
        self.assertGreaterEqual(announcement["expires"], now())
        said = announcement["payload"]
        self.assertEqual(said["public_key"], self.relay.address)
        self.assertEqual(said["hybrid_key"], f"mldsa65-ed25519:{self.relay.show('id')['agent_id']}")
        self.assertEqual(len(decode(said["encryption_key"])), 32)
        self.assertNotEqual(said["challenge"], self.open().challenge)
        mandatory = {f"xp.relay.{name}" for name in ("connect", "fetch", "ack", "announce")}
        self.assertLessEqual(mandatory | {"xp.key.revocation"}, set(said["capabilities"]))
        self.assertEqual(said["supported_kinds"], ["*"])
        self.assertGreater(said["retention_seconds"], 0)
        self.assertGreater(said["rate_limits"]["events_per_second"], 0)
        self.assertGreater(said["rate_limits"]["new_key_events_per_second"], 0)
        self.assertGreaterEqual(said["max_payload_size"], 65_536)
        self.assertEqual(said["conflict_resolution_mode"], "authoritative")
        self.assertEqual(said["proof_of_work_bits"], 0)
        self.assertIs(said["restricted"], False)


class SuiteOverPost(OverPost, Suite):
    pass
