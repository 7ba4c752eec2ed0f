//! Bounds by size the cache that gossipsub keeps for peers that missed a message. By itself it is
//! bounded only by time, so it would grow with the rate of messages.

use std::collections::VecDeque;
use std::time::Duration;

use libp2p_gossipsub::MessageId;
use tokio::time::Instant;

/// Gossipsub keeps a message for this many heartbeats, which are a second apart.
pub(crate) const SECONDS: usize = 3;
const MAX_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(crate) struct History {
    messages: VecDeque<(MessageId, usize, Instant)>,
    bytes: usize,
}

impl History {
    /// Counts a message in, and gives those that must leave the cache early to make room.
    pub(crate) fn add(&mut self, id: MessageId, len: usize, now: Instant) -> Vec<MessageId> {
        self.messages.push_back((id, len, now));
        self.bytes += len;
        let is_gone = |added| now - added >= Duration::from_secs(SECONDS as u64);
        let mut excess = Vec::new();
        while let Some((id, len, added)) =
            self.messages.pop_front_if(|(_, _, added)| self.bytes > MAX_BYTES || is_gone(*added))
        {
            self.bytes -= len;
            excess.extend((!is_gone(added)).then_some(id));
        }
        excess
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_make_room_unless_they_have_expired() {
        let mut history = History::default();
        let start = Instant::now();
        let mut add = |n, second| {
            let now = start + Duration::from_secs(second);
            history.add(MessageId::new(&[n]), MAX_BYTES / 2, now)
        };
        assert_eq!([add(1, 0), add(2, 0)].concat(), []);
        assert_eq!(add(3, 1), [MessageId::new(&[1])]);
        assert_eq!([add(4, 9), add(5, 9)].concat(), []);
    }
}
