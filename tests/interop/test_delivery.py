"""Pushing, acknowledging, fetching and keeping events."""

import json

from .case import NOTE, OverPost, RelayCase
from .client.encoding import Json
from .client.events import Party, now
from .client.websocket import WebSocket
from .daemon import wait_for


class Push(RelayCase):
    """That an event is not pushed is shown by a later one coming first."""

    def test_pending_events_come_oldest_first_and_then_new_ones(self) -> None:
        waiting = self.left(*(self.note(str(number)) for number in range(3)))
        socket = self.socket(self.bob)
        self.left(self.alice.event(NOTE, Party().address, {}))
        expected = waiting + self.left(self.note("live"))
        self.assertEqual([socket.next_pushed() for _ in expected], expected)

    def test_only_what_was_not_acknowledged_comes_again(self) -> None:
        first, second = self.left(self.note("first"), self.note("second"))
        socket = self.socket(self.bob)
        self.assertEqual([socket.next_pushed(), socket.next_pushed()], [first, second])
        self.assertEqual(socket.acknowledge(self.bob, first), {})
        socket.close()

        self.left(first)
        self.assertEqual(self.socket(self.bob).next_pushed(), second)
        self.assertEqual(self.held(pending=True), [second])
        self.assertEqual(self.held(), [first, second])

    def test_an_expired_event_is_fetched_but_not_pushed(self) -> None:
        brief, lasting = self.left(self.note(expires=now() + 2), self.note())
        wait_for("the event to expire", lambda: now() > brief["expires"])
        self.assertEqual(self.socket(self.bob).next_pushed(), lasting)
        self.assertEqual(self.held(pending=True), [lasting])
        self.assertEqual(self.held(), [brief, lasting])

    def notified(self) -> WebSocket:
        """Connects Bob with `notify`, and leaves him three events, of which he is told once."""
        socket = self.socket()
        socket.connect(self.bob, delivery="notify")
        self.left(self.note("first"))
        self.assertEqual(socket.next_pushed()["kind"], "xp.relay.waiting")
        self.left(self.note("second"), self.note("third"))
        self.assert_nothing_was_pushed(socket)
        return socket

    def assert_nothing_was_pushed(self, socket: WebSocket) -> None:
        """A synced write and its answer give a push that is due the time to arrive."""
        socket.leave(self.alice.event(NOTE, Party().address, {}))
        self.assertEqual([event["kind"] for event in socket.pushed], [])

    def test_notify_says_once_between_fetches_that_events_wait(self) -> None:
        socket = self.notified()
        self.assertEqual(len(socket.fetch(self.bob)), 3)
        socket.pushed.clear()
        self.left(self.note("fourth"))
        self.assertEqual(socket.next_pushed()["kind"], "xp.relay.waiting")

    def test_notify_is_silent_when_nothing_is_pending(self) -> None:
        socket = self.notified()
        socket.acknowledge(self.bob, *self.held())
        self.assertEqual(socket.fetch(self.bob, pending=True), [])
        self.assert_nothing_was_pushed(socket)

    def test_messages_sent_without_waiting_are_answered_in_order(self) -> None:
        events = [self.note(expires=now() + (60 if number % 5 else -1)) for number in range(40)]
        socket = self.socket()
        for event in events:
            socket.stream.send(json.dumps(event))
        for number, event in enumerate(events):
            response = socket.next_response()
            self.assertEqual(response["kind"], "xp.relay.ack" if number % 5 else "xp.error")
            self.assertEqual(response["correlation_id"], event["correlation_id"])
            self.assertEqual(response["recipient"], self.alice.address)
        self.assertEqual(self.held(), [event for number, event in enumerate(events) if number % 5])


class Fetch(RelayCase):
    def test_kind_and_sender_narrow_a_fetch(self) -> None:
        carol = Party()
        note, order, carols = self.left(
            self.note(),
            self.alice.event("org.example.order", self.bob.address, {}),
            carol.event(NOTE, self.bob.address, {}),
        )
        self.assertEqual(self.held(kind=NOTE), [note, carols])
        self.assertEqual(self.held(sender=self.alice.address), [note, order])
        self.assertEqual(self.held(kind=NOTE, sender=carol.address), [carols])

    def test_pages_follow_the_cursor_to_an_empty_one(self) -> None:
        events = self.left(*(self.note(str(number)) for number in range(5)))
        connection = self.open(self.bob)
        position: Json = {}
        for expected in (events[:2], events[2:4], events[4:], []):
            page = connection.request(self.bob, "xp.relay.fetch", limit=2, **position)
            self.assertEqual(page["events"], expected)
            self.assertEqual(page["next_cursor"] is None, not expected)
            position = {"cursor": page["next_cursor"]}

    def test_a_long_event_is_only_named(self) -> None:
        long, short = self.left(self.note("x" * 65_000), self.note())
        page = self.open(self.bob).request(self.bob, "xp.relay.fetch", max_event_bytes=2000)
        self.assertEqual((page["events"], page["omitted"]), ([short], [long["id"]]))
        self.assertEqual(self.held(), [long, short])


class FetchOverPost(OverPost, Fetch):
    pass


class Crash(RelayCase):
    def test_what_the_relay_acknowledged_survives_sigkill(self) -> None:
        revoked = Party()
        read, unread = self.note("read"), self.note("unread")
        socket = self.socket(self.bob)
        socket.leave(read)
        socket.acknowledge(self.bob, read)
        socket.leave(revoked.event("xp.key.revocation", None, {}))
        ack = socket.leave(unread)
        self.relay.kill()
        self.relay.start()

        again = self.socket(self.bob)
        self.assertEqual(again.relay, socket.relay)
        self.assertEqual(again.next_pushed(), unread)
        self.assertEqual(again.leave(unread), ack)
        self.assertEqual(self.held(), [read, unread])
        with self.refused("KEY_REVOKED"):
            again.leave(revoked.event(NOTE, self.bob.address, {}))
