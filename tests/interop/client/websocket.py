"""A relay connection over a WebSocket."""

import json
import ssl
from collections import deque

from .connection import Connection
from .encoding import Json
from .events import ProtocolError, verify
from .frames import TextStream

UNASKED = {"xp.relay.waiting", "xp.store.subscribe.chunk"}


class WebSocket(Connection):
    """Keeps what the relay pushes apart from its responses.

    Mail from the relay's own agent has the relay's address too, and is told by its `reply_key`.
    """

    def __init__(self, url: str, tls: ssl.SSLContext) -> None:
        self.stream = TextStream(url, tls)
        self.pushed: deque[Json] = deque()
        super().__init__(self._read())

    def _read(self) -> Json:
        return verify(json.loads(self.stream.receive()))

    def _is_pushed(self, event: Json) -> bool:
        return event["sender"] != self.relay or event["kind"] in UNASKED or "reply_key" in event

    def next_response(self) -> Json:
        while self._is_pushed(event := self._read()):
            self.pushed.append(event)
        return event

    def next_pushed(self) -> Json:
        event = self.pushed.popleft() if self.pushed else self._read()
        if not self._is_pushed(event):
            raise ProtocolError(f"a response to nothing: {event}")
        return event

    def exchange(self, text: str) -> Json:
        self.stream.send(text)
        return self.next_response()

    def close(self) -> None:
        self.stream.close()
