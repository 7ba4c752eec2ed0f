//! The task that measures this machine's position, again and again.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use kith_identity::random;
use tokio::sync::{mpsc, oneshot};
use tokio::time::error::Elapsed;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::position::Sighting;
use super::{NatType, PortMapping};
use crate::frame::FrameError;
use crate::network::Core;
use crate::{Ending, Link, Path, Pong, Scope, Standing};

/// Peers asked where they see this machine, for each of IPv4 and IPv6.
const WITNESSES: usize = 3;
/// A machine with its own public address is tested this many times more rarely.
const SETTLED_FACTOR: u32 = 20;
/// After a change of network, a link that does not answer within this and a few round trips is
/// dead.
const PING_TIMEOUT: Duration = Duration::from_millis(1500);
/// An address comes up a moment before its routes do.
const SETTLE_TIME: Duration = Duration::from_millis(100);

pub(crate) async fn keep_surveying(
    core: Arc<Core>,
    retest: Duration,
    mut requests: mpsc::Receiver<oneshot::Sender<bool>>,
) {
    let mut links = core.links.subscribe();
    let mut network_changes = core.network_changes.subscribe();
    let mut position = core.position.subscribe();
    let mut known = inputs(&core);
    let mut due = Instant::now() + retest;
    let mut has_moved = false;
    loop {
        let mut waiter = None;
        if !has_moved {
            tokio::select! {
                Ok(()) = network_changes.changed() => has_moved = true,
                Some(done) = requests.recv() => waiter = Some(done),
                () = sleep_until(due) => {}
                Ok(()) = links.changed() => if inputs(&core) == known { continue },
                Ok(()) = position.changed() => if inputs(&core) == known { continue },
            }
        }
        let round = async {
            if has_moved {
                sleep(SETTLE_TIME).await;
                end_dead_links(&core).await;
            }
            known = inputs(&core);
            let was_seen = survey(&core, has_moved).await;
            waiter.into_iter().for_each(|done| _ = done.send(was_seen));
        };
        // A new change of network makes whatever is being measured out of date.
        has_moved = tokio::select! {
            () = round => false,
            Ok(()) = network_changes.changed() => true,
        };
        let settled = core.position.borrow().nat_type == NatType::None
            && !core.position.borrow().needs_relays();
        due = Instant::now() + if settled { retest * SETTLED_FACTOR } else { retest };
    }
}

/// What a survey depends on. When that changes, another may find out more.
fn inputs(core: &Core) -> ([(usize, bool); 2], PortMapping) {
    let summary = |ipv4| {
        let witnesses = witnesses(core, ipv4);
        (witnesses.len().min(2), witnesses.iter().any(|link| link.path() == Path::Quic))
    };
    ([summary(true), summary(false)], core.position.borrow().mapping)
}

/// A ping moves a QUIC connection that this machine dialled to its new address. The rest are ended,
/// to be dialled again.
async fn end_dead_links(core: &Core) {
    let call = async |link: Link| {
        if ping(&link).await.is_err() {
            link.end(Ending::Silent);
        }
    };
    join_all(core.all_links().into_iter().map(call)).await;
}

async fn ping(link: &Link) -> Result<Result<Pong, FrameError>, Elapsed> {
    timeout(PING_TIMEOUT + 3 * link.rtt().unwrap_or_default(), link.ping()).await
}

