//! Keeps the node linked to enough peers, with no help from the operator.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use hashlink::LinkedHashMap;
use kith_discovery::Route;
use kith_identity::MachineId;
use kith_transport::Link;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::Backoff;
use crate::context::Context;
use crate::discovery;

/// Twice gossipsub's mesh, so that it has peers to choose from.
const TARGET_PEERS: usize = 12;
/// Contacts are dialled until there are this many peers.
const TARGET_WITH_CONTACTS: usize = 48;
const MAX_DIALS: usize = 16;
const MAX_CANDIDATES: usize = 256;
const SAVED_PEERS: usize = 16;
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// A machine that has only been heard of is forgotten after this many failures.
const HEARSAY_TRIES: u32 = 3;

pub(super) enum Lead {
    Heard { route: Route, is_contact: bool },
    Lost { link: Link, is_contact: bool },
}

struct Candidate {
    addresses: Vec<SocketAddr>,
    is_contact: bool,
    /// Whether there has ever been a link to it, so that it is worth trying for good.
    proven: bool,
    backoff: Backoff,
    /// When to dial, or `None` while it is being dialled or is linked.
    due: Option<Instant>,
}

pub(crate) struct Dialler {
    leads: mpsc::Receiver<Lead>,
    candidates: LinkedHashMap<MachineId, Candidate>,
    dials: FuturesUnordered<BoxFuture<'static, (MachineId, Option<Link>)>>,
}

impl Dialler {
    pub(super) fn new() -> (mpsc::Sender<Lead>, Self) {
        let (sender, leads) = mpsc::channel(MAX_CANDIDATES);
        (sender, Self { leads, candidates: LinkedHashMap::new(), dials: FuturesUnordered::new() })
    }

    pub(crate) async fn run(mut self, context: Arc<Context>) {
        let saved = context.warnings.check_store(context.store.recent_agents(SAVED_PEERS).await);
        for agent in saved.into_iter().flatten() {
            if !context.trust(agent.key.id(), agent.machine).is_rejected() {
                let route = Route { machine: agent.machine, addresses: agent.addresses };
                self.consider(route, discovery::is_contact(&context, agent.key.id())).proven = true;
            }
        }
        loop {
            let wake_at = self.dial_what_is_due(&context);
            tokio::select! {
                Some(lead) = self.leads.recv() => self.on_lead(lead),
                Some((machine, link)) = self.dials.next() => self.on_dialled(machine, link),
                () = sleep_until(wake_at) => {}
            }
        }
    }

    fn on_lead(&mut self, lead: Lead) {
        match lead {
            Lead::Heard { route, is_contact } => _ = self.consider(route, is_contact),
            Lead::Lost { link, .. } if link.was_expelled() => {
                _ = self.candidates.remove(&link.machine())
            }
            Lead::Lost { link, is_contact } => {
                let route = Route { machine: link.machine(), addresses: link.addresses().to_vec() };
                let candidate = self.consider(route, is_contact);
                candidate.proven = true;
                candidate.due = Some(Instant::now() + candidate.backoff.after_link(link.age()));
            }
        }
    }

    /// Adds a candidate, or refreshes one. News of a new address cuts a long pause short.
    fn consider(
        &mut self,
        Route { machine, addresses }: Route,
        is_contact: bool,
    ) -> &mut Candidate {
        if self.candidates.len() >= MAX_CANDIDATES && !self.candidates.contains_key(&machine) {
            let least = self.candidates.iter().min_by_key(|(_, c)| (c.is_contact, c.proven));
            least.map(|(machine, _)| *machine).and_then(|least| self.candidates.remove(&least));
        }
        let candidate = self.candidates.entry(machine).or_insert_with(|| Candidate {
            addresses: Vec::new(),
            is_contact,
            proven: false,
            backoff: Backoff::up_to(LONGEST_PAUSE),
            due: Some(Instant::now()),
        });
        candidate.is_contact |= is_contact;
        if !addresses.is_empty() && candidate.addresses != addresses {
            candidate.addresses = addresses;
            candidate.due =
                candidate.due.map(|due| due.min(Instant::now() + Duration::from_secs(1)));
        }
        candidate
    }

    /// Starts the dials that there is room for, and gives the time of the next.
    fn dial_what_is_due(&mut self, context: &Arc<Context>) -> Instant {
        let (now, peers) = (Instant::now(), context.mesh.peers().len());
        let mut wake_at = now + LONGEST_PAUSE;
        self.candidates
            .retain(|machine, c| !c.addresses.is_empty() && *machine != context.machine.id());
        for (&machine, candidate) in &mut self.candidates {
            let Some(due) = candidate.due else { continue };
            let target = if candidate.is_contact { TARGET_WITH_CONTACTS } else { TARGET_PEERS };
            // A dial counts as half a peer, so that dead addresses cannot hold every place.
            if peers + self.dials.len() / 2 >= target || self.dials.len() >= MAX_DIALS {
                continue;
            }
            if due > now {
                wake_at = wake_at.min(due);
                continue;
            }
            candidate.due = None;
            let (network, addresses) = (context.network.clone(), candidate.addresses.clone());
            self.dials.push(Box::pin(async move {
                (machine, network.dial(machine, addresses).await.ok())
            }));
        }
        wake_at
    }

    fn on_dialled(&mut self, machine: MachineId, link: Option<Link>) {
        let Some(candidate) = self.candidates.get_mut(&machine).filter(|_| link.is_none()) else {
            return;
        };
        candidate.due = Some(Instant::now() + candidate.backoff.next());
        if !candidate.proven && candidate.backoff.failures() >= HEARSAY_TRIES {
            self.candidates.remove(&machine);
        }
    }
}
