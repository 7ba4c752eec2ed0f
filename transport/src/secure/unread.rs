//! Counts the memory that yamux holds for a connection's readers, and charges it to the [`Budget`].
//!
//! yamux does not say how much it holds. So the count goes up as data frames pass from the socket
//! to yamux, and down as streams are read.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite, FutureExt};
use libp2p_core::muxing::{
    StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox,
};
use libp2p_core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p_core::{Endpoint, PeerId};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::budget::{Account, Budget};
use super::frames::{Frame, Scanner};
use super::muxer::MAX_STREAMS_IN_ALL;
use crate::limits::MAX_STREAMS;

/// What a frame takes beyond its bytes: yamux gives each an allocation, and a place in a queue.
const FRAME_COST: usize = 64;

/// A yamux connection that fails once the [`Budget`] evicts it.
pub(super) struct Counted {
    yamux: StreamMuxerBox,
    ledger: Arc<Mutex<Ledger>>,
    evicted: Pin<Box<WaitForCancellationFutureOwned>>,
    /// Streams that the peer has opened, and the swarm has yet to ask for.
    arrived: VecDeque<CountedStream>,
    next_outbound_id: u32,
}

impl Counted {
    /// Starts yamux on a secured `socket`.
    pub(super) async fn start<T>(
        socket: T,
        role: Endpoint,
        peer: PeerId,
        budget: &Budget,
    ) -> io::Result<Self>
    where
        T: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let account = budget.open_account(peer);
        let evicted = Box::pin(account.evicted.clone().cancelled_owned());
        let ledger = Arc::new(Mutex::new(Ledger::new(account)));
        let socket = Socket { inner: socket, scanner: Scanner::default(), ledger: ledger.clone() };
        let mut config = libp2p_yamux::Config::default();
        config.set_max_num_streams(MAX_STREAMS_IN_ALL);
        let yamux = match role {
            Endpoint::Dialer => config.upgrade_outbound(socket, "").await?,
            Endpoint::Listener => config.upgrade_inbound(socket, "").await?,
        };
        Ok(Self {
            yamux: StreamMuxerBox::new(yamux),
            ledger,
            evicted,
            arrived: VecDeque::new(),
            // In yamux the dialler numbers its streams 1, 3, 5 and so on, and the listener 2, 4, 6.
            next_outbound_id: if role.is_dialer() { 1 } else { 2 },
        })
    }

    /// Drives the connection until the peer opens a stream.
    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<CountedStream>> {
        if self.evicted.poll_unpin(cx).is_ready() {
            return Poll::Ready(Err(over_budget()));
        }
        let Poll::Ready(stream) = self.yamux.poll_inbound_unpin(cx)? else {
            self.ledger.lock().note_idle();
            return Poll::Pending;
        };
        let id = self.ledger.lock().open_inbound();
        Poll::Ready(Ok(CountedStream { inner: stream, id, ledger: self.ledger.clone() }))
    }
}

