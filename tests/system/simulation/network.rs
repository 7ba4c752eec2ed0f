//! Datagrams between machines in memory, delayed and lost as a seed has it.

use std::collections::{HashMap, HashSet};
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll};
use std::time::Duration;

use kith_transport::quinn::udp::{RecvMeta, Transmit};
use kith_transport::quinn::{AsyncUdpSocket, UdpPoller};
use tokio::sync::mpsc;

/// Each datagram has a delay of its own, so some overtake others.
const DELAY_MS: Range<u64> = 10..20;
const LOSS: f64 = 0.02;
/// Datagrams that wait at one socket. More are lost.
const QUEUE: usize = 1024;

/// A datagram, and where it came from.
type Datagram = (SocketAddr, Vec<u8>);

#[derive(Debug, Clone)]
pub(super) struct Network(Arc<Mutex<State>>);

#[derive(Debug)]
struct State {
    random: fastrand::Rng,
    sockets: HashMap<SocketAddr, mpsc::Sender<Datagram>>,
    /// One side of the partition.
    cut_off: HashSet<IpAddr>,
    last_port: u16,
}

impl Network {
    pub(super) fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            random: fastrand::Rng::with_seed(seed),
            sockets: HashMap::new(),
            cut_off: HashSet::new(),
            last_port: 30_000,
        })))
    }

    /// Opens a socket, in place of any that had the address. Port 0 is a new port.
    pub(super) fn bind(&self, ip: IpAddr, port: u16) -> Arc<dyn AsyncUdpSocket> {
        let mut state = self.state();
        state.last_port += 1;
        let address = SocketAddr::new(ip, if port == 0 { state.last_port } else { port });
        let (sender, incoming) = mpsc::channel(QUEUE);
        state.sockets.insert(address, sender);
        Arc::new(Socket { network: self.clone(), address, incoming: incoming.into() })
    }

    /// Stops a machine's present sockets from sending and receiving, for good.
    pub(super) fn unplug(&self, ip: IpAddr) {
        self.state().sockets.retain(|address, _| address.ip() != ip);
    }

    /// Parts these machines from all others, in place of any earlier partition.
    pub(super) fn cut_off(&self, ips: HashSet<IpAddr>) {
        self.state().cut_off = ips;
    }

    fn send(&self, from: SocketAddr, to: SocketAddr, bytes: Vec<u8>) {
        let mut state = self.state();
        let is_cut = state.cut_off.contains(&from.ip()) != state.cut_off.contains(&to.ip());
        if is_cut || state.random.f64() < LOSS {
            return;
        }
        let Some(socket) = state.sockets.get(&to).cloned() else { return };
        let delay = Duration::from_millis(state.random.u64(DELAY_MS));
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            let _ = socket.try_send((from, bytes));
        });
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

#[derive(Debug)]
struct Socket {
    network: Network,
    address: SocketAddr,
    incoming: Mutex<mpsc::Receiver<Datagram>>,
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        if self.network.state().sockets.contains_key(&self.address) {
            self.network.send(self.address, transmit.destination, transmit.contents.to_vec());
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let Poll::Ready(Some((addr, bytes))) = self.incoming.lock().unwrap().poll_recv(cx) else {
            return Poll::Pending;
        };
        let len = bytes.len();
        buffers[0][..len].copy_from_slice(&bytes);
        meta[0] = RecvMeta { addr, len, stride: len, ..RecvMeta::default() };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
