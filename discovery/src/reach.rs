use std::net::SocketAddr;

use kith_identity::MachineId;
use kith_transport::{
    AddressPolicy, NatType, Position, Relay, Route, Scope, decode_addresses, encode_addresses,
};

use crate::wire;

const MAX_RELAYS: usize = 4;
/// Each type's number on the wire is its place here.
const NAT_TYPES: [NatType; 4] =
    [NatType::Unknown, NatType::None, NatType::Cone, NatType::Symmetric];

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
    /// Whether it relays for anyone who asks.
    pub is_relay: bool,
    /// Whether it is placed to help others: to dial them back, and to relay for its contacts.
    pub is_coordinator: bool,
    /// The relays that hold a place for it.
    pub reachable_via: Vec<Relay>,
    /// Other relays that it could use.
    pub relay_candidates: Vec<MachineId>,
}

impl Reach {
    /// What a machine in `position` announces.
    #[doc(hidden)]
    pub fn of(position: &Position) -> Self {
        Self {
            addresses: position.addresses.clone(),
            nat_type: position.nat_type,
            can_receive_direct: position.is_reachable,
            is_relay: position.is_relay,
            is_coordinator: position.is_reachable == Some(true),
            reachable_via: position.relays.clone(),
            relay_candidates: position.relay_candidates.clone(),
        }
    }

    /// The ways to `machine` that this gives, less every address that is not global.
    #[doc(hidden)]
    pub fn route(&self, machine: MachineId, policy: &AddressPolicy) -> Route {
        Route::new(machine, self.addresses.clone())
            .via(self.reachable_via.clone())
            .within(policy, Scope::Global)
    }

    pub(crate) fn global(&self, machine: MachineId, policy: &AddressPolicy) -> Self {
        let route = self.route(machine, policy);
        Self { addresses: route.addresses, reachable_via: route.relays, ..self.clone() }
    }

    pub(crate) fn write(&self) -> wire::Machine {
        let nat_type = NAT_TYPES.iter().position(|known| *known == self.nat_type);
        let relays = self.reachable_via.iter().map(|r| write_route(r.machine, &r.addresses));
        wire::Machine {
            addresses: encode_addresses(&self.addresses),
            nat_type: nat_type.unwrap_or(0) as u32,
            can_receive_direct: self.can_receive_direct,
            is_relay: self.is_relay,
            is_coordinator: self.is_coordinator,
            reachable_via: relays.collect(),
            relay_candidates: self.relay_candidates.iter().map(|id| id.as_ref().into()).collect(),
            ..wire::Machine::default()
        }
    }

    pub(crate) fn read(machine: &wire::Machine) -> Self {
        let candidates = machine.relay_candidates.iter().filter_map(|id| id[..].try_into().ok());
        let relays = machine.reachable_via.iter().filter_map(read_route);
        let relays = relays.map(|route| Relay::new(route.machine, route.addresses));
        Self {
            addresses: decode_addresses(&machine.addresses),
            nat_type: NAT_TYPES.get(machine.nat_type as usize).copied().unwrap_or_default(),
            can_receive_direct: machine.can_receive_direct,
            is_relay: machine.is_relay,
            is_coordinator: machine.is_coordinator,
            reachable_via: relays.take(MAX_RELAYS).collect(),
            relay_candidates: candidates.take(MAX_RELAYS).collect(),
        }
    }
}

/// A machine's id and addresses, which is the form of a relay and of a peer's hint alike.
pub(crate) fn write_route(machine: MachineId, addresses: &[SocketAddr]) -> wire::Route {
    wire::Route { machine_id: machine.as_ref().into(), addresses: encode_addresses(addresses) }
}

pub(crate) fn read_route(route: &wire::Route) -> Option<Route> {
    Some(Route::new(route.machine_id[..].try_into().ok()?, decode_addresses(&route.addresses)))
}
