//! Which peers to ask for a reservation, as a machine that strangers cannot dial.

use std::collections::HashMap;
use std::time::Duration;

use hashlink::LruCache;
use kith_identity::MachineId;
use libp2p_core::Multiaddr;
use libp2p_core::transport::ListenerId;
use tokio::time::Instant;

use crate::nat::WANTED_RELAYS;
use crate::route::circuit;
use crate::{AddressPolicy, Backoff, Link, Path, Relay, Scope, Standing};

/// A peer that has not answered by then no longer keeps another from being asked.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// A peer may become reachable, or make this machine a contact, at any time.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
const MAX_REMEMBERED: usize = 1024;

pub(super) struct Relays {
    /// A reservation is never given back: libp2p's client panics if a renewal crosses the removal.
    reservations: HashMap<ListenerId, Reservation>,
    /// When to ask again each peer that has said no.
    refusals: LruCache<MachineId, (Instant, Backoff)>,
}

struct Reservation {
    relay: Relay,
    asked_at: Instant,
    /// The addresses that the relay has named for it, in all its grants.
    grants: u64,
}

impl Default for Relays {
    fn default() -> Self {
        Self { reservations: HashMap::new(), refusals: LruCache::new(MAX_REMEMBERED) }
    }
}

impl Relays {
    /// The best peer to ask now, with the address to listen on: a contact, and then the nearest.
    pub(super) fn next_to_ask(
        &self,
        links: &[Link],
        policy: &AddressPolicy,
        now: Instant,
    ) -> Option<(Relay, Multiaddr)> {
        let is_hopeful = |it: &&Reservation| it.grants > 0 || now - it.asked_at < ANSWER_TIMEOUT;
        if self.reservations.values().filter(is_hopeful).count() >= WANTED_RELAYS {
            return None;
        }
        let is_due =
            |link: &Link| self.refusals.peek(&link.machine()).is_none_or(|(due, _)| *due <= now);
        let (link, relay) = self
            .unused(links, policy)
            .filter(|(link, _)| is_due(link))
            .min_by_key(|(link, _)| {
                (link.standing() != Standing::Contact, link.rtt().unwrap_or(Duration::MAX))
            })?;
        Some((relay, circuit(link.machine(), link.remote_address())))
    }

    pub(super) fn asked(&mut self, listener: Option<ListenerId>, relay: Relay, now: Instant) {
        let Some(listener) = listener else { return self.note_refusal(relay.machine, now) };
        self.reservations.insert(listener, Reservation { relay, asked_at: now, grants: 0 });
    }

    /// Says whether `listener` is a relay's.
    pub(super) fn granted(&mut self, listener: ListenerId) -> bool {
        self.reservations.get_mut(&listener).map(|reservation| reservation.grants += 1).is_some()
    }

    /// The relay, if it has granted the reservation far more often than any needs to. A lease that
    /// ends at once has libp2p renew it in a loop, and keep each address that it is given.
    pub(super) fn over_renewing(&self, listener: ListenerId, now: Instant) -> Option<MachineId> {
        let reservation = self.reservations.get(&listener)?;
        (reservation.grants > 64 + (now - reservation.asked_at).as_secs() / 60)
            .then_some(reservation.relay.machine)
    }

    pub(super) fn lost(&mut self, listener: ListenerId, now: Instant) {
        let Some(reservation) = self.reservations.remove(&listener) else { return };
        if reservation.grants > 0 && now - reservation.asked_at > LONGEST_PAUSE {
            self.refusals.remove(&reservation.relay.machine);
        }
        self.note_refusal(reservation.relay.machine, now);
    }

    /// Asks everyone again without waiting.
    pub(super) fn clear_refusals(&mut self) {
        self.refusals.clear();
    }

    /// The relays that have given a reservation, or have been asked for one.
    pub(super) fn machines(&self) -> impl Iterator<Item = MachineId> {
        self.reservations.values().map(|reservation| reservation.relay.machine)
    }

    pub(super) fn held(&self) -> Vec<Relay> {
        let granted = self.reservations.values().filter(|reservation| reservation.grants > 0);
        let mut held: Vec<_> = granted.map(|reservation| reservation.relay.clone()).collect();
        held.sort_by_key(|relay| relay.machine);
        held
    }

    /// Peers that could be asked next, and have not said no.
    pub(super) fn candidates(&self, links: &[Link], policy: &AddressPolicy) -> Vec<MachineId> {
        let unused = self.unused(links, policy).map(|(link, _)| link.machine());
        let mut candidates: Vec<_> =
            unused.filter(|machine| !self.refusals.contains_key(machine)).collect();
        candidates.sort();
        candidates.truncate(4);
        candidates
    }

    fn unused<'a>(
        &self,
        links: &'a [Link],
        policy: &AddressPolicy,
    ) -> impl Iterator<Item = (&'a Link, Relay)> {
        let is_usable = |link: &&Link| {
            link.path() != Path::Relayed
                && link.standing() != Standing::Rejected
                && !link.is_stalled()
                && self
                    .reservations
                    .values()
                    .all(|reservation| reservation.relay.machine != link.machine())
        };
        links.iter().filter(is_usable).filter_map(|link| {
            let addresses = policy.filter(link.addresses(), Scope::Global);
            (!addresses.is_empty()).then(|| (link, Relay { machine: link.machine(), addresses }))
        })
    }

    fn note_refusal(&mut self, machine: MachineId, now: Instant) {
        let first = || Backoff::exact(FIRST_PAUSE, 2.0, LONGEST_PAUSE);
        let mut backoff = self.refusals.remove(&machine).map_or_else(first, |(_, backoff)| backoff);
        self.refusals.insert(machine, (now + backoff.next_pause(), backoff));
    }
}
