"""What a client says to a relay, whichever way it is carried."""

import json
from abc import ABC, abstractmethod
from typing import Any

from .encoding import Json
from .events import Party, ProtocolError

TIMEOUT = 10.0


class Refused(Exception):
    """The relay answered with an `xp.error`."""

    def __init__(self, payload: Json) -> None:
        super().__init__(payload)
        self.code: str = payload["code"]
        self.message: str = payload["message"]
        self.details: Json = payload["details"]


class Connection(ABC):
    """A connection to a relay, which checks every response against its request."""

    def __init__(self, announcement: Json) -> None:
        self.announcement = announcement
        self.relay: str = announcement["payload"]["public_key"]
        self.challenge: str = announcement["payload"]["challenge"]
        if (announcement["kind"], announcement["sender"]) != ("xp.relay.announce", self.relay):
            raise ProtocolError(f"not the relay's announcement: {announcement}")

    @abstractmethod
    def exchange(self, text: str) -> Json:
        """Sends one message, and gives the verified event that answers it."""

    @abstractmethod
    def close(self) -> None:
        """Ends the connection."""

    def payload_of(self, response: Json, kind: str) -> Json:
        """Gives the payload of a response of that kind, or raises the refusal."""
        if response["sender"] != self.relay or "encryption" in response:
            raise ProtocolError(f"not a response of the relay's: {response}")
        payload: Json = response["payload"]
        if response["kind"] == "xp.error":
            raise Refused(payload)
        if response["kind"] != kind:
            raise ProtocolError(f"expected {kind}: {response}")
        return payload

    def send_text(self, text: str) -> Json:
        """Sends text as it is, in place of an event to leave."""
        return self.payload_of(self.exchange(text), "xp.relay.ack")

    def send(self, message: Json, kind: str) -> Json:
        """Sends an event, bare or with its proof of work, and expects a response of that kind."""
        event = message.get("event", message)
        response = self.exchange(json.dumps(message))
        payload = self.payload_of(response, kind)
        answers = (response["correlation_id"], response.get("recipient"))
        if answers != (event["correlation_id"], event["sender"]):
            raise ProtocolError(f"{response} does not answer {event}")
        return payload

    def leave(self, message: Json) -> Json:
        return self.send(message, "xp.relay.ack")

    def request(self, party: Party, kind: str, /, **payload: Any) -> Json:
        return self.send(party.event(kind, self.relay, payload), f"{kind}.result")

    def connect(self, party: Party, **payload: Any) -> Json:
        """Proves a key, by default with this connection's current challenge."""
        event = party.event(
            "xp.relay.connect", self.relay, {"challenge": self.challenge, **payload}
        )
        connected = self.send(event, "xp.relay.connected")
        self.challenge = connected["challenge"]
        return connected

    def fetch(self, party: Party, **filters: Any) -> list[Json]:
        """Gives the events of every page."""
        events: list[Json] = []
        while True:
            page = self.request(party, "xp.relay.fetch", **filters)
            events += page["events"]
            if page["next_cursor"] is None:
                return events
            if page["next_cursor"] == filters.get("cursor"):
                raise ProtocolError(f"the cursor does not advance: {page}")
            filters["cursor"] = page["next_cursor"]

    def acknowledge(self, party: Party, *events: Json) -> Json:
        return self.request(party, "xp.relay.ack", event_ids=[event["id"] for event in events])
