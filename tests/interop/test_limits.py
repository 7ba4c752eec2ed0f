"""Whose events a relay takes, how many and how fast."""

import json
import time
from collections.abc import Callable
from typing import Any

from .case import NOTE, RelayCase
from .client.encoding import Json
from .client.events import Party
from .client.https import call
from .client.work import with_work
from .daemon import Relay, wait_for

QUOTA = 300_000
BULK = {"text": "x" * 40_000}


class Limits(RelayCase):
    @classmethod
    def setUpClass(cls) -> None:
        """Starts no relay, since each test has its own."""

    def configure(self, **mailbox: Any) -> Json:
        """Starts the test's relay, and gives what it announces."""
        self.relay = self.started(Relay(**mailbox))
        announced: Json = self.open().announcement["payload"]
        return announced

    def fill(self, quota: str, make: Callable[[], Json]) -> list[Json]:
        """Leaves events until the quota refuses one, and gives those that were taken."""
        socket = self.socket()
        taken: list[Json] = []
        with self.refused("QUOTA_EXCEEDED", quota=quota):
            while len(taken) * len(BULK["text"]) <= QUOTA:
                socket.leave(event := make())
                taken.append(event)
        with self.refused("QUOTA_EXCEEDED", quota=quota, event_id=event["id"]):
            self.post().leave(event)
        self.assertTrue(taken)
        self.left(taken[0])
        return taken

    def test_a_sender_has_a_quota(self) -> None:
        self.configure(sender_bytes=QUOTA)
        self.fill("sender_bytes", lambda: self.alice.event(NOTE, Party().address, BULK))
        self.left(self.bob.event(NOTE, self.alice.address, BULK))

    def test_a_recipient_has_a_quota(self) -> None:
        self.configure(recipient_bytes=QUOTA)
        taken = self.fill("recipient_bytes", lambda: Party().event(NOTE, self.bob.address, BULK))
        self.assertEqual(self.held(), taken)
        self.left(self.bob.event(NOTE, self.alice.address, BULK))

    def test_the_relay_has_a_quota(self) -> None:
        self.configure(total_bytes=QUOTA)
        self.fill("total_bytes", lambda: Party().event(NOTE, Party().address, BULK))

    def assert_rate_is_one_a_second(self) -> None:
        connection = self.open()
        started = time.monotonic()
        taken = 0
        with self.refused("RATE_LIMIT_EXCEEDED") as details:
            for taken in range(100):
                connection.leave(event := self.note())
        self.assertGreater(taken, 0)
        self.assertLessEqual(taken, 11 + time.monotonic() - started)
        self.assertIn(details["retry_after_ms"], range(1, 1002))
        due = time.monotonic() + details["retry_after_ms"] / 1000
        wait_for("the time that the relay named", lambda: time.monotonic() > due)
        connection.leave(event)

    def test_a_new_key_has_a_rate(self) -> None:
        announced = self.configure(new_key_events_per_second=1)
        self.assertEqual(announced["rate_limits"]["new_key_events_per_second"], 1)
        self.assert_rate_is_one_a_second()
        posts = (json.dumps(self.note()) for _ in range(20))
        self.assertIn(
            429, (call(self.relay.post_url, self.relay.tls, text).status for text in posts)
        )

    def test_a_contact_has_a_rate(self) -> None:
        announced = self.configure(events_per_second=1)
        self.assertEqual(announced["rate_limits"]["events_per_second"], 1)
        self.relay.run("contacts", "add", self.alice.address)
        self.assert_rate_is_one_a_second()

    def test_mail_is_held_only_to_or_from_listed_recipients(self) -> None:
        self.configure(recipients=[self.bob.address])
        self.left(self.note(), self.bob.event(NOTE, self.alice.address, {}))
        for connection in (self.socket(), self.post()):
            with self.refused("KEY_UNKNOWN"):
                connection.leave(self.alice.event(NOTE, Party().address, {}))
        self.assertIs(self.open().connect(self.bob)["holds_your_mail"], True)
        self.assertIs(self.open().connect(self.alice)["holds_your_mail"], False)

    def test_a_contact_has_its_mail_held(self) -> None:
        self.configure(recipients="contacts")
        with self.refused("KEY_UNKNOWN"):
            self.left(self.note())
        self.relay.run("contacts", "add", self.bob.address)
        self.assertEqual(self.left(self.note()), self.held())

    def test_only_listed_senders_are_allowed(self) -> None:
        carol = Party()
        announced = self.configure(recipients=[self.bob.address], senders=[self.alice.address])
        self.assertIs(announced["restricted"], True)
        for connection in (self.socket(), self.post()):
            with self.refused("AUTHORIZATION_INSUFFICIENT", restricted=True):
                connection.leave(carol.event(NOTE, self.bob.address, {}))
        self.assertEqual(self.left(self.note()), self.held())

    def test_a_blocked_sender_is_refused(self) -> None:
        self.configure()
        self.left(self.note())
        self.relay.run("contacts", "block", self.alice.address)
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            self.left(self.note())

    def test_an_unknown_key_must_work(self) -> None:
        announced = self.configure(proof_of_work_bits=10)
        self.assertEqual(announced["proof_of_work_bits"], 10)
        events = [self.note(), Party().event(NOTE, self.bob.address, {})]
        for connection, event in zip((self.socket(), self.post()), events):
            for too_little in (event, with_work(event, 9)):
                with self.refused("AUTHORIZATION_INSUFFICIENT", proof_of_work_bits=10):
                    connection.leave(too_little)
            connection.leave(with_work(event, 10))
        self.assertEqual(self.held(), events)

    def test_a_contact_need_not_work(self) -> None:
        self.configure(proof_of_work_bits=24)
        self.relay.run("contacts", "add", self.alice.address)
        self.assertEqual(self.left(self.note()), self.held())

    def test_the_retention_is_announced(self) -> None:
        self.assertEqual(self.configure(retention_days=3)["retention_seconds"], 3 * 86_400)
