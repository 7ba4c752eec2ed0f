"""Text messages on a WebSocket over TLS."""

import socket
import ssl
from collections import deque

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.uri import parse_uri

from .connection import TIMEOUT
from .events import ProtocolError


class Closed(Exception):
    """The relay has ended the connection."""


class TextStream:
    """Drives the protocol from the caller's thread.

    `websockets.sync` reads in one thread while it writes in another, which is not safe on one TLS
    socket and can stall a handshake.
    """

    def __init__(self, url: str, tls: ssl.SSLContext) -> None:
        uri = parse_uri(url)
        plain = socket.create_connection((uri.host, uri.port), TIMEOUT)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = tls.wrap_socket(plain, server_hostname=uri.host)
        self._protocol = ClientProtocol(uri, max_size=None)
        self._frames: deque[Frame] = deque()
        self._protocol.send_request(self._protocol.connect())
        while self._protocol.state is State.CONNECTING:
            self._flush()
            self._fill()

    def _flush(self) -> None:
        try:
            self._socket.sendall(b"".join(self._protocol.data_to_send()))
        except (ConnectionError, ssl.SSLEOFError) as error:
            raise Closed from error

    def _fill(self) -> None:
        try:
            data = self._socket.recv(65_536)
        except ConnectionError as error:
            raise Closed from error
        if not data:
            raise Closed
        self._protocol.receive_data(data)
        if fault := self._protocol.handshake_exc or self._protocol.parser_exc:
            raise fault
        self._frames += (
            item for item in self._protocol.events_received() if isinstance(item, Frame)
        )

    def send(self, text: str) -> None:
        if self._protocol.state is not State.OPEN:
            raise Closed
        self._protocol.send_text(text.encode())
        self._flush()

    def receive(self) -> str:
        message = b""
        while True:
            while not self._frames:
                self._flush()
                self._fill()
            frame = self._frames.popleft()
            if frame.opcode is Opcode.CLOSE:
                raise Closed
            if frame.opcode is Opcode.BINARY:
                raise ProtocolError("the relay sent a binary message")
            if frame.opcode in (Opcode.TEXT, Opcode.CONT):
                message += frame.data
                if frame.fin:
                    return message.decode()

    def close(self) -> None:
        self._socket.close()
