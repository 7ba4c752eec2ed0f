//! Finding machines on the LAN by multicast DNS.
//!
//! `libp2p-mdns` listens on every address, so that anyone on the internet can have it dial, and it
//! keeps all that it hears. This socket is bound to the group itself, which no router forwards.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use hickory_proto::op::{Message, MessageType, OpCode, Query};
use hickory_proto::rr::rdata::{A, PTR, SRV, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use kith_identity::MachineId;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::network::Core;
use crate::{Backoff, NetworkEvent, Path, Route, Scope, dial};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(224, 0, 0, 251), 5353);
const SERVICE: &str = "_kith._udp.local.";
/// RFC 6762 has a record multicast no more often.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// On a new network, this many announcements go with a question.
const QUESTIONS: u32 = 3;
const LIFETIME: Duration = Duration::from_secs(3 * LONGEST_PAUSE.as_secs());
const MAX_NEIGHBOURS: usize = 256;
/// However often a machine announces itself, it is dialled no more often for that.
const DIAL_PAUSE: Duration = Duration::from_millis(900);

/// Where machines on the LAN were last heard, and when.
pub(crate) struct Neighbours(LruCache<MachineId, (SocketAddr, Instant)>);

impl Default for Neighbours {
    fn default() -> Self {
        Self(LruCache::new(MAX_NEIGHBOURS))
    }
}

impl Neighbours {
    /// Adds a machine's address on the LAN, if it has one, before its others.
    pub(crate) fn complete(&self, machine: MachineId, addresses: &mut Vec<SocketAddr>) {
        let fresh = self.0.peek(&machine).filter(|(_, at)| at.elapsed() < LIFETIME);
        if let Some((address, _)) = fresh.filter(|(address, _)| !addresses.contains(address)) {
            addresses.insert(0, *address);
        }
    }

    /// Says whether it is news.
    fn note(&mut self, machine: MachineId, address: SocketAddr) -> bool {
        let is_news = self.0.peek(&machine).is_none_or(|(_, at)| at.elapsed() >= DIAL_PAUSE);
        if is_news {
            self.0.insert(machine, (address, Instant::now()));
        }
        is_news
    }
}

pub(crate) async fn meet_neighbours(core: Arc<Core>, events: mpsc::WeakSender<NetworkEvent>) {
    let mut network_changes = core.network_changes.subscribe();
    loop {
        network_changes.mark_unchanged();
        let listening = async {
            if let Err(error) = announce_and_listen(&core, &events).await {
                tracing::warn!("cannot look for peers on the LAN: {error}");
            }
            std::future::pending().await
        };
        tokio::select! {
            () = listening => {}
            _ = network_changes.changed() => {}
        }
    }
}

/// Announces and listens on the interfaces that there are now.
async fn announce_and_listen(
    core: &Arc<Core>,
    events: &mpsc::WeakSender<NetworkEvent>,
) -> io::Result<()> {
    let on_a_lan = |address: &SocketAddr| match address {
        SocketAddr::V4(address) if !address.ip().is_loopback() => Some(*address),
        _ => None,
    };
    let mut own: Vec<_> = core.position.borrow().listening.iter().filter_map(on_a_lan).collect();
    let socket = bind()?;
    own.retain(|address| socket.join_multicast_v4(*GROUP.ip(), *address.ip()).is_ok());

    let service = name(SERVICE);
    let mut packet = [0; 1500];
    let mut rounds = Backoff::exact(SHORTEST_PAUSE, 2.0, LONGEST_PAUSE);
    let mut next_round = Instant::now();
    let mut due = Instant::now();
    let mut earliest = Instant::now();
    while !own.is_empty() {
        tokio::select! {
            () = sleep_until(due) => {
                let is_round = Instant::now() >= next_round;
                send(&socket, &own, core.machine, is_round && rounds.failures() < QUESTIONS).await;
                if is_round {
                    next_round = Instant::now() + rounds.next_pause();
                }
                earliest = Instant::now() + SHORTEST_PAUSE;
                due = next_round.max(earliest);
            }
            received = socket.recv_from(&mut packet) => {
                let (length, source) = received?;
                let Ok(message) = Message::from_vec(&packet[..length]) else { continue };
                if message.metadata.message_type == MessageType::Response {
                    let Some((machine, port)) = read(&message) else { continue };
                    hear(core, events, machine, (source.ip(), port).into());
                } else if message.queries.iter().any(|query| query.name == service) {
                    due = earliest;
                }
            }
        }
    }
    Ok(())
}

