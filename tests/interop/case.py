"""What the tests share: a relay, two parties and ways to connect."""

import unittest
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, TypeVar

from .client.connection import Connection, Refused
from .client.encoding import Json
from .client.events import Party
from .client.https import Https
from .client.websocket import WebSocket
from .daemon import Daemon, Relay

D = TypeVar("D", bound=Daemon)

NOTE = "org.example.note"


class RelayCase(unittest.TestCase):
    """The tests of a class share one relay, and each has new keys."""

    relay: Relay
    mailbox: ClassVar[Json] = {}

    @classmethod
    def setUpClass(cls) -> None:
        cls.relay = Relay(**cls.mailbox)
        cls.addClassCleanup(cls.relay.close)
        cls.relay.start()

    def setUp(self) -> None:
        self.alice = Party()
        self.bob = Party()

    def started(self, daemon: D) -> D:
        """Runs another daemon until the end of the test."""
        self.addCleanup(daemon.close)
        daemon.start()
        return daemon

    def socket(self, party: Party | None = None) -> WebSocket:
        """Opens a WebSocket, and proves the party on it if there is one."""
        socket = WebSocket(self.relay.socket_url, self.relay.tls)
        self.addCleanup(socket.close)
        if party:
            socket.connect(party)
        return socket

    def post(self, party: Party | None = None) -> Https:
        """The same over HTTPS POST."""
        https = Https(self.relay.post_url, self.relay.tls)
        if party:
            https.connect(party)
        return https

    def open(self, party: Party | None = None) -> Connection:
        """The same by the class's own way, which a subclass changes to run its tests again."""
        return self.socket(party)

    def note(self, text: str = "hello", **fields: Any) -> Json:
        """Makes an event from Alice to Bob."""
        return self.alice.event(NOTE, self.bob.address, {"text": text}, **fields)

    def left(self, *events: Json) -> list[Json]:
        """Leaves events at the relay, in order, and returns them."""
        connection = self.open()
        for event in events:
            self.assertEqual(connection.leave(event)["event_id"], event["id"])
        return list(events)

    def held(self, **filters: Any) -> list[Json]:
        """Fetches Bob's events."""
        return self.open(self.bob).fetch(self.bob, **filters)

    @contextmanager
    def refused(self, code: str, **details: Any) -> Iterator[Json]:
        """Expects a refusal with at least these details. What it yields gets all of them."""
        given: Json = {}
        with self.assertRaises(Refused) as caught:
            yield given
        self.assertEqual(caught.exception.code, code, caught.exception)
        given.update(caught.exception.details)
        self.assertEqual({name: given.get(name) for name in details}, details)


class OverPost(RelayCase):
    """Put first among a class's bases, runs the other base's tests over HTTPS POST."""

    def open(self, party: Party | None = None) -> Connection:
        return self.post(party)
