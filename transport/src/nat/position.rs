use std::net::SocketAddr;

use kith_identity::MachineId;

use crate::{AddressPolicy, Relay, Route, Scope};

/// Where a machine stands on the network. All of it is measured; `None` is not measured yet, as
/// when no peer is on the internet.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Position {
    /// Each interface's address, with the port that is listened on.
    pub listening: Vec<SocketAddr>,
    /// Where peers on the internet see its UDP packets come from.
    pub observed: Vec<SocketAddr>,
    /// Where a peer has just succeeded in dialling it as a stranger.
    pub confirmed: Vec<SocketAddr>,
    /// The addresses to announce: the global ones of its own, and the confirmed.
    pub addresses: Vec<SocketAddr>,
    /// What stands between it and the internet.
    pub nat_type: NatType,
    /// Whether its address is translated, which one observer can tell.
    pub is_translated: Option<bool>,
    /// Whether a stranger's dial gets through.
    pub is_reachable: Option<bool>,
    /// Whether UDP gets out.
    pub has_udp: Option<bool>,
    /// What the router has been asked to forward.
    pub mapping: PortMapping,
    /// The relays that hold a reservation for it.
    pub relays: Vec<Relay>,
    /// Peers that it would ask next.
    pub relay_candidates: Vec<MachineId>,
    /// Whether it relays for anyone who asks.
    pub is_relay: bool,
}

impl Position {
    /// A confirmed address behind a NAT is not relied on. Some NATs let in a host that has been
    /// sent to, as the tester has, and a forward can vanish between two tests.
    pub(crate) fn needs_relays(&self) -> bool {
        self.is_translated == Some(true) || self.is_reachable == Some(false)
    }

    /// Every way to this machine, of any scope.
    #[doc(hidden)]
    pub fn route(&self, machine: MachineId) -> Route {
        let mut route = Route::new(machine, self.addresses.clone()).via(self.relays.clone());
        route.merge(Route::new(machine, self.listening.clone()));
        route
    }

    pub(crate) fn derive(&mut self, policy: &AddressPolicy, open_relay: bool) {
        self.addresses =
            policy.filter(self.confirmed.iter().chain(&self.listening).copied(), Scope::Global);
        self.addresses.sort();
        self.addresses.dedup();
        self.is_relay = open_relay && self.is_reachable == Some(true);
    }

    /// Draws conclusions from where some peers see this machine. With none, nothing is known.
    pub(super) fn observe(&mut self, sightings: &[Sighting]) {
        let over_udp = || sightings.iter().filter(|sighting| sighting.over_udp);
        self.observed = over_udp().map(|sighting| sighting.seen_at).collect();
        self.observed.sort();
        self.observed.dedup();
        self.has_udp = match over_udp().next() {
            Some(_) => Some(true),
            None => sightings.iter().any(|sighting| sighting.dialled).then_some(false),
        };

        let is_own = |s: &&Sighting| self.listening.iter().any(|own| own.ip() == s.seen_at.ip());
        let translated: Vec<_> = sightings.iter().filter(|sighting| !is_own(sighting)).collect();
        self.is_translated = (!sightings.is_empty()).then_some(!translated.is_empty());
        // A peer that dialled in sees a forwarded port, which says nothing about new mappings.
        let mut mappings =
            translated.iter().filter(|sighting| sighting.over_udp && sighting.dialled);
        self.nat_type = match (self.is_translated, mappings.next()) {
            (Some(false), _) => NatType::None,
            (_, None) => NatType::Unknown,
            (_, Some(first)) => {
                let mut others =
                    mappings.filter(|s| s.seen_at.is_ipv4() == first.seen_at.is_ipv4()).peekable();
                let keeps_port =
                    self.listening.iter().any(|own| own.port() == first.seen_at.port());
                match others.peek().is_some() {
                    false if !keeps_port => NatType::Unknown,
                    _ if others.all(|other| other.seen_at == first.seen_at) => NatType::Cone,
                    _ => NatType::Symmetric,
                }
            }
        };
    }
}

/// Where one peer sees this machine.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sighting {
    pub(super) seen_at: SocketAddr,
    pub(super) over_udp: bool,
    /// Whether this machine opened the connection.
    pub(super) dialled: bool,
}

/// How a machine's packets are translated on their way out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum NatType {
    /// Too few peers have been asked to tell.
    #[default]
    Unknown,
    /// Nothing translates them.
    None,
    /// Every destination sees the same address, so holes can be punched.
    Cone,
    /// Each destination sees another port.
    Symmetric,
}

impl NatType {
    /// The type's name in the API.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::None => "none",
            Self::Cone => "cone",
            Self::Symmetric => "symmetric",
        }
    }
}

/// What has come of asking the router to forward a port.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PortMapping {
    /// It is not asked.
    #[default]
    Off,
    /// It is being looked for.
    Searching,
    /// None answered, or it said no.
    Unavailable,
    /// It forwards this port of its own.
    Mapped(u16),
}

impl PortMapping {
    /// The state's name in the API.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Searching => "searching",
            Self::Unavailable => "unavailable",
            Self::Mapped(_) => "mapped",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nat_is_classified_by_the_ports_that_peers_see() {
        for (seen, nat_type) in [
            (&[][..], NatType::Unknown),
            (&["10.0.0.2:7420"], NatType::None),
            (&["11.0.0.1:7420"], NatType::Cone),
            (&["11.0.0.1:9"], NatType::Unknown),
            (&["11.0.0.1:9", "11.0.0.1:9"], NatType::Cone),
            (&["11.0.0.1:7420", "11.0.0.1:9"], NatType::Symmetric),
        ] {
            let sighting = |at: &&str| Sighting {
                seen_at: at.parse().unwrap(),
                over_udp: true,
                dialled: true,
            };
            let mut position = Position {
                listening: vec!["10.0.0.2:7420".parse().unwrap()],
                ..Position::default()
            };
            position.observe(&seen.iter().map(sighting).collect::<Vec<_>>());
            assert_eq!(position.nat_type, nat_type, "{seen:?}");
        }
    }
}
