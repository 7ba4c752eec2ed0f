"""Hosts, routers and an internet, each a Linux network namespace."""

from __future__ import annotations

import ctypes
import itertools
import json
import socket
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from enum import Enum
from typing import TypeVar

T = TypeVar("T")

#: What plays the internet. Daemons are told to treat these as globally routable.
PUBLIC_RANGES = ["198.18.0.0/15", "2001:db8::/32"]
PORT = 7420

_serials = itertools.count(1)


class Host:
    """A namespace, and a thread that lives in it to make its sockets and processes."""

    def __init__(self) -> None:
        self.name = f"host{next(_serials)}"
        self.ip = self.ip6 = self.gateway = ""
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        self._resident = ThreadPoolExecutor(1, initializer=self._enter)
        self.sh("ip link set lo up; sysctl -qw net.ipv6.conf.default.accept_dad=0")

    def _enter(self) -> None:
        with open(f"/run/netns/{self.name}") as namespace:
            if ctypes.CDLL(None).setns(namespace.fileno(), 0) != 0:
                raise OSError(f"cannot enter {self.name}")

    def within(self, work: Callable[[], T]) -> T:
        return self._resident.submit(work).result()

    def sh(self, script: str, stdin: str = "") -> str:
        command = ["sh", "-ec", script]
        return self.within(lambda: subprocess.check_output(command, input=stdin, text=True))

    def socket(self, kind: int = socket.SOCK_STREAM) -> socket.socket:
        return self.within(lambda: socket.socket(socket.AF_INET, kind))

    def rules(self, table: str, chains: str = "") -> None:
        """Replaces one nftables table. With no chains, that removes its rules."""
        script = f"table inet {table}\ndelete table inet {table}\ntable inet {table} {{\n{chains}\n}}\n"
        self.sh("nft -f -", script)

    def counted(self, table: str) -> int:
        """The packets that have met the counters of a table."""
        items = json.loads(self.sh(f"nft -j list table inet {table}"))["nftables"]
        steps = (step for item in items for step in item.get("rule", {}).get("expr", []))
        return sum(step["counter"]["packets"] for step in steps if "counter" in step)

    def traffic(self) -> int:
        """Bytes in and out so far, with their Ethernet, IP and UDP headers."""

        def read() -> str:
            with open("/proc/thread-self/net/dev") as table:
                return next(line for line in table if line.strip().startswith("up0:"))

        figures = self.within(read).split(":")[1].split()
        return int(figures[0]) + int(figures[8])

    def plug_into(self, segment: Segment) -> Host:
        segment.wire(self)
        number = next(segment.numbers)
        self.ip = self.ip6 = ""
        self.sh("ip link set up0 up")
        if segment.v4:
            self.ip, self.gateway = f"{segment.v4}.{number}", f"{segment.v4}.1"
            self.sh(f"ip addr add {self.ip}/24 dev up0; ip route add default via {self.gateway}")
        if segment.v6:
            self.ip6 = f"{segment.v6}::{number}"
            self.sh(f"ip addr add {self.ip6}/64 dev up0; ip -6 route add default via {segment.v6}::1")
        return self

    def unplug(self) -> None:
        self.sh("ip link delete up0")


@dataclass(frozen=True)
class Line:
    """The quality of a wire. Delay and loss apply in each direction."""

    mtu: int = 1500
    delay_ms: int = 0
    loss_percent: int = 0