impl StreamMuxer for Counted {
    type Substream = CountedStream;
    type Error = io::Error;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<CountedStream>> {
        match self.arrived.pop_front() {
            Some(stream) => Poll::Ready(Ok(stream)),
            None => self.poll_accept(cx),
        }
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<CountedStream>> {
        let stream = ready!(self.yamux.poll_outbound_unpin(cx))?;
        let id = self.next_outbound_id;
        self.next_outbound_id = id.wrapping_add(2);
        self.ledger.lock().streams.insert(id, Buffer::default());
        Poll::Ready(Ok(CountedStream { inner: stream, id, ledger: self.ledger.clone() }))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.yamux.poll_close_unpin(cx)
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        let stream = ready!(self.poll_accept(cx))?;
        if self.arrived.len() < MAX_STREAMS {
            self.arrived.push_back(stream);
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

fn over_budget() -> io::Error {
    io::Error::other("strangers have left too much unread, and this peer the most")
}

/// What yamux holds for one connection.
struct Ledger {
    account: Account,
    streams: HashMap<u32, Buffer>,
    /// The cost of all those buffers.
    buffered: usize,
    /// The cost of what came for streams that nobody here has. yamux keeps a dropped stream's bytes
    /// for as long as it cannot write to the socket.
    orphaned: usize,
    last_frame: Frame,
    is_write_blocked: bool,
}

impl Ledger {
    fn new(account: Account) -> Self {
        Self {
            account,
            streams: HashMap::new(),
            buffered: 0,
            orphaned: 0,
            last_frame: Frame::default(),
            is_write_blocked: false,
        }
    }

    fn note_frame(&mut self, frame: Frame) {
        self.last_frame = frame;
        if self.streams.contains_key(&frame.stream) {
            self.change(frame.stream, |buffer| buffer.push(frame.data_len));
        } else {
            self.orphaned = self.orphaned.saturating_add(frame.data_len).saturating_add(FRAME_COST);
            self.charge();
        }
    }

    /// Gives the id of the stream that yamux has just handed over. It does that as soon as it has
    /// read the stream's first frame, and before it reads another.
    fn open_inbound(&mut self) -> u32 {
        let Frame { stream, data_len } = self.last_frame;
        self.orphaned = self.orphaned.saturating_sub(data_len + FRAME_COST);
        self.streams.entry(stream).or_default();
        self.change(stream, |buffer| buffer.push(data_len));
        stream
    }

    fn close(&mut self, stream: u32) {
        let cost = self.streams.remove(&stream).map_or(0, |buffer| buffer.cost());
        self.buffered -= cost;
        self.orphaned = self.orphaned.saturating_add(cost);
    }

    /// yamux has done all that it can. Unless the socket held it up, it has let go of dropped
    /// streams, and has at most the frame that it is reading.
    fn note_idle(&mut self) {
        if !self.is_write_blocked && self.orphaned > self.last_frame.data_len {
            self.orphaned = self.last_frame.data_len;
            self.charge();
        }
    }

    fn change(&mut self, stream: u32, change: impl FnOnce(&mut Buffer)) {
        let Some(buffer) = self.streams.get_mut(&stream) else { return };
        self.buffered -= buffer.cost();
        change(buffer);
        self.buffered += buffer.cost();
        self.charge();
    }

    fn charge(&self) {
        self.account.set(self.buffered.saturating_add(self.orphaned), Instant::now());
    }
}

/// The unread frames of one stream.
#[derive(Default)]
struct Buffer {
    /// What is left of each, oldest first.
    frames: VecDeque<usize>,
    bytes: usize,
}

impl Buffer {
    fn push(&mut self, len: usize) {
        if len > 0 {
            self.frames.push_back(len);
            self.bytes += len;
        }
    }

    fn consume(&mut self, mut len: usize) {
        while len > 0
            && let Some(oldest) = self.frames.front_mut()
        {
            let taken = len.min(*oldest);
            *oldest -= taken;
            self.bytes -= taken;
            len -= taken;
            if *oldest == 0 {
                self.frames.pop_front();
            }
        }
    }

    /// By capacity, since yamux's queue does not shrink either.
    fn cost(&self) -> usize {
        self.bytes + self.frames.capacity() * FRAME_COST
    }
}

/// The socket, as yamux sees it.
struct Socket<T> {
    inner: T,
    scanner: Scanner,
    ledger: Arc<Mutex<Ledger>>,
}

impl<T: AsyncRead + Unpin> AsyncRead for Socket<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let Self { inner, scanner, ledger } = self.get_mut();
        let len = ready!(Pin::new(inner).poll_read(cx, buffer))?;
        let mut ledger = ledger.lock();
        scanner.scan(&buffer[..len], |frame| ledger.note_frame(frame));
        match ledger.account.evicted.is_cancelled() {
            true => Poll::Ready(Err(over_budget())),
            false => Poll::Ready(Ok(len)),
        }
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Socket<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.inner).poll_write(cx, bytes);
        self.ledger.lock().is_write_blocked = poll.is_pending();
        poll
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}

/// A stream of a [`Counted`] connection.
pub(super) struct CountedStream {
    inner: SubstreamBox,
    id: u32,
    ledger: Arc<Mutex<Ledger>>,
}

impl AsyncRead for CountedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let len = ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
        self.ledger.lock().change(self.id, |buffer| buffer.consume(len));
        Poll::Ready(Ok(len))
    }
}

impl AsyncWrite for CountedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}

