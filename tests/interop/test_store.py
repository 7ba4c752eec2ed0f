"""The event store and the graph store, on a relay's socket."""

from typing import Any

from .case import NOTE, RelayCase
from .client.encoding import Json
from .client.events import Party, now
from .client.websocket import WebSocket

NOTES = {"field": "kind", "op": "eq", "value": NOTE}


class Store(RelayCase):
    def test_a_query_filters_sorts_and_pages(self) -> None:
        middle, new, old = self.left(*(self.note(timestamp=now() - age) for age in (20, 10, 30)))
        self.left(self.alice.event("org.example.order", self.bob.address, {}))
        socket = self.socket(self.bob)
        query = {"filter": NOTES, "sort": [{"field": "timestamp", "direction": "desc"}]}
        page = socket.request(self.bob, "xp.store.query", **query, page_size=2)
        self.assertEqual(page["events"], [new, middle])
        self.assertEqual((page["total_matching"], page["returned"]), (3, 2))
        self.assertIs(page["total_is_exact"], True)
        rest = socket.request(self.bob, "xp.store.query", **query, cursor=page["next_cursor"])
        self.assertEqual((rest["events"], rest["next_cursor"]), ([old], None))

    def test_only_its_parties_see_an_event(self) -> None:
        event = self.note()
        stored_at = self.open().leave(event)["stored_at"]
        for party in (self.alice, self.bob):
            got = self.socket(party).request(party, "xp.store.get", id=f"sha256:{event['id']}")
            self.assertEqual((got["event"], got["stored_at"]), (event, stored_at))
        carol = Party()
        socket = self.socket(carol)
        self.assertEqual(socket.request(carol, "xp.store.query", filter=NOTES)["events"], [])
        with self.refused("ENTITY_NOT_FOUND"):
            socket.request(carol, "xp.store.get", id=event["id"])


class Annotations(RelayCase):
    def annotate(self, party: Party, event: Json, annotations: Json, **more: Any) -> Json:
        payload = {"target_event_id": event["id"], "annotations": annotations, **more}
        return self.socket(party).request(party, "xp.graph.annotate", **payload)

    def seen(self, party: Party, event: Json) -> Json:
        got = self.socket(party).request(party, "xp.store.get", id=event["id"])
        self.assertEqual(got["event"], event)
        annotations: Json = got["annotations"]
        return annotations

    def test_the_other_party_finds_an_event_by_its_annotation(self) -> None:
        event, _ = self.left(self.note(), self.note())
        done = {"workflow": {"status": "done"}}
        result = self.annotate(self.bob, event, done)
        self.assertEqual((result["target_event_id"], result["revision"]), (event["id"], 1))
        is_done = {"field": "annotations.workflow.status", "op": "eq", "value": "done"}
        page = self.socket(self.alice).request(self.alice, "xp.store.query", filter=is_done)
        self.assertEqual((page["events"], page["annotations"]), ([event], {event["id"]: done}))

    def test_a_change_to_a_stale_revision_conflicts(self) -> None:
        (event,) = self.left(self.note())
        self.annotate(self.bob, event, {"thread": {"tags": ["a"]}})
        with self.refused("TRANSACTION_CONFLICT"):
            self.annotate(self.alice, event, {"thread": {"tags": ["b"]}}, if_revision=0)
        self.annotate(self.alice, event, {"thread": {"tags": ["a", "c"]}}, if_revision=1)
        self.assertEqual(self.seen(self.bob, event), {"thread": {"tags": ["a", "c"]}})

    def test_the_recipients_namespace_is_its_alone(self) -> None:
        (event,) = self.left(self.note())
        starred = {"recipient": {"starred": True}}
        self.annotate(self.bob, event, starred)
        with self.refused("AUTHORIZATION_INSUFFICIENT"):
            self.annotate(self.alice, event, {"recipient": {"starred": False}})
        self.assertEqual(self.seen(self.bob, event), starred)
        self.assertEqual(self.seen(self.alice, event), {})


class Subscriptions(RelayCase):
    """Alice subscribes, since as the sender she is pushed nothing but the pages."""

    def subscribe(self, socket: WebSocket, **payload: Any) -> str:
        request = self.alice.event("xp.store.subscribe", socket.relay, {"filter": NOTES, **payload})
        self.assertEqual(socket.send(request, "xp.store.subscribe.result"), {})
        return str(request["correlation_id"])

    def until_live(self, socket: WebSocket, subscription: str) -> tuple[list[Json], str]:
        """Gives the events up to the end of the next live page, and its cursor."""
        events: list[Json] = []
        while True:
            chunk = socket.next_pushed()
            self.assertEqual(chunk["correlation_id"], subscription)
            page = socket.payload_of(chunk, "xp.store.subscribe.chunk")
            events += page["events"]
            if page["live"]:
                return events, page["cursor"]

    def test_the_past_comes_first_and_then_what_is_new(self) -> None:
        past = self.left(*(self.note(str(number)) for number in range(60)))
        socket = self.socket(self.alice)
        subscription = self.subscribe(socket, include_historical=True)
        self.assertEqual(self.until_live(socket, subscription)[0], past)
        _, _, live = self.left(
            self.alice.event("org.example.order", self.bob.address, {}),
            Party().event(NOTE, self.bob.address, {}),
            self.note("live"),
        )
        self.assertEqual(self.until_live(socket, subscription)[0], [live])

    def test_a_cursor_misses_and_repeats_nothing(self) -> None:
        self.left(self.note("before"))
        socket = self.socket(self.alice)
        events, cursor = self.until_live(socket, self.subscribe(socket))
        self.assertEqual(events, [])
        socket.close()
        missed = self.left(self.note("while away"))
        socket = self.socket(self.alice)
        self.assertEqual(self.until_live(socket, self.subscribe(socket, cursor=cursor))[0], missed)

    def test_unsubscribing_ends_the_pages(self) -> None:
        socket = self.socket(self.alice)
        ended = self.subscribe(socket)
        self.until_live(socket, ended)
        kept = self.subscribe(socket)
        self.until_live(socket, kept)
        request = self.alice.event("xp.store.unsubscribe", socket.relay, {}, correlation_id=ended)
        socket.send(request, "xp.store.unsubscribe.result")
        for _ in range(2):
            self.assertEqual(self.left(self.note()), self.until_live(socket, kept)[0])