fn bind() -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    #[cfg(unix)]
    socket.set_reuse_port(true)?;
    socket.set_nonblocking(true)?;
    socket.set_multicast_ttl_v4(255)?;
    socket.bind(&GROUP.into())?;
    UdpSocket::from_std(socket.into())
}

/// An interface that cannot be sent on is passed over.
async fn send(socket: &UdpSocket, own: &[SocketAddrV4], machine: MachineId, with_question: bool) {
    let mut question = Message::new(0, MessageType::Query, OpCode::Query);
    question.add_query(Query::query(name(SERVICE), RecordType::PTR));
    for address in own.iter() {
        if SockRef::from(socket).set_multicast_if_v4(address.ip()).is_ok() {
            let messages =
                [Some(announcement(machine, *address)), with_question.then(|| question.clone())];
            for packet in messages.into_iter().filter_map(|message| message?.to_vec().ok()) {
                let _ = socket.send_to(&packet, GROUP).await;
            }
        }
    }
}

fn announcement(machine: MachineId, address: SocketAddrV4) -> Message {
    // A label holds 63 bytes, so the whole id goes in the text.
    let instance = name(&format!("{machine:.32}.{SERVICE}"));
    let host = name(&format!("{machine:.32}.local."));
    let record =
        |name: &Name, data| Record::from_rdata(name.clone(), LIFETIME.as_secs() as u32, data);
    let text = TXT::try_new(std::iter::once(format!("machine={machine}").into_bytes()));
    let text = text.expect("it is shorter than 255 bytes");
    let mut message = Message::response(0, OpCode::Query);
    message.metadata.authoritative = true;
    message.add_answer(record(&name(SERVICE), RData::PTR(PTR(instance.clone()))));
    message.add_additionals([
        record(&instance, RData::SRV(SRV::new(0, 0, address.port(), host.clone()))),
        record(&instance, RData::TXT(text)),
        record(&host, RData::A(A(*address.ip()))),
    ]);
    message
}

/// The first machine in a response, and its port.
fn read(message: &Message) -> Option<(MachineId, u16)> {
    let service = name(SERVICE);
    let (instance, port) = message.all_sections().find_map(|record| match &record.data {
        RData::SRV(srv) if record.name.base_name() == service => Some((&record.name, srv.port)),
        _ => None,
    })?;
    let texts = message.all_sections().filter_map(|record| match &record.data {
        RData::TXT(txt) if record.name == *instance => Some(&txt.txt_data),
        _ => None,
    });
    let machine = texts
        .flatten()
        .find_map(|text| str::from_utf8(text.strip_prefix(b"machine=")?).ok()?.parse().ok());
    Some((machine?, port))
}

fn hear(
    core: &Arc<Core>,
    events: &mpsc::WeakSender<NetworkEvent>,
    machine: MachineId,
    address: SocketAddr,
) {
    let is_usable = core.policy.scope(address).is_some_and(|scope| scope != Scope::Loopback);
    if machine == core.machine || !is_usable || !core.neighbours.lock().note(machine, address) {
        return;
    }
    if core.link(machine).is_some_and(|link| link.path() == Path::Relayed) {
        let shared = core.clone();
        core.spawn(async move { _ = dial::directly(&shared, Some(machine), vec![address]).await });
    }
    // Half the queue is left to links, which are closed if they find it full.
    if let Some(events) =
        events.upgrade().filter(|events| events.capacity() > events.max_capacity() / 2)
    {
        let _ = events.try_send(NetworkEvent::Nearby(Route::new(machine, vec![address])));
    }
}

fn name(text: &str) -> Name {
    Name::from_ascii(text).expect("the labels are short and plain")
}
