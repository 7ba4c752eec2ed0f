//! Room for inbound handshakes, which cost a stranger nothing to leave unfinished.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{AbortHandle, abortable};
use parking_lot::Mutex;

use crate::secure::Handshake;

/// For each kind of path, so that one that is flooded leaves the others open.
pub(crate) const PLACES: usize = 128;
/// An honest handshake seldom takes longer.
const LONG_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub(crate) struct Lobby(Arc<Mutex<Places>>);

#[derive(Default)]
struct Places {
    /// Oldest first.
    taken: BTreeMap<u64, Place>,
    last: u64,
}

struct Place {
    source: IpAddr,
    since: Instant,
    abort: AbortHandle,
}

impl Lobby {
    pub(crate) fn len(&self) -> usize {
        self.0.lock().taken.len()
    }

    /// Gives a handshake a place, or has it fail if none can be made.
    pub(crate) fn admit(&self, source: IpAddr, handshake: Handshake) -> Handshake {
        let (handshake, abort) = abortable(handshake);
        let now = Instant::now();
        let ticket = self.0.lock().take(Place { source: site(source), since: now, abort });
        let leaving = ticket.map(|ticket| Leaving(self.clone(), ticket));
        let crowded = || io::Error::other("too many handshakes are under way");
        async move {
            let _leaving = leaving.ok_or_else(crowded)?;
            handshake.await.map_err(|_| crowded())?
        }
        .boxed()
    }
}

impl Places {
    /// When it is full, the source with the most gives up its oldest, unless all have their fair
    /// share and that one has only just come.
    fn take(&mut self, new: Place) -> Option<u64> {
        if self.taken.len() >= PLACES {
            let mut counts = HashMap::<_, usize>::from([(new.source, 1)]);
            self.taken.values().for_each(|place| *counts.entry(place.source).or_default() += 1);
            let (ticket, oldest) =
                self.taken.iter().rev().max_by_key(|(_, place)| counts[&place.source])?;
            if counts[&oldest.source] <= counts[&new.source] && new.since - oldest.since < LONG_WAIT
            {
                return None;
            }
            let ticket = *ticket;
            self.taken.remove(&ticket)?.abort.abort();
        }
        self.last += 1;
        self.taken.insert(self.last, new);
        Some(self.last)
    }
}

struct Leaving(Lobby, u64);

impl Drop for Leaving {
    fn drop(&mut self) {
        self.0.0.lock().taken.remove(&self.1);
    }
}

/// One host commonly has a whole /64.
fn site(ip: IpAddr) -> IpAddr {
    match ip.to_canonical() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_that_fills_the_lobby_makes_way_for_another() {
        let lobby = Lobby::default();
        let knock = |ip: &str| lobby.admit(ip.parse().unwrap(), std::future::pending().boxed());
        let mut crowd: Vec<_> = (0..PLACES).map(|n| knock(&format!("2001:db8::{n:x}"))).collect();
        let mut guest = knock("192.0.2.1");
        assert!((&mut guest).now_or_never().is_none());
        let turned_out: Vec<_> =
            crowd.iter_mut().map(|waiting| waiting.now_or_never().is_some()).collect();
        assert!(turned_out[0] && !turned_out[1..].contains(&true));
        drop(crowd);
        assert_eq!(lobby.len(), 1);
    }
}
