//! From a new connection to a link, or to none.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::random;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::{Driver, Tracked, Watchdog};
use crate::connection::{Connection, Inbound};
use crate::hello::{self, Card, Hello, Verdict};
use crate::network::Core;
use crate::swarm::MAX_PASSING;
use crate::{
    DialError, Ending, Link, NetworkEvent, Path, Stream, decode_addresses, encode_addresses, frame,
    nat,
};

const BAN: Duration = Duration::from_secs(60);
/// Time for a hello to reach a twin before its connection is closed.
const TWIN_LINGER: Duration = Duration::from_secs(1);
/// Probes and punches that one connection may have served at once.
const MAX_REQUESTS: usize = 4;

/// The end of one stage in a connection's life.
pub(super) enum Step {
    /// The stream for the hellos is open.
    Opened(Connection, Inbound, Stream),
    /// The peer's hello has come.
    Greeted(Connection, Inbound, Stream, Box<Hello>),
    /// The peer wants no link, and has said where it listens.
    Introduced(Connection, Card),
    /// No link will come of it.
    Passed(Connection),
    /// The peer may take it for a link, so it must be closed.
    Refused(Connection),
    Ended(Link),
}

impl Driver {
    pub(super) fn on_connection(&mut self, mut connection: Connection, mut inbound: Inbound) {
        let dial = self.dials.get(&connection.id);
        let for_link = dial.is_some();
        let is_outbound = connection.dialled;
        connection.dialled &= !dial.is_some_and(|dial| dial.punched);
        if self.banned.peek(&connection.machine).is_some_and(|since| since.elapsed() < BAN) {
            self.swarm.close_connection(connection.id);
            return self.answer_dial(connection.id, Err(DialError::Refused));
        }
        self.track(&connection);

        let card =
            (is_outbound && !for_link).then(|| Card { listening: self.listening(&connection) });
        self.steps.push(Box::pin(async move {
            let first = async {
                if for_link {
                    return Some(Ok(connection.open(hello::PROTOCOL).await.ok()?));
                }
                if let Some(card) = card {
                    let mut stream = connection.open(hello::CARD_PROTOCOL).await.ok()?;
                    return frame::write(&mut stream, &card).await.ok().and(None);
                }
                match inbound.recv().await? {
                    (protocol, stream) if protocol == hello::PROTOCOL => Some(Ok(stream)),
                    (protocol, mut stream) if protocol == hello::CARD_PROTOCOL => {
                        Some(Err(frame::read(&mut stream, hello::MAX_CARD_LEN).await.ok()?))
                    }
                    _ => None,
                }
            };
            match timeout(hello::TIMEOUT, first).await {
                Ok(Some(Ok(stream))) => Step::Opened(connection, inbound, stream),
                Ok(Some(Err(card))) => Step::Introduced(connection, card),
                _ => Step::Passed(connection),
            }
        }));
    }

    /// Connections that carry no link make way for new ones, so that none can keep a contact out.
    fn track(&mut self, connection: &Connection) {
        let passing = || self.connections.iter().filter(|(_, tracked)| tracked.link.is_none());
        if passing().count() >= MAX_PASSING
            && let Some((oldest, _)) = passing().min_by_key(|(_, tracked)| tracked.opened_at)
        {
            let oldest = *oldest;
            self.connections.remove(&oldest);
            self.swarm.close_connection(oldest);
        }
        if connection.dialled {
            self.swarm.behaviour_mut().dht.learn(connection.machine, &[connection.way().address()]);
        }
        let is_dialled_tcp = connection.dialled && connection.way().path() == Path::Tcp;
        let tcp = is_dialled_tcp
            .then(|| self.core.tcp_controls.take(connection.way().address()))
            .flatten();
        let connection = connection.clone();
        let watchdog = Watchdog::default();
        let tracked = Tracked { connection, opened_at: Instant::now(), link: None, watchdog, tcp };
        self.connections.insert(tracked.connection.id, tracked);
    }

