"""What a stranger, a faulty peer or another device on the LAN must not be able to do to a node."""

import os
import select
import socket
import struct
import threading
import time

from . import upnp
from .daemon import Daemon, wait
from .network import PORT, Host, Segment, dropping
from .scenario import Lab, scenario


def _announcement(port: int) -> bytes:
    def record(kind: int, data: bytes) -> bytes:
        return b"\x01x\x05_kith\x04_udp\x05local\0" + struct.pack(">HHIH", kind, 1, 900, len(data)) + data

    text = b"machine=" + os.urandom(32).hex().encode()
    srv, txt = record(33, struct.pack(">3H", 0, 0, port) + b"\0"), record(16, bytes([len(text)]) + text)
    return struct.pack(">6H", 0, 0x8400, 0, 2, 0, 0) + srv + txt


@scenario
def mdns_is_heard_only_from_the_group(lab: Lab) -> None:
    lan = Segment(Host(), "192.168.78")
    daemon, device = Daemon(Host().plug_into(lan), lan=True), Host().plug_into(lan)
    sender, by_unicast, by_group = (device.socket(socket.SOCK_DGRAM) for _ in range(3))
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(device.ip))
    by_unicast.bind((device.ip, 4001))
    by_group.bind((device.ip, 4002))

    def dialled() -> list[socket.socket]:
        sender.sendto(_announcement(4001), (daemon.host.ip, 5353))
        sender.sendto(_announcement(4002), ("224.0.0.251", 5353))
        return select.select([by_unicast, by_group], [], [], 0.5)[0]

    assert wait("a dial", dialled) == [by_group]


@scenario
def a_bad_upnp_description_is_passed_over(lab: Lab) -> None:
    router = lab.router()
    upnp.PAGES["/"] = "<a>" * 9000 + "</a>" * 9000
    upnp.Gateway(router)
    daemon = Daemon(router.host(), lan=True)
    wait("the search to end", lambda: daemon.post("/netcheck")["port_mapping"] == "unavailable")


@scenario
def silent_connections_keep_nobody_out(lab: Lab) -> None:
    hub, pest, is_full, is_over = lab.hub(), lab.server(), threading.Event(), threading.Event()

    def hold() -> None:
        held: list[socket.socket] = []
        while not is_over.is_set():
            for _ in range(600 - len(held)):
                held.append(pest.socket())
                held[-1].connect((hub.host.ip, PORT))
            is_full.set()
            time.sleep(0.5)
            for ended in select.select(held, [], [], 0)[0]:
                held.remove(ended)
                ended.close()

    holder = threading.Thread(target=hold, daemon=True)
    holder.start()
    assert is_full.wait(60), "the silent connections were not made"
    no_udp = lab.router()
    no_udp.block_udp()
    with lab.timed("linked after", target=5):
        for host in (lab.laptop(), no_udp.host()):
            Daemon(host, hub).await_path(hub, "direct")
    is_over.set()
    holder.join(10)


@scenario
def one_witness_cannot_change_what_is_announced(lab: Lab) -> None:
    hub, faulty, bystander, router = lab.hub(), lab.server(), lab.server(), lab.router()
    host = router.host()
    router.forward({PORT: f"{host.ip}:{PORT}"})
    faulty.rules(
        "misreport",
        f"chain i {{ type nat hook input priority 100; ip saddr {router.ip} snat ip to {bystander.ip}; }}\n"
        f"chain o {{ type nat hook output priority -100; ip daddr {bystander.ip} dnat ip to {router.ip}; }}",
    )
    witness, real = Daemon(faulty, start=False), [f"{router.ip}:{PORT}"]
    daemon = Daemon(host, hub, witness)
    wait("its address", lambda: daemon.status()["external_addrs"] == real)
    witness.start()
    wait("the witness", lambda: daemon.peer(witness))
    for _ in range(12):
        position = daemon.post("/netcheck")
        assert (position["external_addrs"], position["nat_type"]) == (real, "cone"), position


@scenario
def neighbours_leave_the_relay_when_their_lan_mends(lab: Lab) -> None:
    hub, router = lab.hub(), lab.router()
    alice, bob = (Daemon(router.host(), hub, lan=True) for _ in range(2))
    alice.befriend(bob)
    alice.await_path(bob, "direct")
    alice.host.rules("apart", dropping("input", f"ip saddr {bob.host.ip}"))
    alice.send(bob, "hello", patience=0)
    alice.await_path(bob, "relayed")
    alice.host.rules("apart")
    alice.await_path(bob, "direct")


@scenario
def a_stranger_on_a_lan_learns_no_address_of_another_network(lab: Lab) -> None:
    cafe, vpn = Segment(Host(), "192.168.77"), Segment(Host(), "10.8.0")
    host = Host().plug_into(vpn)
    host.sh("ip link set up0 down; ip link set up0 name vpn0; ip link set vpn0 up")
    tunnel_ip = host.ip
    laptop = Daemon(host.plug_into(cafe))
    colleague = Daemon(Host().plug_into(vpn), f"{tunnel_ip}:{PORT}")
    neighbour, stranger = (Daemon(Host().plug_into(cafe), laptop) for _ in range(2))
    for peer in (colleague, neighbour, stranger):
        laptop.await_path(peer, "direct")

    def told(of: Daemon) -> list[str]:
        return stranger.post(f"/agents/find/{of.id}").get("addresses") or []

    assert wait("the laptop", lambda: told(laptop)) == [laptop.address]
    assert wait("the neighbour", lambda: told(neighbour)) == [neighbour.address]
    assert told(colleague) == []
    laptop.trust(stranger)
    assert wait("what a contact is told", lambda: told(colleague)) == [colleague.address]
