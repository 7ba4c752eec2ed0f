"""A relay connection over HTTPS POST."""

import http.client
import json
import ssl
from contextlib import closing
from dataclasses import dataclass
from urllib.parse import urlsplit

from .connection import TIMEOUT, Connection
from .encoding import Json
from .events import ProtocolError, verify

REFUSALS = {400, 403, 404, 429, 503}


@dataclass(frozen=True)
class Reply:
    status: int
    token: str | None
    body: Json


def call(url: str, tls: ssl.SSLContext, text: str | None = None, token: str | None = None) -> Reply:
    """POSTs the text, or else GETs, on a new TCP connection. `token` is the `XP-Session`."""
    parts = urlsplit(url)
    headers = {"XP-Session": token} if token else {}
    with closing(http.client.HTTPSConnection(parts.netloc, context=tls, timeout=TIMEOUT)) as link:
        if text is None:
            link.request("GET", parts.path, headers=headers)
        else:
            headers["Content-Type"] = "application/json"
            link.request("POST", parts.path, text.encode(), headers)
        response = link.getresponse()
        return Reply(response.status, response.getheader("XP-Session"), json.load(response))


class Https(Connection):
    """POSTs that count as one connection, because they repeat one `XP-Session`."""

    def __init__(self, url: str, tls: ssl.SSLContext) -> None:
        self._url = url
        self._tls = tls
        reply = call(url, tls)
        if reply.status != 200 or not reply.token:
            raise ProtocolError(f"no XP-Session was given: {reply}")
        self._token = reply.token
        super().__init__(verify(reply.body))

    def exchange(self, text: str) -> Json:
        reply = call(self._url, self._tls, text, self._token)
        if reply.status not in (REFUSALS if reply.body.get("kind") == "xp.error" else {200}):
            raise ProtocolError(f"the status does not fit the body: {reply}")
        return verify(reply.body)

    def close(self) -> None:
        """Does nothing: no socket is open between POSTs."""