    pub(super) fn on_step(&mut self, step: Step) {
        match step {
            Step::Opened(connection, inbound, mut stream) => {
                let held = self.core.link(connection.machine).map_or(0, |link| link.held().link);
                let ours = (!self.is_arbiter(&connection)).then(|| self.hello(&connection, held));
                self.steps.push(Box::pin(async move {
                    match timeout(hello::TIMEOUT, hello::exchange(&mut stream, ours)).await {
                        Ok(Ok(theirs)) => Step::Greeted(connection, inbound, stream, theirs.into()),
                        _ => Step::Passed(connection),
                    }
                }));
            }
            Step::Greeted(connection, inbound, stream, theirs) => {
                self.on_greeted(connection, inbound, stream, *theirs)
            }
            Step::Introduced(connection, card) => {
                let policy = &self.core.policy;
                let addresses = decode_addresses(&card.listening);
                let addresses = policy.filter(addresses, connection.scope(policy));
                self.swarm.behaviour_mut().dht.learn(connection.machine, &addresses);
            }
            Step::Passed(connection) => self.pass(&connection),
            Step::Refused(connection) => _ = self.swarm.close_connection(connection.id),
            Step::Ended(link) => self.on_ended(&link),
        }
    }

    fn on_greeted(
        &mut self,
        connection: Connection,
        inbound: Inbound,
        stream: Stream,
        theirs: Hello,
    ) {
        if !self.connections.contains_key(&connection.id) {
            return self.pass(&connection);
        }
        let held = self.core.link(connection.machine);
        let is_arbiter = self.is_arbiter(&connection);
        if let Some(held) = held.as_ref().filter(|held| !held.is_stalled())
            && self.twins.is_twin(held.machine(), held.held().session, theirs.session)
        {
            return self.turn_twin_away(&connection, stream);
        }
        let continued = match held {
            Some(held) if is_arbiter => {
                match hello::judge(held.held(), &theirs, connection.way()) {
                    Verdict::Spare => return self.pass(&connection),
                    Verdict::Move => Some(held),
                    Verdict::Replace => None,
                }
            }
            held => held.filter(|held| held.held().link == theirs.link),
        };
        let link = match continued {
            Some(link) => {
                link.attach(&connection, &theirs);
                tracing::debug!(machine = %link.machine().short(), way = ?link.way(), "link moved");
                link
            }
            None => {
                let id = if is_arbiter { u64::from_le_bytes(random()).max(1) } else { theirs.link };
                self.start_link(id, &connection, theirs)
            }
        };
        self.connections
            .entry(connection.id)
            .and_modify(|tracked| tracked.link = Some(link.clone()));
        self.swarm.behaviour_mut().dht.learn(link.machine(), &link.addresses());
        self.core.links.send_modify(|links| _ = links.insert(link.machine(), link.clone()));
        self.answer_dial(connection.id, Ok(link.clone()));

        let answer = is_arbiter.then(|| self.hello(&connection, link.held().link));
        self.core.spawn(serve_connection(self.core.clone(), link, inbound, stream, answer));
        self.tend_relays();
    }

    /// The other keeps the link, or the two would take it from each other without end. This one is
    /// told why.
    fn turn_twin_away(&mut self, connection: &Connection, mut stream: Stream) {
        let _ = self.events.try_send(NetworkEvent::Twins(connection.machine));
        let link = u64::from_le_bytes(random()).max(1);
        let answer = self.is_arbiter(connection).then(|| self.hello(connection, link));
        self.answer_dial(connection.id, Err(DialError::Refused));
        let connection = connection.clone();
        self.steps.push(Box::pin(async move {
            let answering = async {
                if let Some(answer) = answer {
                    let _ = frame::write(&mut stream, &answer).await;
                }
                std::future::pending::<()>().await;
            };
            let _ = timeout(TWIN_LINGER, answering).await;
            Step::Refused(connection)
        }));
    }

