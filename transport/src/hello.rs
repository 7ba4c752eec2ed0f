//! The first exchange on a connection, which takes the place of libp2p's `identify`.
//!
//! It also settles which connection two machines use. The one with the lower id is the *arbiter*.
//! The other greets it on every connection, and the arbiter answers only on the one that it keeps.
//! Nothing else is sent before that answer, so closing a spare connection loses nothing.

use std::io;
use std::time::Duration;

use bytes::Bytes;

use crate::frame::{self, FrameError};
use crate::streams::{Connection, Inbound};
use crate::{Stream, StreamProtocol};

pub(crate) const PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/hello/1");
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);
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
    /// Where the sender sees the receiver: one address at most.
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
}

/// Greets the arbiter, and waits for its answer.
pub(crate) async fn greet(connection: &Connection, ours: &Hello) -> Result<Hello, FrameError> {
    let mut stream = connection.open(PROTOCOL).await.map_err(io::Error::other)?;
    frame::write(&mut stream, ours).await?;
    frame::read(&mut stream, MAX_LEN).await
}

/// Waits, as the arbiter, for a greeting and the stream on which to answer it.
pub(crate) async fn hear(inbound: &mut Inbound) -> Result<(Hello, Stream), FrameError> {
    match inbound.recv().await {
        Some((protocol, mut stream)) if protocol == PROTOCOL => {
            Ok((frame::read(&mut stream, MAX_LEN).await?, stream))
        }
        Some(_) => Err(FrameError::Malformed),
        None => Err(io::Error::from(io::ErrorKind::ConnectionAborted).into()),
    }
}

/// What the arbiter knows of the link that it already has to a peer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Held {
    pub(crate) link: u64,
    pub(crate) session: u64,
    pub(crate) age: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// The peer has restarted or has lost the old link, so this connection starts a new one.
    Replace,
    /// The old link is alive at both ends.
    Spare,
}

pub(crate) fn judge(held: Held, greeting: &Hello) -> Verdict {
    let alive = greeting.link == held.link || held.age < CROSSING;
    if greeting.session == held.session && alive { Verdict::Spare } else { Verdict::Replace }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_is_replaced_only_when_the_peer_has_lost_it() {
        for (session, link, seconds, verdict) in [
            (1, 0, 0, Verdict::Spare),
            (1, 7, 60, Verdict::Spare),
            (1, 0, 60, Verdict::Replace),
            (2, 0, 0, Verdict::Replace),
        ] {
            let held = Held { link: 7, session: 1, age: Duration::from_secs(seconds) };
            assert_eq!(judge(held, &Hello { session, link, ..Hello::default() }), verdict);
        }
    }
}
