"""As much of a UPnP internet gateway as it takes to forward a UDP port."""

import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from xml.etree import ElementTree

from .network import Router

SERVICE = "urn:schemas-upnp-org:service:WANIPConnection:1"
KEY = ["NewRemoteHost", "NewExternalPort", "NewProtocol"]
ACTIONS = {
    "AddPortMapping": KEY + ["NewInternalPort", "NewInternalClient", "NewLeaseDuration"],
    "DeletePortMapping": KEY,
}


def _action(name: str, arguments: list[str]) -> str:
    listed = "".join(f"<argument><name>{a}</name><direction>in</direction></argument>" for a in arguments)
    return f"<action><name>{name}</name><argumentList>{listed}</argumentList></action>"


PAGES = {
    "/": f"<root><device><serviceList><service><serviceType>{SERVICE}</serviceType>"
    "<SCPDURL>/actions</SCPDURL><controlURL>/control</controlURL></service></serviceList></device></root>",
    "/actions": f"<scpd><actionList>{''.join(_action(*a) for a in ACTIONS.items())}</actionList></scpd>",
}


class Gateway:
    def __init__(self, router: Router) -> None:
        self.ports: dict[int, str] = {}
        self._router, self._ip = router, f"{router.lan.v4}.1"
        gateway = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                self.reply(PAGES[self.path])

            def do_POST(self) -> None:
                self.reply(gateway._act(self.rfile.read(int(self.headers["Content-Length"]))))

            def reply(self, text: str) -> None:
                self.wfile.write(f"HTTP/1.1 200 OK\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode())

        server = router.within(lambda: HTTPServer(("0.0.0.0", 5000), Handler))
        searches = router.socket(socket.SOCK_DGRAM)
        searches.bind(("0.0.0.0", 1900))
        group = socket.inet_aton("239.255.255.250") + socket.inet_aton(self._ip)
        searches.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        threading.Thread(target=self._answer, args=[searches], daemon=True).start()

    def _answer(self, searches: socket.socket) -> None:
        while True:
            _, asker = searches.recvfrom(2048)
            searches.sendto(f"HTTP/1.1 200 OK\r\nLOCATION: http://{self._ip}:5000/\r\n\r\n".encode(), asker)

    def _act(self, envelope: bytes) -> str:
        call = ElementTree.fromstring(envelope)[0][0]
        name, given = call.tag.rpartition("}")[2], {part.tag: part.text or "" for part in call}
        if given["NewProtocol"] == "UDP":
            port = int(given["NewExternalPort"])
            self.ports.pop(port, None)
            if name == "AddPortMapping":
                self.ports[port] = f"{given['NewInternalClient']}:{given['NewInternalPort']}"
            self._router.forward(self.ports)
        return f"<Envelope><Body><{name}Response/></Body></Envelope>"
