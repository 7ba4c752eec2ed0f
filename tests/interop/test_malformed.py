"""Messages that are not events, or not valid ones."""

import json

import rfc8785

from .case import OverPost, RelayCase
from .client.encoding import Json, encode
from .client.events import UNHASHED, now
from .client.frames import Closed


def without(event: Json, *names: str) -> Json:
    return {name: value for name, value in event.items() if name not in names}


class Malformed(RelayCase):
    def assert_all_refused(self, code: str, texts: dict[str, str]) -> None:
        """Each text is refused, and the connection then takes a good event."""
        connection = self.open()
        for name, text in texts.items():
            with self.subTest(name), self.refused(code):
                connection.send_text(text)
        connection.leave(event := self.note())
        self.assertEqual(self.held(), [event])

    def test_text_that_is_no_object(self) -> None:
        event = json.dumps(self.note())
        texts = ["", "hello", "null", "7", "[]", event[:-1], event + event, "[" * 10_000]
        self.assert_all_refused(
            "FIELD_INVALID_TYPE", {str(n): text for n, text in enumerate(texts)}
        )

    def test_a_missing_field(self) -> None:
        names = ("sender", "kind", "correlation_id", "timestamp", "expires", "payload")
        texts = {name: json.dumps(self.alice.sign(without(self.note(), name))) for name in names}
        self.assert_all_refused("FIELD_REQUIRED", texts)

    def test_a_missing_id(self) -> None:
        self.assert_all_refused("FIELD_REQUIRED", {"id": json.dumps(without(self.note(), "id"))})

    def test_a_missing_signature(self) -> None:
        text = json.dumps(without(self.note(), "signature"))
        self.assert_all_refused("SIGNATURE_INVALID", {"signature": text})

    def test_post_quantum_fields_from_a_classical_sender(self) -> None:
        sizes = {"sender_key": 1984, "pq_signature": 3309}
        texts = {
            name: json.dumps({**self.note(), name: encode(bytes(size))})
            for name, size in sizes.items()
        }
        self.assert_all_refused("SIGNATURE_INVALID", texts)

    def test_a_field_of_the_wrong_type(self) -> None:
        wrong = {"timestamp": "now", "expires": now() + 60.5, "kind": 7, "recipient": ["bob"]}
        texts = {
            name: json.dumps(self.alice.sign({**self.note(), name: value}))
            for name, value in wrong.items()
        }
        good = json.dumps(self.note("hello"))
        texts["a repeated key"] = good.replace(
            '"text": "hello"', '"text": "hello", "text": "hello"'
        )
        texts["half a surrogate pair"] = good.replace("hello", "\\ud800")
        self.assert_all_refused("FIELD_INVALID_TYPE", texts)

    def test_text_over_255_bytes(self) -> None:
        names = ("kind", "correlation_id")
        texts = {
            name: json.dumps(self.alice.sign({**self.note(), name: "a." + "b" * 254}))
            for name in names
        }
        self.assert_all_refused("FIELD_INVALID_TYPE", texts)

    def test_a_number_out_of_range(self) -> None:
        events = {
            "dated ahead": self.note(timestamp=now() + 660),
            "an inexact integer": {**self.note(), "payload": {"number": 2**53 + 1}},
        }
        texts = {name: json.dumps(event) for name, event in events.items()}
        self.assert_all_refused("FIELD_OUT_OF_RANGE", texts)

    def test_an_event_over_the_announced_size(self) -> None:
        connection = self.open()
        limit = connection.announcement["payload"]["max_payload_size"]
        room = limit - len(rfc8785.dumps(without(self.note(""), *UNHASHED)))
        with self.refused("FIELD_OUT_OF_RANGE"):
            connection.send_text(rfc8785.dumps(self.note("x" * (room + 1))).decode())
        connection.send_text(rfc8785.dumps(self.note("x" * room)).decode())

    def test_a_request_with_a_bad_payload(self) -> None:
        connection = self.open(self.bob)
        requests: list[tuple[str, Json, str]] = [
            ("xp.relay.connect", {}, "FIELD_REQUIRED"),
            ("xp.relay.ack", {}, "FIELD_REQUIRED"),
            ("xp.relay.ack", {"event_ids": ["00" * 32] * 1001}, "FIELD_OUT_OF_RANGE"),
            ("xp.relay.fetch", {"since": "yesterday"}, "FIELD_INVALID_TYPE"),
            ("xp.relay.fetch", {"limit": 1001}, "FIELD_OUT_OF_RANGE"),
        ]
        for kind, payload, code in requests:
            with self.subTest(kind=kind, fields=list(payload)), self.refused(code):
                connection.request(self.bob, kind, **payload)


class MalformedOverPost(OverPost, Malformed):
    pass


class Disconnection(RelayCase):
    def test_a_connection_ends_after_32_malformed_messages(self) -> None:
        socket = self.socket()
        for _ in range(31):
            self.assertEqual(socket.exchange("{}")["kind"], "xp.error")
        socket.leave(self.note())
        self.assertEqual(socket.exchange("{}")["kind"], "xp.error")
        with self.assertRaises(Closed):
            socket.leave(self.note())
        self.assertEqual(len(self.held()), 1)

    def test_a_connection_ends_at_an_oversized_message(self) -> None:
        socket = self.socket()
        limit = max(socket.announcement["payload"]["max_payload_size"] + 256 * 1024, 4_800_000)
        event = self.note()
        socket.send_text(json.dumps(event).ljust(limit))
        with self.assertRaises(Closed):
            socket.exchange(json.dumps(self.note()).ljust(limit + 1))
        self.assertEqual(self.held(), [event])
