//! Trying every way to a machine: QUIC first, and the others close behind.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Either, select, select_ok};
use kith_identity::MachineId;
use libp2p_core::Multiaddr;
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::driver::{Command, Dial};
use crate::network::Core;
use crate::route::{Way, circuit};
use crate::{Link, Path, Relay, Route};

/// QUIC's head start. If it finishes later all the same, the link moves to it.
const TCP_DELAY: Duration = Duration::from_millis(500);
const RELAY_DELAY: Duration = Duration::from_millis(250);

pub(crate) async fn to_machine(core: &Core, route: Route) -> Result<Link, DialError> {
    let Route { machine, mut addresses, relays } = route;
    core.neighbours.lock().complete(machine, &mut addresses);
    let delay = if addresses.is_empty() { Duration::ZERO } else { RELAY_DELAY };
    let mut attempts: Vec<BoxFuture<'_, _>> = Vec::new();
    if !addresses.is_empty() {
        attempts.push(directly(core, Some(machine), addresses).boxed());
    }
    // A relay that is this machine would have a link to the peer already.
    for relay in relays.into_iter().filter(|relay| relay.machine != core.machine) {
        attempts.push(sleep(delay).then(move |()| through(core, relay, machine)).boxed());
    }
    let attempt = async {
        match attempts.is_empty() {
            true => Err(DialError::NoRoute),
            false => Ok(select_ok(attempts).await?.0),
        }
    };
    tokio::select! {
        biased;
        link = linked(core, machine) => Ok(link),
        dialled = attempt => dialled,
    }
}

/// Dials even if there is a link already, which then moves if this way is better.
pub(crate) async fn directly(
    core: &Core,
    machine: Option<MachineId>,
    addresses: Vec<SocketAddr>,
) -> Result<Link, DialError> {
    let by = |way: fn(SocketAddr) -> Way| {
        let addresses = addresses.iter().map(|address| way(*address).multiaddr());
        once(core, machine, addresses.collect(), false)
    };
    let tcp = async {
        sleep(TCP_DELAY).await;
        let direct =
            machine.and_then(|machine| core.link(machine)).filter(|l| l.path() != Path::Relayed);
        match direct {
            Some(link) => Ok(link),
            None => by(Way::Tcp).await,
        }
    };
    // Where both fail, QUIC's reason is given: a closed TCP port says little.
    match select(pin!(by(Way::Quic)), pin!(tcp)).await {
        Either::Left((quic @ (Ok(_) | Err(DialError::OwnKey | DialError::Stopped)), _)) => quic,
        Either::Left((quic, tcp)) => tcp.await.or(quic),
        Either::Right((Ok(link), _)) => Ok(link),
        Either::Right((Err(_), quic)) => quic.await,
    }
}

async fn through(core: &Core, relay: Relay, machine: MachineId) -> Result<Link, DialError> {
    let link = tokio::select! {
        biased;
        link = linked(core, relay.machine) => Ok(link),
        dialled = directly(core, Some(relay.machine), relay.addresses) => dialled,
    };
    let link = link.map_err(|error| match error {
        DialError::Unreachable(cause) => DialError::NoRelay(cause),
        other => other,
    })?;
    let _turn = link.circuit_turn().await;
    let address = circuit(relay.machine, link.remote_address());
    once(core, Some(machine), vec![address], false).await.map_err(|error| match error {
        DialError::Unreachable(cause) => DialError::Unreachable(format!("by its relay: {cause}")),
        other => other,
    })
}

/// One dial by the swarm. `punched` says that the addresses are good only for this moment.
pub(crate) async fn once(
    core: &Core,
    machine: Option<MachineId>,
    addresses: Vec<Multiaddr>,
    punched: bool,
) -> Result<Link, DialError> {
    let (reply, dialled) = oneshot::channel();
    let command = Command::Dial(machine, addresses, Dial { punched, reply });
    core.commands.send(command).await.or(Err(DialError::Stopped))?;
    dialled.await.or(Err(DialError::Stopped))?
}

/// Waits until there is a link to `machine`, whoever makes it.
async fn linked(core: &Core, machine: MachineId) -> Link {
    let mut links = core.links.subscribe();
    loop {
        if let Some(link) = core.link(machine) {
            return link;
        }
        let _ = links.changed().await;
    }
}

/// Why no link was made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum DialError {
    #[error("it has no address that can be dialled, and no relay")]
    NoRoute,
    #[error("it does not answer ({0})")]
    Unreachable(String),
    #[error("its relay does not answer ({0})")]
    NoRelay(String),
    #[error("the machine at that address has this machine's own key")]
    OwnKey,
    #[error("it refused the connection")]
    Refused,
    #[error("this node has too many connections")]
    Full,
    #[error("this node has stopped")]
    Stopped,
}

impl From<libp2p_swarm::DialError> for DialError {
    fn from(error: libp2p_swarm::DialError) -> Self {
        use libp2p_core::transport::TransportError;
        use libp2p_swarm::DialError::*;

        match error {
            // Every dial here has an address, and the swarm strikes out only its own.
            NoAddresses | LocalPeerId { .. } => Self::OwnKey,
            Denied { .. } => Self::Full,
            Aborted | DialPeerConditionFalse(_) | WrongPeerId { .. } => Self::Refused,
            Transport(errors) => {
                let mut causes = errors.iter().filter_map(|(_, error)| match error {
                    TransportError::Other(cause) => Some(cause.to_string()),
                    TransportError::MultiaddrNotSupported(_) => None,
                });
                Self::Unreachable(causes.next_back().unwrap_or_default())
            }
        }
    }
}
