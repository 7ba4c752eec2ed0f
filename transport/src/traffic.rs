//! Counts the bytes that streams carry, whichever transport is under them.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};

use futures::{AsyncRead, AsyncWrite};
use libp2p_core::PeerId;
use libp2p_core::muxing::{
    StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox,
};

use crate::WeakMap;

/// Bytes on streams. Handshakes, packet headers and retransmissions are not counted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// The bytes that this machine has sent.
    pub sent: u64,
    /// The bytes that this machine has received.
    pub received: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Meter {
    sent: AtomicU64,
    received: AtomicU64,
}

impl Meter {
    pub(crate) fn read(&self) -> Traffic {
        Traffic { sent: self.sent.load(Relaxed), received: self.received.load(Relaxed) }
    }
}

/// A meter for all traffic, and one for each peer that lasts while a connection or link holds it.
#[derive(Debug, Default)]
pub(crate) struct Meters {
    total: Arc<Meter>,
    peers: WeakMap<PeerId, Meter>,
}

impl Meters {
    pub(crate) fn total(&self) -> Traffic {
        self.total.read()
    }

    pub(crate) fn of(&self, peer: PeerId) -> Arc<Meter> {
        self.peers.get_or_insert_with(&peer, Meter::default)
    }

    /// A circuit is left out of the total, which has it already as a stream to the relay.
    pub(crate) fn attach(
        &self,
        peer: PeerId,
        inner: StreamMuxerBox,
        is_circuit: bool,
    ) -> Metered<StreamMuxerBox> {
        let total = (!is_circuit).then(|| self.total.clone());
        Metered { inner, meters: [self.of(peer)].into_iter().chain(total).collect() }
    }
}

/// A muxer, or one of its streams.
pub(crate) struct Metered<T> {
    inner: T,
    meters: Arc<[Arc<Meter>]>,
}

impl<T> Metered<T> {
    fn share<S>(&self, inner: S) -> Metered<S> {
        Metered { inner, meters: self.meters.clone() }
    }

    fn count(&self, way: fn(&Meter) -> &AtomicU64, bytes: usize) -> usize {
        self.meters.iter().for_each(|meter| _ = way(meter).fetch_add(bytes as u64, Relaxed));
        bytes
    }
}

impl StreamMuxer for Metered<StreamMuxerBox> {
    type Substream = Metered<SubstreamBox>;
    type Error = io::Error;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Self::Substream>> {
        self.inner.poll_inbound_unpin(cx).map_ok(|stream| self.share(stream))
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Self::Substream>> {
        self.inner.poll_outbound_unpin(cx).map_ok(|stream| self.share(stream))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.poll_close_unpin(cx)
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        self.inner.poll_unpin(cx)
    }
}

impl AsyncRead for Metered<SubstreamBox> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let read = Pin::new(&mut self.inner).poll_read(cx, buffer);
        read.map_ok(|bytes| self.count(|meter| &meter.received, bytes))
    }
}

impl AsyncWrite for Metered<SubstreamBox> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.inner).poll_write(cx, bytes);
        written.map_ok(|bytes| self.count(|meter| &meter.sent, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}
