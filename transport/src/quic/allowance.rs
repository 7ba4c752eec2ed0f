//! How many streams a peer may have open on one connection.
//!
//! quinn comes to keep a stream's buffers for each that is allowed, however few are open at once.
//! So the allowance starts small, and doubles whenever the peer nears it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::limits::MAX_STREAMS;

pub(super) const FIRST_STREAMS: u32 = 32;
/// A stream counts against its opener until the news of its end has come back, so the latest are
/// counted whether or not they are still open here.
const RECENT: Duration = Duration::from_secs(1);

/// Held by each stream that the peer has opened.
pub(super) type StreamPermit = Arc<()>;

pub(super) struct Allowance {
    streams: u32,
    permits: StreamPermit,
    /// When the present period began, and how many streams have been open since.
    period: Option<(Instant, usize)>,
}

impl Allowance {
    pub(super) fn new() -> Self {
        Self { streams: FIRST_STREAMS, permits: StreamPermit::default(), period: None }
    }

    /// Counts a new stream, and gives the new allowance if it has grown.
    pub(super) fn admit(&mut self, now: Instant) -> (StreamPermit, Option<u32>) {
        self.period.take_if(|(began, _)| now - *began >= RECENT);
        let (_, used) = self.period.get_or_insert((now, Arc::strong_count(&self.permits) - 1));
        *used += 1;
        let allowed = self.streams as usize;
        let grows = allowed < MAX_STREAMS && *used >= allowed / 4 * 3;
        self.streams <<= u32::from(grows);
        (self.permits.clone(), grows.then_some(self.streams))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_for_streams_that_last_or_come_fast_and_for_no_others() {
        let start = Instant::now();
        for (gap_ms, last, expected) in
            [(100, false, &[][..]), (1, false, &[64, 128, 256]), (5000, true, &[64, 128, 256])]
        {
            let mut allowance = Allowance::new();
            let mut held = Vec::new();
            let mut grown = Vec::new();
            for n in 0..1000 {
                let (permit, streams) = allowance.admit(start + Duration::from_millis(n * gap_ms));
                held.extend(last.then_some(permit));
                grown.extend(streams);
            }
            assert_eq!(grown, expected);
        }
    }
}
