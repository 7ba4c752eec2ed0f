use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};

use ipnet::IpNet;
use kith_identity::MachineId;
use libp2p_core::PeerId;
use libp2p_core::multihash::Multihash;

use crate::subnets::Subnets;

/// The most addresses that are read from any one list that a peer sends.
const MAX_ADDRESSES: usize = 16;
const SHA256_CODE: u64 = 0x12;

/// From how far away an address can be reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    /// From the same machine.
    Loopback,
    /// From the same site.
    Private,
    /// From the internet.
    Global,
}

/// IANA's special-purpose ranges. The first that fits decides, and `None` is never dialled.
static RANGES: LazyLock<Vec<(IpNet, Option<Scope>)>> = LazyLock::new(|| {
    let ranges = [
        (Some(Scope::Loopback), "127.0.0.0/8 ::1/128"),
        (Some(Scope::Private), "10.0.0.0/8 100.64.0.0/10 172.16.0.0/12 192.168.0.0/16 fc00::/7"),
        (Some(Scope::Private), "198.18.0.0/15"),
        (None, "0.0.0.0/8 169.254.0.0/16 192.0.0.0/24 224.0.0.0/3 2001:2::/48"),
        (None, "192.0.2.0/24 198.51.100.0/24 203.0.113.0/24 2001:db8::/32 3fff::/20"),
        (Some(Scope::Global), "0.0.0.0/0 2000::/3"),
    ];
    let parse = |range: &str| range.parse().expect("the table is well formed");
    ranges.iter().flat_map(|(scope, list)| list.split(' ').map(|r| (parse(r), *scope))).collect()
});

/// Decides which addresses may be passed on and dialled, so that no peer can aim this node at a
/// network that the peer is not itself on.
#[derive(Debug, Clone, Default)]
pub struct AddressPolicy {
    public_ranges: Arc<[IpNet]>,
    pub(crate) subnets: Subnets,
}

impl AddressPolicy {
    /// A policy under which `public_ranges` count as global, whatever IANA says.
    pub fn new(public_ranges: &[IpNet]) -> Self {
        Self { public_ranges: public_ranges.into(), subnets: Subnets::default() }
    }

    /// The scope of `address`, or `None` if no peer can be there.
    pub fn scope(&self, address: SocketAddr) -> Option<Scope> {
        let ip = address.ip().to_canonical();
        if address.port() == 0 || ip.is_unspecified() || ip.is_multicast() {
            return None;
        }
        if self.public_ranges.iter().any(|range| range.contains(&ip)) {
            return Some(Scope::Global);
        }
        RANGES.iter().find(|(range, _)| range.contains(&ip))?.1
    }

    /// Whether `address` can be on the internet.
    pub fn is_global(&self, address: SocketAddr) -> bool {
        self.scope(address) == Some(Scope::Global)
    }

    /// The addresses that may cross a path of scope `path`: global ones, and those of that scope.
    pub fn filter(
        &self,
        addresses: impl IntoIterator<Item = SocketAddr>,
        path: Scope,
    ) -> Vec<SocketAddr> {
        let fits = |scope| scope == Scope::Global || scope == path;
        let addresses = addresses.into_iter().filter(|a| self.scope(*a).is_some_and(fits));
        addresses.take(MAX_ADDRESSES).collect()
    }

    /// Whether a peer at `peer` may be told of `address`. One private network, such as a café's,
    /// learns nothing of another, such as a VPN's. [`filter`](Self::filter) has the rule for other
    /// scopes.
    pub(crate) fn may_tell(&self, address: SocketAddr, peer: SocketAddr) -> bool {
        let is_private = |address| self.scope(address) == Some(Scope::Private);
        !is_private(address) || is_private(peer) && self.subnets.are_neighbours(address, peer)
    }
}

/// Writes each address as its IP address and then its port: 6 bytes or 18.
pub fn encode_addresses(addresses: &[SocketAddr]) -> Vec<Vec<u8>> {
    let encode = |address: &SocketAddr| match address.ip() {
        IpAddr::V4(ip) => [&ip.octets()[..], &address.port().to_be_bytes()].concat(),
        IpAddr::V6(ip) => [&ip.octets()[..], &address.port().to_be_bytes()].concat(),
    };
    addresses.iter().map(encode).collect()
}

/// Reads a bounded number of addresses. Other lengths are skipped: a later version may use them.
pub fn decode_addresses(encoded: &[Vec<u8>]) -> Vec<SocketAddr> {
    let decode = |bytes: &Vec<u8>| {
        let (ip, port) = bytes.split_last_chunk()?;
        let v4 = <[u8; 4]>::try_from(ip).map(IpAddr::from);
        let ip = v4.or_else(|_| <[u8; 16]>::try_from(ip).map(IpAddr::from)).ok()?;
        Some(SocketAddr::new(ip.to_canonical(), u16::from_be_bytes(*port)))
    };
    encoded.iter().filter_map(decode).take(MAX_ADDRESSES).collect()
}

/// The machine's id in libp2p's form.
pub fn peer_id(machine: MachineId) -> PeerId {
    let hash = Multihash::wrap(SHA256_CODE, machine.as_bytes()).expect("32 bytes fit");
    PeerId::from_multihash(hash).expect("SHA-256 is allowed")
}

pub(crate) fn machine_id(peer: &PeerId) -> Option<MachineId> {
    let hash: &Multihash<64> = peer.as_ref();
    hash.digest().try_into().ok().filter(|_| hash.code() == SHA256_CODE)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(list: &str) -> Vec<SocketAddr> {
        list.split(' ').map(|address| address.parse().unwrap()).collect()
    }

    #[test]
    fn only_global_addresses_cross_a_global_path() {
        let all = addresses(
            "127.0.0.1:1 [::ffff:127.0.0.1]:1 10.1.2.3:1 [fd00::1]:1 198.19.0.1:1 198.18.0.1:1 \
             11.0.0.1:1 [2600::1]:1 11.0.0.1:0 0.0.0.0:1 169.254.0.9:1 224.0.0.1:1 [fe80::1]:1 \
             255.255.255.255:1 192.0.2.1:1 [64:ff9b::a00:1]:1",
        );
        let policy = AddressPolicy::new(&["198.18.0.0/16".parse().unwrap()]);
        assert_eq!(policy.filter(all.clone(), Scope::Global), all[5..8]);
        assert_eq!(policy.filter(all.clone(), Scope::Private), all[2..8]);
        assert_eq!(policy.filter(all.clone(), Scope::Loopback), [&all[..2], &all[5..8]].concat());
    }

    #[test]
    fn unknown_address_forms_are_skipped() {
        let known = addresses("11.0.0.1:7420 [2600::1]:9");
        let mut encoded = encode_addresses(&known);
        encoded.splice(1..1, [vec![], vec![1; 7]]);
        assert_eq!(decode_addresses(&encoded), known);
    }
}
