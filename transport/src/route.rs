use std::net::{IpAddr, SocketAddr};

use kith_identity::MachineId;
use libp2p_core::Multiaddr;
use libp2p_core::multiaddr::Protocol;

use crate::address::{machine_id, peer_id};
use crate::{AddressPolicy, Scope};

/// The most relays that are read for one machine.
const MAX_RELAYS: usize = 4;

/// A machine and where to try it. It needs no signature: the handshake shows whether it is true.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// The machine that must answer.
    pub machine: MachineId,
    /// Where it listens.
    pub addresses: Vec<SocketAddr>,
    /// Who holds a reservation for it.
    pub relays: Vec<Relay>,
}

/// A machine that passes connections on to another.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Relay {
    /// The relay's own machine.
    pub machine: MachineId,
    /// Where it listens.
    pub addresses: Vec<SocketAddr>,
}

impl Relay {
    /// The relay `machine`, which listens at `addresses`.
    pub fn new(machine: MachineId, addresses: Vec<SocketAddr>) -> Self {
        Self { machine, addresses }
    }
}

impl Route {
    /// A route with no relay.
    pub fn new(machine: MachineId, addresses: Vec<SocketAddr>) -> Self {
        Self { machine, addresses, relays: Vec::new() }
    }

    /// The same, through these relays too.
    pub fn via(self, relays: Vec<Relay>) -> Self {
        Self { relays, ..self }
    }

    /// Whether there is nowhere to try.
    pub fn is_empty(&self) -> bool {
        self.addresses.is_empty() && self.relays.is_empty()
    }

    /// Adds what `other` knows of the same machine.
    pub fn merge(&mut self, other: Self) {
        for address in other.addresses {
            if !self.addresses.contains(&address) {
                self.addresses.push(address);
            }
        }
        for relay in other.relays {
            if self.relays.iter().all(|held| held.machine != relay.machine) {
                self.relays.push(relay);
            }
        }
    }

    /// What is left of it after crossing a path of scope `path`. A relay is always global.
    pub fn within(self, policy: &AddressPolicy, path: Scope) -> Self {
        let relays = self.relays.into_iter().filter_map(|Relay { machine, addresses }| {
            let addresses = policy.filter(addresses, Scope::Global);
            (!addresses.is_empty()).then_some(Relay { machine, addresses })
        });
        let relays = relays.take(MAX_RELAYS).collect();
        Self { machine: self.machine, addresses: policy.filter(self.addresses, path), relays }
    }

    /// Reads libp2p's form. What is neither a QUIC address nor a circuit is skipped.
    pub(crate) fn from_multiaddrs(machine: MachineId, list: &[Multiaddr]) -> Self {
        let mut route = Self::new(machine, Vec::new());
        for address in list {
            let relay = address.iter().find_map(|part| match part {
                Protocol::P2p(peer) => machine_id(&peer),
                _ => None,
            });
            match (Way::parse(address), relay) {
                (Some(Way::Quic(address)), _) => route.addresses.push(address),
                (Some(Way::Relayed(address)), Some(machine)) => {
                    match route.relays.iter_mut().find(|relay| relay.machine == machine) {
                        Some(relay) => relay.addresses.push(address),
                        None => route.relays.push(Relay { machine, addresses: vec![address] }),
                    }
                }
                _ => {}
            }
        }
        route
    }

    pub(crate) fn to_multiaddrs(&self) -> Vec<Multiaddr> {
        let direct = self.addresses.iter().take(4).map(|address| Way::Quic(*address).multiaddr());
        let relayed = self.relays.iter().flat_map(|relay| {
            relay.addresses.iter().take(2).map(|address| circuit(relay.machine, *address))
        });
        direct.chain(relayed).collect()
    }
}

/// How a peer is reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Path {
    /// Directly, over QUIC.
    Quic,
    /// Directly, over TCP.
    Tcp,
    /// Through a relay, which sees only ciphertext.
    Relayed,
}

