//! Notices a silent QUIC peer long before the idle timeout, which has to outlast a keep-alive.

use quinn::ConnectionStats;

/// In the driver's ticks, which a process that is held up does not count.
const STALLED_AFTER: u32 = 5;
const DEAD_AFTER: u32 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Answering,
    Stalled,
    Dead,
}

#[derive(Debug, Default)]
pub(super) struct Watchdog {
    received: u64,
    /// Frames that call for an acknowledgement, when something last arrived.
    asked: u64,
    silent_ticks: u32,
}

impl Watchdog {
    pub(super) fn tick(&mut self, stats: &ConnectionStats) -> Health {
        let sent = &stats.frame_tx;
        self.observe(stats.udp_rx.datagrams, sent.stream + sent.ping + sent.immediate_ack)
    }

    /// A frame that left just after the last arrival is missed here, but quinn's probes for its
    /// loss are not. They repeat nothing, and only ask for an immediate acknowledgement.
    fn observe(&mut self, received: u64, asked: u64) -> Health {
        if received != self.received {
            *self = Self { received, asked, silent_ticks: 0 };
        }
        self.silent_ticks += u32::from(asked != self.asked);
        match self.silent_ticks {
            ..STALLED_AFTER => Health::Answering,
            STALLED_AFTER..DEAD_AFTER => Health::Stalled,
            DEAD_AFTER.. => Health::Dead,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silence_counts_only_after_a_question() {
        let mut watchdog = Watchdog::default();
        let mut after =
            |ticks, received, asked| (0..ticks).map(|_| watchdog.observe(received, asked)).last();
        assert_eq!(after(100, 1, 1), Some(Health::Answering));
        assert_eq!(after(4, 1, 2), Some(Health::Answering));
        assert_eq!(after(11, 1, 2), Some(Health::Stalled));
        assert_eq!(after(1, 2, 2), Some(Health::Answering));
        assert_eq!(after(16, 2, 3), Some(Health::Dead));
    }
}