/// Says whether any witness answered.
async fn survey(core: &Core, has_moved: bool) -> bool {
    let asked = [true, false].into_iter().flat_map(|ipv4| witnesses(core, ipv4));
    let seen = join_all(asked.map(async |link| {
        let pong = ping(&link).await.ok()?.ok()?;
        let seen_at = pong.observed.filter(|address| core.policy.is_global(*address))?;
        let sighting =
            Sighting { seen_at, over_udp: pong.path == Path::Quic, dialled: link.is_outbound() };
        Some((link, sighting))
    }));
    let seen: Vec<_> = seen.await.into_iter().flatten().collect();
    // Peers leaving is no news about this machine.
    if seen.is_empty() && !has_moved {
        return false;
    }
    let (ipv4, ipv6): (Vec<_>, Vec<_>) = seen.into_iter().partition(|(_, s)| s.seen_at.is_ipv4());
    let [ipv4, ipv6] = [ipv4, ipv6].map(|seen| credible(core, seen));
    let sightings: Vec<_> = ipv4.iter().chain(&ipv6).map(|(_, sighting)| *sighting).collect();
    core.update_position(|position| {
        position.observe(&sightings);
        if has_moved {
            position.confirmed.retain(|held| sightings.iter().any(|s| s.seen_at.ip() == held.ip()));
            position.is_reachable =
                position.is_reachable.filter(|_| !position.confirmed.is_empty());
        }
    });

    let verdicts = join_all([test_reach(core, &ipv4), test_reach(core, &ipv6)]).await;
    core.update_position(|position| {
        for (is_ipv4, reached) in [true, false].into_iter().zip(verdicts) {
            let Some(reached) = reached else { continue };
            position.confirmed.retain(|held| held.is_ipv4() != is_ipv4);
            position.confirmed.extend(reached);
            position.confirmed.sort();
            position.is_reachable = Some(!position.confirmed.is_empty());
        }
    });
    !sightings.is_empty()
}

/// Those who see the IP address that has the most support, or all if none has. A contact counts for
/// two, and an address that this machine has already settles a tie.
fn credible(core: &Core, mut seen: Vec<(Link, Sighting)>) -> Vec<(Link, Sighting)> {
    let held = core.position.borrow().addresses.clone();
    let support = |ip: IpAddr| {
        let backers = seen.iter().filter(|(_, sighting)| sighting.seen_at.ip() == ip);
        let votes: usize =
            backers.map(|(link, _)| 1 + usize::from(link.standing() == Standing::Contact)).sum();
        (votes, held.iter().any(|own| own.ip() == ip))
    };
    let ips = || seen.iter().map(|(_, sighting)| sighting.seen_at.ip());
    let winner = ips().find(|ip| ips().all(|other| other == *ip || support(other) < support(*ip)));
    seen.retain(|(_, sighting)| winner.is_none_or(|ip| sighting.seen_at.ip() == ip));
    seen
}

/// The addresses at which a witness can dial this machine, or `None` if none would try.
///
/// One failure is believed only if it is no news, since the fault may be the witness's.
async fn test_reach(core: &Core, witnesses: &[(Link, Sighting)]) -> Option<Vec<SocketAddr>> {
    let position = core.position.borrow().clone();
    let mut verdict = None;
    // Any one of them could be naming another's address.
    if witnesses
        .array_windows()
        .any(|[(_, one), (_, other)]| one.seen_at.ip() != other.seen_at.ip())
    {
        return Some(Vec::new());
    }
    for (link, Sighting { seen_at, over_udp, .. }) in witnesses {
        let own = position.listening.iter().filter(|own| own.is_ipv4() == seen_at.is_ipv4());
        let mut ports: Vec<_> = own.map(SocketAddr::port).take(1).collect();
        ports.extend(over_udp.then_some(seen_at.port()));
        if let PortMapping::Mapped(port) = position.mapping {
            ports.push(port);
        }
        ports.sort();
        ports.dedup();
        let Some(reached) = link.probe(&ports).await.ok().and_then(|pong| pong.reached) else {
            continue;
        };
        let is_final =
            !reached.is_empty() || verdict.is_some() || position.is_reachable == Some(false);
        verdict = Some(reached.into_iter().map(|port| (seen_at.ip(), port).into()).collect());
        if is_final {
            break;
        }
    }
    verdict
}

/// A few of the peers on the internet: those on QUIC first, then those that were dialled.
fn witnesses(core: &Core, ipv4: bool) -> Vec<Link> {
    let mut links = core.all_links();
    links.retain(|link| {
        link.path() != Path::Relayed
            && link.scope() == Scope::Global
            && link.remote_address().is_ipv4() == ipv4
    });
    let shuffle = u64::from_le_bytes(random());
    links.sort_by_cached_key(|link| {
        (link.path() != Path::Quic, !link.is_outbound(), link.held().link ^ shuffle)
    });
    links.truncate(WITNESSES);
    links
}
