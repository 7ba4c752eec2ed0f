//! Lists this node in the DHT under each of its topics, and links it to others who are.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kith_gossip::Topic;
use kith_transport::Backoff;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use crate::mesh::Mesh;

/// With fewer peers than this on a topic, a node keeps looking.
const ENOUGH: usize = 3;
/// Every search links to a few more, even with enough, or two groups on one topic could stay apart.
const NEW_LINKS: usize = 3;
const SEARCH_TIME: Duration = Duration::from_secs(8);
const SEARCHES_AT_ONCE: usize = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30 * 60);

/// The topics that this node is on, other than broadcasts, and how many peers each has.
pub(super) type Audiences = HashMap<Topic, usize>;

struct Plan {
    due: Instant,
    pauses: Backoff,
    audience: usize,
}

impl Plan {
    fn afresh(audience: usize) -> Self {
        let pauses = Backoff::exact(FIRST_PAUSE, 3.0, LONGEST_PAUSE);
        Self { due: Instant::now(), pauses, audience }
    }
}

pub(super) async fn run(mesh: Arc<Mesh>, mut audiences: watch::Receiver<Audiences>) {
    let mut plans = HashMap::<Topic, Plan>::new();
    // Tasks, since `update` waits for places in a queue that an unpolled search could be holding.
    let mut searches = JoinSet::new();
    let mut connectivity = mesh.connectivity();
    loop {
        let now = Instant::now();
        let due = plans.iter_mut().filter(|(_, plan)| plan.due <= now);
        for (topic, plan) in due.take(SEARCHES_AT_ONCE - searches.len()) {
            // In all but the largest networks a node is alone on its shards.
            let is_settled = plan.audience >= ENOUGH || topic.is_reserved();
            let pause = plan.pauses.next_pause();
            plan.due = now + if is_settled { LONGEST_PAUSE } else { pause };
            let mesh = mesh.clone();
            let topic = topic.clone();
            searches.spawn(async move { search(&mesh, topic).await });
        }
        let next = plans.values().map(|plan| plan.due).min().unwrap_or(now + LONGEST_PAUSE);
        tokio::select! {
            Ok(()) = audiences.changed() => {
                let audiences = audiences.borrow().clone();
                update(&mesh, &mut plans, audiences).await;
            }
            Ok(()) = connectivity.changed() => {
                for plan in plans.values_mut().filter(|plan| plan.audience < ENOUGH) {
                    *plan = Plan::afresh(plan.audience);
                }
            }
            Some(_) = searches.join_next() => {}
            () = sleep_until(next), if searches.len() < SEARCHES_AT_ONCE => {}
        }
    }
}

async fn update(mesh: &Mesh, plans: &mut HashMap<Topic, Plan>, audiences: Audiences) {
    for (left, _) in plans.extract_if(|topic, _| !audiences.contains_key(topic)).collect::<Vec<_>>()
    {
        mesh.network.provide(left.dht_key(), false).await;
    }
    for (topic, audience) in audiences {
        match plans.get_mut(&topic) {
            Some(plan) if audience < plan.audience.min(ENOUGH) => *plan = Plan::afresh(audience),
            Some(plan) => plan.audience = audience,
            None => {
                mesh.network.provide(topic.dht_key(), true).await;
                plans.insert(topic, Plan::afresh(audience));
            }
        }
    }
}

/// Links to a few of a topic's subscribers that are not peers yet.
pub(super) async fn search(mesh: &Mesh, topic: Topic) {
    let work = async {
        let mut members = mesh.network.providers(topic.dht_key()).await;
        let mut dials = FuturesUnordered::new();
        let mut places = NEW_LINKS;
        loop {
            tokio::select! {
                Some(route) = members.recv(), if places > 0 => {
                    if mesh.peer_on(route.machine).is_none() && mesh.has_room() {
                        places -= 1;
                        dials.push(mesh.connect(route));
                    }
                }
                // A listing outlives its node, so a failure does not use up a place.
                Some(dialled) = dials.next() => places += usize::from(dialled.is_err()),
                else => break,
            }
        }
    };
    let _ = timeout(SEARCH_TIME, work).await;
}