@dataclass
class Segment:
    """A subnet whose gateway is `owner`. The prefixes lack their last part."""

    owner: Host
    v4: str
    v6: str = ""
    line: Line = Line()
    numbers: itertools.count[int] = field(default_factory=lambda: itertools.count(2))

    def __post_init__(self) -> None:
        self.bridge = f"br{next(_serials)}"
        script = [
            "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1",
            f"ip link add {self.bridge} up mtu {self.line.mtu} type bridge mcast_snooping 0",
        ]
        script += [f"ip addr add {self.v4}.1/24 dev {self.bridge}"] if self.v4 else []
        script += [f"ip addr add {self.v6}::1/64 dev {self.bridge}"] if self.v6 else []
        self.owner.sh("\n".join(script))

    def wire(self, host: Host) -> None:
        near, far = (f"{end}{next(_serials)}" for end in ("near", "far"))
        if self.line.delay_ms or self.line.loss_percent:
            self._slow_wire(near, far)
        else:
            self.owner.sh(f"ip link add {near} type veth peer name {far}")
        self.owner.sh(f"""ip link set {near} mtu {self.line.mtu} master {self.bridge} up
            ip link set {far} down; ip link set {far} mtu {self.line.mtu} netns {host.name} name up0""")

    def _slow_wire(self, near: str, far: str) -> None:
        """Two taps with VDE between them, which works on kernels that lack netem."""
        hub, faults = f"/run/vde-{near}", f"-d {self.line.delay_ms} -l {self.line.loss_percent}"
        self.owner.sh(f"""exec >{hub}.log 2>&1
            ip tuntap add {near} mode tap; ip tuntap add {far} mode tap; ip link set {far} up
            vde_switch --daemon --hub --tap {near} --sock {hub}
            setsid -f sh -c 'sleep infinity | wirefilter -v {hub}:tap://{far} {faults}'""")
        for _ in range(1000):
            if "NO-CARRIER" not in self.owner.sh(f"ip link show {far}"):
                return
            time.sleep(0.01)
        raise OSError("wirefilter did not open its tap")


class Nat(Enum):
    """How a router picks the port that a flow leaves by."""

    CONE = "masquerade"
    SYMMETRIC = "masquerade fully-random"


class Router(Host):
    """A NAT that drops whatever nobody behind it asked for, and forgets a flow after 30 s."""

    def __init__(self, uplink: Segment, nat: Nat) -> None:
        super().__init__()
        self.plug_into(uplink)
        self.lan = Segment(self, f"192.168.{next(_serials) % 250}")
        self.rules("router", f"""
            chain leave {{ type nat hook postrouting priority srcnat; oifname up0 {nat.value}; }}
            chain arrive {{ type filter hook input priority filter; iifname up0 drop; }}""")
        self.sh("sysctl -qw net.netfilter.nf_conntrack_udp_timeout_stream=30")

    def host(self) -> Host:
        return Host().plug_into(self.lan)

    def forward(self, ports: dict[int, str]) -> None:
        """Forwards exactly these ports, each to an `IP:PORT`."""
        lines = [f"iifname up0 udp dport {port} dnat ip to {to};" for port, to in ports.items()]
        hook = "type nat hook prerouting priority dstnat;"
        self.rules("forwards", f"chain arrive {{ {hook} {' '.join(lines)} }}")

    def block_udp(self, blocked: bool = True) -> None:
        self.rules("no_udp", dropping("forward", "meta l4proto udp") if blocked else "")


class Internet(Host):
    """One router that joins every uplink. It stands for several hops, so a low TTL does not cross."""

    def __init__(self) -> None:
        super().__init__()
        self._uplinks = itertools.count(1)
        self.rules("distance", dropping("forward", "ip ttl < 8", "ip6 hoplimit < 8"))

    def uplink(self, line: Line = Line(), v4: bool = True, v6: bool = False) -> Segment:
        n = next(self._uplinks)
        return Segment(self, f"198.18.{n}" if v4 else "", f"2001:db8:{n}" if v6 else "", line)

    def server(self, line: Line = Line(), v4: bool = True, v6: bool = False) -> Host:
        return Host().plug_into(self.uplink(line, v4, v6))

    def router(self, nat: Nat = Nat.CONE, line: Line = Line()) -> Router:
        return Router(self.uplink(line), nat)

    def laptop(self, nat: Nat = Nat.CONE, line: Line = Line()) -> Host:
        """A host alone behind a new router."""
        return self.router(nat, line).host()

    def cut_off(self, hosts: list[Host]) -> None:
        """Silently drops all that passes between these hosts and the rest. An empty list heals."""
        side = "{ " + ", ".join(host.ip for host in hosts) + " }"
        crossing = [f"ip saddr {side} ip daddr != {side}", f"ip daddr {side} ip saddr != {side}"]
        self.rules("partition", dropping("forward", *crossing) if hosts else "")


def dropping(hook: str, *matches: str) -> str:
    """A chain that counts and drops the packets that fit any of `matches`."""
    rules = " ".join(f"{match} counter drop;" for match in matches)
    return f"chain drop_{hook} {{ type filter hook {hook} priority -450; {rules} }}"
