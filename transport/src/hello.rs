//! The first exchange on a connection, which takes the place of libp2p's `identify`.
//!
//! It also settles which connection two machines use. The one with the lower id is the *arbiter*.
//! The other greets it on every connection that was dialled for a link, and the arbiter answers
//! only on those that the link is to use. Nothing else is sent before that answer, so dropping a
//! spare connection loses nothing.

use std::time::Duration;

use bytes::Bytes;

use crate::frame::{self, FrameError};
use crate::route::Way;
use crate::{Stream, StreamProtocol};

pub(crate) const PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/hello/1");
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);
/// On a connection that is only for the DHT, the dialler sends a [`Card`] instead.
pub(crate) const CARD_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/card/1");
pub(crate) const MAX_CARD_LEN: usize = 1024;
/// An announcement with a certificate is about 20 KB.
const MAX_LEN: usize = 64 * 1024;
/// For this long after a link is made, a greeting that does not know of it has merely crossed it.
const CROSSING: Duration = Duration::from_secs(2);

#[derive(Clone, prost::Message)]
pub(crate) struct Hello {
    /// The software and its version, for people.
    #[prost(string, tag = "1")]
    pub(crate) version: String,
    /// Random, and new at each start of the process.
    #[prost(fixed64, tag = "2")]
    pub(crate) session: u64,
    /// In a greeting, the link that the sender holds, or 0. In an answer, the link that is made.
    #[prost(fixed64, tag = "3")]
    pub(crate) link: u64,
    #[prost(string, repeated, tag = "4")]
    pub(crate) protocols: Vec<String>,
    /// Where the sender sees the receiver: one address, or none through a relay.
    #[prost(bytes = "vec", repeated, tag = "5")]
    pub(crate) observed: Vec<Vec<u8>>,
    #[prost(bytes = "vec", repeated, tag = "6")]
    pub(crate) listening: Vec<Vec<u8>>,
    /// The sender's clock, in Unix milliseconds.
    #[prost(uint64, tag = "7")]
    pub(crate) time: u64,
    /// For the layer above.
    #[prost(bytes = "bytes", tag = "8")]
    pub(crate) greeting: Bytes,
    /// The sender has lately seen two processes with the receiver's key.
    #[prost(bool, tag = "9")]
    pub(crate) has_twin: bool,
}

/// Where a machine can be dialled, so that the DHT's tables come to hold it.
#[derive(prost::Message)]
pub(crate) struct Card {
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub(crate) listening: Vec<Vec<u8>>,
}

/// Sends `ours` unless this end is the arbiter, and waits for the other's hello.
pub(crate) async fn exchange(
    stream: &mut Stream,
    ours: Option<Hello>,
) -> Result<Hello, FrameError> {
    if let Some(ours) = ours {
        frame::write(stream, &ours).await?;
    }
    frame::read(stream, MAX_LEN).await
}

/// What the arbiter knows of the link that it already has to a peer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Held {
    pub(crate) link: u64,
    pub(crate) session: u64,
    pub(crate) age: Duration,
    pub(crate) way: Way,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// The peer has restarted or has lost the old link, so this connection starts a new one.
    Replace,
    /// The old link is alive at both ends, and this is a better way for it.
    Move,
    /// The old link is alive at both ends.
    Spare,
}

pub(crate) fn judge(held: Held, greeting: &Hello, way: Way) -> Verdict {
    let alive = greeting.link == held.link || held.age < CROSSING;
    match greeting.session == held.session && alive {
        false => Verdict::Replace,
        true if way.is_better_than(held.way) => Verdict::Move,
        true => Verdict::Spare,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_is_replaced_only_when_the_peer_has_lost_it() {
        let address = "127.0.0.1:1".parse().unwrap();
        let relayed = Way::Relayed(address);
        let tcp = Way::Tcp(address);
        let quic = Way::Quic(address);
        for (session, link, seconds, way, verdict) in [
            (1, 0, 0, tcp, Verdict::Spare),
            (1, 7, 60, relayed, Verdict::Spare),
            (1, 7, 60, quic, Verdict::Move),
            (1, 0, 60, relayed, Verdict::Replace),
            (2, 0, 0, quic, Verdict::Replace),
        ] {
            let held = Held { link: 7, session: 1, age: Duration::from_secs(seconds), way: tcp };
            assert_eq!(judge(held, &Hello { session, link, ..Hello::default() }, way), verdict);
        }
    }
}
