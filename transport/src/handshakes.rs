//! Room for inbound handshakes, which cost a stranger nothing to leave unfinished.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{AbortHandle, abortable};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::secure::Handshake;

/// For each kind of path, so that one that is flooded leaves the others open.
pub(crate) const MAX_PENDING: usize = 128;
/// An honest handshake seldom takes longer.
const LONG_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub(crate) struct Handshakes(Arc<Mutex<Slots>>);

#[derive(Default)]
struct Slots {
    /// Oldest first.
    taken: BTreeMap<u64, Pending>,
    last: u64,
}

struct Pending {
    source: IpAddr,
    since: Instant,
    abort: AbortHandle,
}

impl Handshakes {
    pub(crate) fn len(&self) -> usize {
        self.0.lock().taken.len()
    }

    /// Gives a handshake a slot, or has it fail if none can be made.
    pub(crate) fn admit(&self, source: IpAddr, handshake: Handshake) -> Handshake {
        let (handshake, abort) = abortable(handshake);
        let now = Instant::now();
        let slot = self.0.lock().take(Pending { source: site(source), since: now, abort });
        let permit = slot.map(|slot| Permit(self.clone(), slot));
        let crowded = || io::Error::other("too many handshakes are under way");
        async move {
            let _permit = permit.ok_or_else(crowded)?;
            handshake.await.map_err(|_| crowded())?
        }
        .boxed()
    }
}

impl Slots {
    /// When it is full, the source with the most gives up its oldest, unless all have their fair
    /// share and that one has only just come.
    fn take(&mut self, new: Pending) -> Option<u64> {
        if self.taken.len() >= MAX_PENDING {
            let mut counts = HashMap::<_, usize>::from([(new.source, 1)]);
            self.taken.values().for_each(|pending| *counts.entry(pending.source).or_default() += 1);
            let (slot, oldest) =
                self.taken.iter().rev().max_by_key(|(_, pending)| counts[&pending.source])?;
            if counts[&oldest.source] <= counts[&new.source] && new.since - oldest.since < LONG_WAIT
            {
                return None;
            }
            let slot = *slot;
            self.taken.remove(&slot)?.abort.abort();
        }
        self.last += 1;
        self.taken.insert(self.last, new);
        Some(self.last)
    }
}

struct Permit(Handshakes, u64);

impl Drop for Permit {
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
        let handshakes = Handshakes::default();
        let knock =
            |ip: &str| handshakes.admit(ip.parse().unwrap(), std::future::pending().boxed());
        let mut crowd: Vec<_> =
            (0..MAX_PENDING).map(|n| knock(&format!("2001:db8::{n:x}"))).collect();
        let mut guest = knock("192.0.2.1");
        assert!((&mut guest).now_or_never().is_none());
        let turned_out: Vec<_> =
            crowd.iter_mut().map(|waiting| waiting.now_or_never().is_some()).collect();
        assert!(turned_out[0] && !turned_out[1..].contains(&true));
        drop(crowd);
        assert_eq!(handshakes.len(), 1);
    }
}
