//! The circuits that this machine relays for one peer.

use std::collections::HashMap;
use std::time::Duration;

use libp2p_core::PeerId;
use tokio::time::Instant;

/// For a visitor: a peer that may call guests but not be one. libp2p counts its circuits against
/// those guests too.
const MAX_VISITS: u32 = 16;
/// Past ten unanswered requests to one guest, libp2p drops each and never frees its place.
/// This keeps one visitor from doing that to a guest that answers promptly.
const MAX_VISITS_PER_WINDOW: u32 = 5;
const WINDOW: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Circuits {
    /// By their other end, since libp2p reports each twice when its destination goes.
    open: HashMap<PeerId, u32>,
    /// When the present window began, and the requests in it, which may not be open yet.
    recent: Option<(Instant, u32)>,
}

impl Circuits {
    pub(crate) fn any(&self) -> bool {
        !self.open.is_empty()
    }

    pub(crate) fn count(&mut self, other: PeerId, change: i32) {
        let open = self.open.remove(&other).unwrap_or(0).saturating_add_signed(change);
        self.open.extend((open > 0).then_some((other, open)));
    }

    pub(crate) fn admit_visit(&mut self, now: Instant) -> bool {
        self.recent.take_if(|(began, _)| now - *began >= WINDOW);
        let (_, asked) = self.recent.get_or_insert((now, 0));
        let open: u32 = self.open.values().sum();
        let is_admitted = *asked < MAX_VISITS_PER_WINDOW && open + *asked < MAX_VISITS;
        *asked += u32::from(is_admitted);
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peer_id;

    #[test]
    fn a_close_that_is_reported_twice_leaves_the_other_circuits_counted() {
        let mut circuits = Circuits::default();
        let [gone, staying] = [1, 2].map(|n| peer_id([n; 32].into()));
        for (other, change) in [(gone, 1), (staying, 1), (gone, -1), (gone, -1)] {
            circuits.count(other, change);
        }
        assert!(circuits.any());
        circuits.count(staying, -1);
        assert!(!circuits.any());
    }

    #[test]
    fn a_burst_does_not_pass_a_visitors_limit() {
        let mut circuits = Circuits::default();
        let start = Instant::now();
        let admitted = [0, 1, 2, 3, 4].map(|n| {
            let count = (0..64).filter(|_| circuits.admit_visit(start + WINDOW * n)).count();
            circuits.count(peer_id([n as u8; 32].into()), count as i32);
            count
        });
        assert_eq!(admitted, [5, 5, 5, 1, 0]);
    }
}