impl Drop for CountedStream {
    fn drop(&mut self) {
        self.ledger.lock().close(self.id);
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use futures::{AsyncReadExt, AsyncWriteExt};
    use tokio::sync::mpsc;
    use tokio::time::timeout;
    use tokio_util::compat::TokioAsyncReadCompatExt;

    use super::*;
    use crate::peer_id;

    const PATIENCE: Duration = Duration::from_secs(20);
    const KIB: usize = 1024;
    const LIMIT: usize = 512 * KIB;

    /// One end of a connection, driven by a task of its own.
    struct End {
        opened: mpsc::Receiver<CountedStream>,
        accepted: mpsc::Receiver<CountedStream>,
    }

    impl End {
        fn drive(mut muxer: Counted) -> Self {
            let (open, opened) = mpsc::channel(8);
            let (accept, accepted) = mpsc::channel(8);
            tokio::spawn(poll_fn(move |cx| -> Poll<io::Result<()>> {
                while let Ok(place) = open.try_reserve() {
                    place.send(ready!(muxer.poll_outbound_unpin(cx))?);
                }
                loop {
                    let _ = accept.try_send(ready!(muxer.poll_inbound_unpin(cx))?);
                }
            }));
            Self { opened, accepted }
        }

        /// Opens a stream and writes `frames` frames of `len` bytes. Gives both of its ends.
        async fn send(&mut self, to: &mut Self, frames: usize, len: usize) -> [CountedStream; 2] {
            let mut near = self.opened.recv().await.unwrap();
            near.write_all(b"?").await.unwrap();
            let far = to.accepted.recv().await.unwrap();
            for _ in 0..frames {
                let _ = near.write_all(&vec![0; len]).await;
            }
            [near, far]
        }

        async fn closed(&mut self) {
            let end = timeout(PATIENCE, self.accepted.recv()).await;
            assert!(end.unwrap().is_none());
        }
    }

    /// The peer's end of a connection, and the end that is under `budget`.
    async fn connect(budget: &Budget, peer: u8) -> (End, End) {
        let peer = peer_id([peer; 32].into());
        let (theirs, ours) = tokio::io::duplex(16 * KIB);
        let unlimited = Budget::new(usize::MAX);
        let theirs = Counted::start(theirs.compat(), Endpoint::Dialer, peer, &unlimited).await;
        let ours = Counted::start(ours.compat(), Endpoint::Listener, peer, budget).await;
        (End::drive(theirs.unwrap()), End::drive(ours.unwrap()))
    }

    async fn assert_carries(from: &mut CountedStream, to: &mut CountedStream, len: usize) {
        let mut bytes = vec![0; len];
        let sent = bytes.clone();
        let carrying = futures::future::try_join(from.write_all(&sent), to.read_exact(&mut bytes));
        timeout(PATIENCE, carrying).await.unwrap().unwrap();
    }

    #[tokio::test]
    async fn strangers_share_one_budget_and_the_one_that_holds_most_is_closed() {
        let budget = Budget::new(LIMIT);
        let (mut greedy, mut from_greedy) = connect(&budget, 1).await;
        let (mut modest, mut from_modest) = connect(&budget, 2).await;
        let _first = greedy.send(&mut from_greedy, 1, 200 * KIB).await;
        let _second = greedy.send(&mut from_greedy, 1, 200 * KIB).await;
        let [mut near, mut far] = modest.send(&mut from_modest, 1, 200 * KIB).await;
        from_greedy.closed().await;
        far.read_exact(&mut vec![0; 1 + 200 * KIB]).await.unwrap();
        assert_carries(&mut near, &mut far, 1024 * KIB).await;
    }

    #[tokio::test]
    async fn tiny_frames_count_for_the_memory_that_they_take() {
        let budget = Budget::new(LIMIT);
        let (mut stranger, mut ours) = connect(&budget, 1).await;
        let _unread = stranger.send(&mut ours, LIMIT / FRAME_COST + 1, 1).await;
        ours.closed().await;
    }

    #[tokio::test]
    async fn what_is_read_or_dropped_no_longer_counts() {
        let budget = Budget::new(LIMIT);
        let (mut stranger, mut ours) = connect(&budget, 1).await;
        let [mut near, mut far] = ours.send(&mut stranger, 0, 0).await;
        for _ in 0..6 {
            let _dropped = stranger.send(&mut ours, 1, 200 * KIB).await;
            assert_carries(&mut far, &mut near, 200 * KIB).await;
        }
    }

    #[tokio::test]
    async fn answers_on_streams_that_this_end_opened_count() {
        let budget = Budget::new(LIMIT);
        let (mut stranger, mut ours) = connect(&budget, 1).await;
        let mut unread = Vec::new();
        for _ in 0..3 {
            let [near, mut far] = ours.send(&mut stranger, 0, 0).await;
            let _ = far.write_all(&vec![0; 200 * KIB]).await;
            unread.push([near, far]);
        }
        ours.closed().await;
    }

    #[tokio::test]
    async fn a_contact_is_outside_the_budget() {
        let budget = Budget::new(LIMIT);
        let (mut contact, mut ours) = connect(&budget, 1).await;
        let peer = peer_id([1; 32].into());
        budget.set_exempt(peer, true);
        let mut unread = Vec::new();
        for _ in 0..4 {
            unread.push(contact.send(&mut ours, 1, 200 * KIB).await);
        }
        let [mut near, mut far] = contact.send(&mut ours, 0, 0).await;
        assert_carries(&mut near, &mut far, 200 * KIB).await;
        budget.set_exempt(peer, false);
        ours.closed().await;
    }
}