impl Path {
    /// `direct` or `relayed`.
    pub fn as_str(self) -> &'static str {
        if self == Self::Relayed { "relayed" } else { "direct" }
    }

    /// `quic`, `tcp` or `circuit`.
    pub fn transport(self) -> &'static str {
        match self {
            Self::Quic => "quic",
            Self::Tcp => "tcp",
            Self::Relayed => "circuit",
        }
    }
}

/// A [`Path`], with the address that its packets go to: the peer's, or the relay's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Way {
    Quic(SocketAddr),
    Tcp(SocketAddr),
    Relayed(SocketAddr),
}

impl Way {
    pub(crate) fn parse(address: &Multiaddr) -> Option<Self> {
        let parts: Vec<_> =
            address.iter().filter(|part| !matches!(part, Protocol::P2p(_))).collect();
        let (ip, rest) = match parts.split_first()? {
            (Protocol::Ip4(ip), rest) => (IpAddr::from(*ip), rest),
            (Protocol::Ip6(ip), rest) => (ip.to_canonical(), rest),
            _ => return None,
        };
        Some(match rest {
            [Protocol::Udp(port), Protocol::QuicV1] => Self::Quic((ip, *port).into()),
            [Protocol::Tcp(port)] => Self::Tcp((ip, *port).into()),
            [Protocol::Udp(port), Protocol::QuicV1, Protocol::P2pCircuit]
            | [Protocol::Tcp(port), Protocol::P2pCircuit] => Self::Relayed((ip, *port).into()),
            _ => return None,
        })
    }

    /// For a relayed way, this is the relay's own address: see [`circuit`].
    pub(crate) fn multiaddr(self) -> Multiaddr {
        let ip = Multiaddr::from(self.address().ip());
        let port = self.address().port();
        match self {
            Self::Tcp(_) => ip.with(Protocol::Tcp(port)),
            Self::Quic(_) | Self::Relayed(_) => ip.with(Protocol::Udp(port)).with(Protocol::QuicV1),
        }
    }

    pub(crate) fn address(self) -> SocketAddr {
        let (Self::Quic(address) | Self::Tcp(address) | Self::Relayed(address)) = self;
        address
    }

    pub(crate) fn quic(self) -> Option<SocketAddr> {
        (self.path() == Path::Quic).then(|| self.address())
    }

    pub(crate) fn path(self) -> Path {
        match self {
            Self::Quic(_) => Path::Quic,
            Self::Tcp(_) => Path::Tcp,
            Self::Relayed(_) => Path::Relayed,
        }
    }

    pub(crate) fn is_better_than(self, other: Self) -> bool {
        (self.path() as u8) < other.path() as u8
    }

    /// A peer behind a relay, or at an address that is never dialled, may be anywhere.
    pub(crate) fn scope(self, policy: &AddressPolicy) -> Scope {
        policy
            .scope(self.address())
            .filter(|_| self.path() != Path::Relayed)
            .unwrap_or(Scope::Global)
    }
}

/// The address of the circuits through a relay.
pub(crate) fn circuit(relay: MachineId, address: SocketAddr) -> Multiaddr {
    Way::Quic(address).multiaddr().with(Protocol::P2p(peer_id(relay))).with(Protocol::P2pCircuit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_survives_libp2ps_form_and_sheds_private_addresses() {
        let [public, private] = ["11.0.0.1:1", "10.0.0.1:2"].map(|a| a.parse().unwrap());
        let relay = |n, addresses| Relay { machine: [n; 32].into(), addresses };
        let route = Route::new([1; 32].into(), vec![private, public])
            .via(vec![relay(2, vec![public, private]), relay(3, vec![private])]);
        assert_eq!(Route::from_multiaddrs(route.machine, &route.to_multiaddrs()), route);

        let global = Route::new(route.machine, vec![public]).via(vec![relay(2, vec![public])]);
        assert_eq!(route.within(&AddressPolicy::default(), Scope::Global), global);
    }
}