    fn start_link(&mut self, id: u64, connection: &Connection, theirs: Hello) -> Link {
        if let Some(old) = self.core.link(connection.machine) {
            old.close();
        }
        // The network is back, and QUIC has backed off too far to notice soon.
        let others = self.core.all_links();
        if !others.is_empty() && others.iter().all(Link::is_stalled) {
            self.core.network_changes.send_replace(());
        }
        if self.core.policy.is_global(connection.way().address())
            && !self.core.platform.is_simulated()
        {
            self.roaming.note_route(connection.way().address());
        }
        let (link, incoming) = Link::new(id, connection, theirs, &self.core);
        if self.events.try_send(NetworkEvent::Linked(link.clone(), incoming)).is_err() {
            link.close();
        }
        if link.path() != Path::Quic {
            self.core.spawn(nat::improve(self.core.clone(), link.clone()));
        }
        let ending = link.clone();
        self.steps.push(Box::pin(async move {
            ending.closed().await;
            Step::Ended(ending)
        }));
        link
    }

    /// The connection is left to fall idle, since the DHT or a relay may be using it. Whoever
    /// dialled it gets the link that there is.
    fn pass(&mut self, connection: &Connection) {
        let link = self.core.link(connection.machine);
        self.answer_dial(connection.id, link.ok_or(DialError::Refused));
    }

    fn on_ended(&mut self, link: &Link) {
        let machine = link.machine();
        let expelled = link.ending() == Some(Ending::Expelled);
        if expelled {
            self.banned.insert(machine, Instant::now());
        }
        for (id, tracked) in &self.connections {
            if tracked.link.as_ref() == Some(link)
                || (expelled && tracked.connection.machine == machine)
            {
                self.swarm.close_connection(*id);
            }
        }
        self.core.links.send_if_modified(|links| {
            links.get(&machine) == Some(link) && links.remove(&machine).is_some()
        });
    }

    fn is_arbiter(&self, connection: &Connection) -> bool {
        self.core.machine < connection.machine
    }

    fn hello(&self, connection: &Connection, link: u64) -> Hello {
        let way = connection.way();
        Hello {
            version: concat!("kith/", env!("CARGO_PKG_VERSION")).to_owned(),
            session: self.session,
            link,
            protocols: self.protocols.iter().map(ToString::to_string).collect(),
            observed: encode_addresses(
                (way.path() != Path::Relayed).then(|| way.address()).as_slice(),
            ),
            listening: self.listening(connection),
            time: self.core.platform.now().as_millis(),
            greeting: self.core.greeting.lock().clone(),
            has_twin: self.twins.has_twin(connection.machine),
        }
    }

    fn listening(&self, connection: &Connection) -> Vec<Vec<u8>> {
        let policy = &self.core.policy;
        let mut own = self.core.position.borrow().route(self.core.machine).addresses;
        own.retain(|address| policy.may_tell(*address, connection.proven_address()));
        encode_addresses(&policy.filter(own, connection.scope(policy)))
    }
}

/// Sends the arbiter's answer, and then hands out the streams of one of a link's connections.
async fn serve_connection(
    core: Arc<Core>,
    link: Link,
    mut inbound: Inbound,
    mut stream: Stream,
    answer: Option<Hello>,
) {
    if let Some(answer) = answer
        && !matches!(timeout(hello::TIMEOUT, frame::write(&mut stream, &answer)).await, Ok(Ok(())))
    {
        return link.close();
    }
    drop(stream);
    let room = Arc::new(Semaphore::new(MAX_REQUESTS));
    while let Some((protocol, stream)) = inbound.recv().await {
        if protocol != nat::PROBE_PROTOCOL && protocol != nat::PUNCH_PROTOCOL {
            link.deliver(protocol, stream);
        } else if let Ok(permit) = room.clone().try_acquire_owned() {
            let shared = core.clone();
            let link = link.clone();
            core.spawn(async move {
                match protocol == nat::PROBE_PROTOCOL {
                    true => nat::answer_probe(&shared, &link, stream).await,
                    false => nat::answer_punch(&shared, &link, stream).await,
                }
                drop(permit);
            });
        }
    }
}
