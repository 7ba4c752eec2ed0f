"""Mailboxes across NATs, and endpoints that are found by DNS."""

import os
import socket
import struct
import subprocess
import threading
from pathlib import Path

from .daemon import Daemon, wait
from .network import Host, Nat
from .scenario import Lab, scenario

TXT = 16


class Resolver:
    """The only name server that the lab's hosts know. It has TXT records, and notes each question."""

    def __init__(self, host: Host) -> None:
        self.records: dict[str, list[str]] = {}
        self.asked: list[str] = []
        self._socket = host.socket(socket.SOCK_DGRAM)
        self._socket.settimeout(None)
        self._socket.bind((str(host.ip), 53))
        cover("/etc/resolv.conf", f"nameserver {host.ip}\n")
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while True:
            query, client = self._socket.recvfrom(2048)
            labels, at = [], 12
            while length := query[at]:
                labels.append(query[at + 1 : at + 1 + length].decode().lower())
                at += 1 + length
            name, (kind,) = ".".join(labels), struct.unpack_from("!H", query, at + 1)
            self.asked.append(name)
            texts = self.records.get(name, []) if kind == TXT else []
            head = query[:2] + struct.pack("!5H", 0x8180 if texts else 0x8183, 1, len(texts), 0, 0)
            self._socket.sendto(head + query[12 : at + 5] + b"".join(map(answer, texts)), client)


def answer(text: str) -> bytes:
    """A record in two strings, as one that is too long for a single string has to be."""
    data = b"".join(bytes([len(part)]) + part.encode() for part in (text[:100], text[100:]))
    return struct.pack("!HHHIH", 0xC00C, TXT, 1, 300, len(data)) + data


def cover(path: str, text: str) -> None:
    copy = Path(os.environ["TMPDIR"], Path(path).name)
    copy.write_text(text)
    subprocess.run(["mount", "--bind", copy, path], check=True)


def endpoint(lab: Lab, name: str) -> Daemon:
    config = f"""endpoint = {{listen = "0.0.0.0:443", url = "wss://{name}/v1", certificate = "cert", private_key = "key"}}"""
    daemon = Daemon(lab.server(), config=config, start=False)
    request = f"openssl req -x509 -newkey ed25519 -noenc -keyout key -out cert -subj /CN={name}"
    extensions = ["-addext", f"subjectAltName=DNS:{name}", "-addext", "basicConstraints=CA:FALSE"]
    subprocess.run([*request.split(), *extensions], cwd=daemon.home, check=True, capture_output=True)
    daemon.start()
    return daemon


@scenario
def endpoint_is_found_by_dns_and_by_well_known_url(lab: Lab) -> None:
    dns, shop = Resolver(lab.server()), endpoint(lab, "shop.test")
    cover("/etc/hosts", f"{shop.host.ip} shop.test\n")
    record = shop.get("/xp/mailboxes")["holding"]["txt_record"]
    dead = record.replace("shop.test", "shop.test:444")
    dns.records["_xp.acme.test"] = [f"{record} priority=2", f"{dead} priority=1", "v=spf1 -all"]
    alice = Daemon(lab.laptop(), config=f"""lookup.ca_file = "{shop.home / 'cert'}" """)

    found = alice.post("/xp/lookup", domain="acme.test")
    assert (found["source"], found["namespace"]) == ("dns", "acme"), found
    assert found["endpoints"] == ["wss://shop.test:444/v1", "wss://shop.test/v1"]
    sent = alice.post("/xp/send", to="xp://acme.test", kind="lab.note", payload="xp://named.test")
    wait("the receipt", lambda: alice.get(f"/xp/outbox/{sent['id']}")["state"] == "delivered")
    assert shop.inbox() == ["xp://named.test"]
    assert alice.post("/xp/lookup", domain="shop.test")["source"] == "well_known"
    assert "has no endpoint" in alice.cli("lookup", "nowhere.test")
    assert dns.asked.count("_xp.acme.test") == 1 and not any("named" in name for name in dns.asked)


@scenario
def mailbox_carries_mail_and_a_file_between_two_nats(lab: Lab) -> None:
    hub = Daemon(lab.server(), flags=["--relay", "--mailbox"])
    alice, bob = lab.friends(Nat.SYMMETRIC, hub)
    hub.trust(bob)
    assert "now holds" in bob.cli("mailboxes", "add", hub.id)
    wait("the news", lambda: alice.get(f"/agents/discovered/{bob.id}")["agent"]["mailboxes"])
    bob.kill()
    original, copy = alice.home / "original", bob.home / "copy"
    original.write_bytes(os.urandom(3_000_000))
    with lab.timed("mailboxed after"):
        state, event = alice.cli("send", bob.id, "--file", str(original), "--wait", "60").split()
    assert state == "mailboxed"
    alice.kill()
    bob.start()
    wait("the event", lambda: event[:12] in bob.cli("files"))
    assert "saved" in bob.cli("files", "save", event, str(copy))
    assert copy.read_bytes() == original.read_bytes()


@scenario
def full_disk_is_an_error_and_loses_nothing(lab: Lab) -> None:
    hub = Daemon(lab.server(), flags=["--relay", "--mailbox"], start=False)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=20m", "small", hub.home], check=True)
    hub.start()
    alice, bob = lab.friends(Nat.CONE, hub)
    hub.trust(bob)
    bob.cli("mailboxes", "add", hub.id)
    wait("the news", lambda: alice.get(f"/agents/discovered/{bob.id}")["agent"]["mailboxes"])
    bob.kill()
    (alice.home / "large").write_bytes(bytes(30_000_000))
    alice.cli("send", bob.id, "--file", str(alice.home / "large"), "--wait", "0")
    wait("the refusal", lambda: "no room for the file" in alice.cli("files"))
    assert alice.send(bob, "before")["state"] == "mailboxed"

    subprocess.run(["dd", "if=/dev/zero", f"of={hub.home}/filler", "bs=4096"], capture_output=True)
    late = alice.send(bob, "after", patience=0)
    wait("the refusal", lambda: "disk is full" in alice.get(f"/xp/outbox/{late['id']}").get("reason", ""))
    alice.kill()
    (hub.home / "filler").unlink()
    bob.start()
    wait("what was acknowledged", lambda: bob.inbox()[-1:] == ["before"])
    alice.start()
    wait("the rest", lambda: bob.inbox()[-2:] == ["before", "after"])
