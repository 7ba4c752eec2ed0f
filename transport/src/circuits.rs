//! The circuits that this machine relays for one peer.

use std::time::{Duration, Instant};

/// For a visitor: a peer that may call guests but not be one. libp2p counts its circuits against
/// those guests too.
const MAX_VISITS: u32 = 16;
/// Past ten unanswered requests to one guest, libp2p drops each and never frees its place.
/// This keeps one visitor from doing that to a guest that answers promptly.
const MAX_VISITS_PER_WINDOW: u32 = 5;
const WINDOW: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Circuits {
    open: u32,
    /// When the present window began, and the requests in it, which may not be open yet.
    recent: Option<(Instant, u32)>,
}

impl Circuits {
    pub(crate) fn any(&self) -> bool {
        self.open > 0
    }

    pub(crate) fn count(&mut self, change: i32) {
        self.open = self.open.saturating_add_signed(change);
    }

    pub(crate) fn admit_visit(&mut self, now: Instant) -> bool {
        self.recent.take_if(|(began, _)| now - *began >= WINDOW);
        let (_, asked) = self.recent.get_or_insert((now, 0));
        let is_admitted = *asked < MAX_VISITS_PER_WINDOW && self.open + *asked < MAX_VISITS;
        *asked += u32::from(is_admitted);
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_does_not_pass_a_visitors_limit() {
        let (mut circuits, start) = (Circuits::default(), Instant::now());
        let admitted = [0, 1, 2, 3, 4].map(|n| {
            let count = (0..64).filter(|_| circuits.admit_visit(start + WINDOW * n)).count();
            circuits.count(count as i32);
            count
        });
        assert_eq!(admitted, [5, 5, 5, 1, 0]);
    }
}
