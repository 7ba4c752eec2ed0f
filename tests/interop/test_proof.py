"""Proving a key, what needs that, and revoking one."""

from contextlib import suppress

from .case import OverPost, RelayCase
from .client.connection import Refused
from .client.events import Party


class Proof(RelayCase):
    def test_connecting_gives_the_announcement_with_a_new_challenge(self) -> None:
        connection = self.open()
        first = connection.announcement["payload"]
        connected = connection.connect(self.bob)
        self.assertNotEqual(connected["challenge"], first["challenge"])
        self.assertEqual(
            {**connected, "challenge": first["challenge"]}, {**first, "holds_your_mail": True}
        )

    def test_the_announcement_can_be_asked_for_again(self) -> None:
        connection = self.open()
        request = self.bob.event("xp.relay.announce", connection.relay, {})
        again = connection.send(request, "xp.relay.announce")
        self.assertEqual(again["public_key"], connection.relay)
        connection.connect(self.bob, challenge=again["challenge"])

    def test_no_request_is_answered_before_the_key_is_proven(self) -> None:
        (event,) = self.left(self.note())
        connection = self.open()
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            connection.fetch(self.bob)
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            connection.acknowledge(self.bob, event)
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            connection.request(self.bob, "xp.store.get", id=event["id"])
        connection.connect(self.bob)
        self.assertEqual(connection.fetch(self.bob, pending=True), [event])

    def test_a_key_cannot_fetch_or_acknowledge_anothers_events(self) -> None:
        (event,) = self.left(self.note())
        connection = self.open(self.alice)
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            connection.fetch(self.alice, recipient=self.bob.address)
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            connection.fetch(self.bob)
        self.assertEqual(connection.fetch(self.alice), [])
        connection.acknowledge(self.alice, event)
        self.assertEqual(self.held(pending=True), [event])

    def test_a_challenge_is_good_once(self) -> None:
        connection = self.open()
        stale = connection.challenge
        connection.connect(self.alice)
        with self.refused("SIGNATURE_INVALID"):
            connection.connect(self.bob, challenge=stale)
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            connection.fetch(self.bob)

    def test_a_challenge_is_good_only_on_its_own_connection(self) -> None:
        own, other = self.open(), self.open()
        request = self.bob.event("xp.relay.connect", own.relay, {"challenge": own.challenge})
        with self.refused("SIGNATURE_INVALID"):
            other.send(request, "xp.relay.connected")
        own.send(request, "xp.relay.connected")
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            other.fetch(self.bob)

    def test_a_proof_for_another_relay_proves_nothing(self) -> None:
        connection = self.open()
        payload = {"challenge": connection.challenge}
        with suppress(Refused):
            connection.leave(self.bob.event("xp.relay.connect", Party().address, payload))
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            connection.fetch(self.bob)

    def test_a_request_may_be_sealed(self) -> None:
        connection = self.open()
        key = connection.announcement["payload"]["encryption_key"]
        payload = {"challenge": connection.challenge}
        request = self.bob.sealed("xp.relay.connect", connection.relay, key, payload)
        connection.send(request, "xp.relay.connected")
        self.assertEqual(connection.fetch(self.bob), [])


class ProofOverPost(OverPost, Proof):
    pass


class Revoking(RelayCase):
    def test_either_kind_revokes_with_no_recipient_and_no_key(self) -> None:
        for kind in ("xp.key.revocation", "xp.key.revoke"):
            with self.subTest(kind):
                self.alice = Party()
                self.left(self.alice.event(kind, None, {}))
                with self.refused("KEY_REVOKED"):
                    self.left(self.note())

    def test_a_key_cannot_revoke_another(self) -> None:
        connection = self.open()
        payload = {"key": self.alice.address}
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            connection.leave(self.bob.event("xp.key.revocation", connection.relay, payload))
        self.assertEqual(self.left(self.note()), self.held())
