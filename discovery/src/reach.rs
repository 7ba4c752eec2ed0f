use std::net::SocketAddr;

use kith_identity::MachineId;
use kith_transport::{AddressPolicy, Scope, decode_addresses, encode_addresses};

use crate::wire;

const MAX_RELAYS: usize = 4;

/// What a machine says about how it can be reached.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reach {
    /// Where it listens. Only global addresses are announced or kept.
    pub addresses: Vec<SocketAddr>,
    /// What stands between it and the internet.
    pub nat_type: NatType,
    /// Whether a stranger's dial gets through, if that has been measured.
    pub can_receive_direct: Option<bool>,
    /// Whether it carries traffic for others.
    pub is_relay: bool,
    /// Whether it helps others to punch holes.
    pub is_coordinator: bool,
    /// The relays that hold a place for it.
    pub reachable_via: Vec<Route>,
    /// Other relays that it could use.
    pub relay_candidates: Vec<MachineId>,
}

impl Reach {
    /// Drops every address that is not global.
    pub fn global(mut self, policy: &AddressPolicy) -> Self {
        self.addresses = policy.filter(self.addresses, Scope::Global);
        for route in &mut self.reachable_via {
            route.addresses = policy.filter(route.addresses.drain(..), Scope::Global);
        }
        self
    }

    pub(crate) fn write(&self) -> wire::Machine {
        wire::Machine {
            addresses: encode_addresses(&self.addresses),
            nat_type: self.nat_type as u32,
            can_receive_direct: self.can_receive_direct,
            is_relay: self.is_relay,
            is_coordinator: self.is_coordinator,
            reachable_via: self.reachable_via.iter().map(Route::write).collect(),
            relay_candidates: self.relay_candidates.iter().map(|id| id.as_ref().into()).collect(),
            ..wire::Machine::default()
        }
    }

    pub(crate) fn read(machine: &wire::Machine) -> Self {
        let candidates = machine.relay_candidates.iter().filter_map(|id| id[..].try_into().ok());
        let relays = machine.reachable_via.iter().filter_map(Route::read);
        Self {
            addresses: decode_addresses(&machine.addresses),
            nat_type: NatType::ALL.get(machine.nat_type as usize).copied().unwrap_or_default(),
            can_receive_direct: machine.can_receive_direct,
            is_relay: machine.is_relay,
            is_coordinator: machine.is_coordinator,
            reachable_via: relays.take(MAX_RELAYS).collect(),
            relay_candidates: candidates.take(MAX_RELAYS).collect(),
        }
    }
}

/// How a machine's packets are translated on their way out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum NatType {
    /// It has not been measured.
    #[default]
    Unknown = 0,
    /// They are not.
    None = 1,
    /// Every destination sees the same address, so holes can be punched.
    Cone = 2,
    /// Each destination sees another port.
    Symmetric = 3,
}

impl NatType {
    const ALL: [Self; 4] = [Self::Unknown, Self::None, Self::Cone, Self::Symmetric];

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

/// A machine and where to try it. It needs no signature: the handshake shows whether it is true.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    /// Whom to expect.
    pub machine: MachineId,
    /// Where.
    pub addresses: Vec<SocketAddr>,
}

impl Route {
    pub(crate) fn write(&self) -> wire::Route {
        wire::Route {
            machine_id: self.machine.as_ref().into(),
            addresses: encode_addresses(&self.addresses),
        }
    }

    pub(crate) fn read(route: &wire::Route) -> Option<Self> {
        let machine = route.machine_id[..].try_into().ok()?;
        Some(Self { machine, addresses: decode_addresses(&route.addresses) })
    }
}
