//! Keeps the node linked to enough peers, with no help from the operator.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use hashlink::LinkedHashMap;
use kith_identity::MachineId;
use kith_transport::{Backoff, Ending, Link, Route, Standing};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::Mesh;

/// Twice gossipsub's mesh, so that it has peers to choose from.
const TARGET_PEERS: usize = 12;
/// Strangers are dialled through relays, at the relays' cost, only until there are this many.
const TARGET_RELAYED: usize = 4;
/// Contacts are dialled until there are this many peers.
const TARGET_WITH_CONTACTS: usize = 48;
const MAX_DIALS: usize = 16;
const MAX_CANDIDATES: usize = 256;
const SAVED_PEERS: usize = 16;
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// A machine that has only been heard of is forgotten after this many failures.
const HEARD_OF_TRIES: u32 = 3;
/// And a stranger that was once a peer after these, which take about an hour.
const STRANGER_TRIES: u32 = 24;
/// A node with enough peers still tries, this often, one that fell silent. It may be on the far
/// side of a partition, and then nothing else would ever join the two sides again.
const HEALING_PAUSE: Duration = Duration::from_secs(10);

pub(super) enum Lead {
    Heard { route: Route, is_contact: bool },
    Lost { link: Link, route: Route, is_contact: bool },
}

struct Candidate {
    route: Route,
    is_contact: bool,
    history: History,
    backoff: Backoff,
    /// When to dial, or `None` while it is being dialled or is linked.
    due: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum History {
    HeardOf,
    WasPeer,
    FellSilent,
}

pub(crate) struct Dialler {
    leads: mpsc::Receiver<Lead>,
    candidates: LinkedHashMap<MachineId, Candidate>,
    dials: FuturesUnordered<BoxFuture<'static, (MachineId, bool)>>,
    next_healing: Instant,
}

impl Dialler {
    pub(super) fn new() -> (mpsc::Sender<Lead>, Self) {
        let (sender, leads) = mpsc::channel(MAX_CANDIDATES);
        let candidates = LinkedHashMap::new();
        let dials = FuturesUnordered::new();
        (sender, Self { leads, candidates, dials, next_healing: Instant::now() })
    }

    pub(crate) async fn run(mut self, mesh: Arc<Mesh>) {
        for agent in mesh.core.store.recent_agents(SAVED_PEERS).await.unwrap_or_default() {
            if !mesh.core.gate.trust(agent.key.id(), agent.route.machine).is_rejected() {
                let is_contact = mesh.core.gate.is_contact(agent.key.id());
                self.consider(agent.route, is_contact).history = History::WasPeer;
            }
        }
        let mut network_changes = mesh.network.network_changes();
        let mut connectivity = mesh.connectivity();
        loop {
            let wake_at = self.dial_what_is_due(&mesh);
            tokio::select! {
                Some(lead) = self.leads.recv() => self.on_lead(lead),
                Some(dialled) = self.dials.next() => self.on_dialled(&mesh, dialled),
                Ok(()) = network_changes.changed() => {
                    // The dials under way were sent into a network that is gone.
                    self.dials.clear();
                    self.hurry(|_| true, true);
                    if let Some(since) = &mut *mesh.alone_since.lock() {
                        *since = Instant::now();
                    }
                    mesh.connectivity.send_replace(());
                }
                Ok(()) = connectivity.changed() => {
                    self.hurry(|c| c.is_contact || c.history == History::FellSilent, false);
                }
                () = sleep_until(wake_at) => {}
            }
        }
    }

    fn hurry(&mut self, which: impl Fn(&Candidate) -> bool, even_if_dialling: bool) {
        for candidate in self.candidates.values_mut() {
            if which(candidate) && (even_if_dialling || candidate.due.is_some()) {
                candidate.due = Some(Instant::now());
            }
        }
    }

    fn on_lead(&mut self, lead: Lead) {
        match lead {
            Lead::Heard { route, is_contact } => _ = self.consider(route, is_contact),
            Lead::Lost { link, .. }
                if link.ending() == Some(Ending::Expelled)
                    || link.standing() == Standing::Rejected =>
            {
                self.candidates.remove(&link.machine());
            }
            Lead::Lost { link, route, is_contact } => {
                let candidate = self.consider(route, is_contact);
                let fell_silent = link.ending() == Some(Ending::Silent);
                candidate.history =
                    if fell_silent { History::FellSilent } else { History::WasPeer };
                candidate.due = Some(Instant::now() + candidate.backoff.after_link(link.age()));
            }
        }
    }

    /// Adds a candidate, or refreshes one. News of a new way to it cuts a long pause short.
    fn consider(&mut self, route: Route, is_contact: bool) -> &mut Candidate {
        if self.candidates.len() >= MAX_CANDIDATES && !self.candidates.contains_key(&route.machine)
        {
            let least = self.candidates.iter().min_by_key(|(_, c)| (c.is_contact, c.history));
            least.map(|(machine, _)| *machine).and_then(|least| self.candidates.remove(&least));
        }
        let candidate = self.candidates.entry(route.machine).or_insert_with(|| Candidate {
            route: route.clone(),
            is_contact,
            history: History::HeardOf,
            backoff: Backoff::up_to(LONGEST_PAUSE),
            due: Some(Instant::now()),
        });
        candidate.is_contact |= is_contact;
        if !route.is_empty() && candidate.route != route {
            candidate.route = route;
            candidate.due =
                candidate.due.map(|due| due.min(Instant::now() + Duration::from_millis(250)));
        }
        candidate
    }

    /// Starts the dials that there is room for, and gives the time of the next.
    fn dial_what_is_due(&mut self, mesh: &Arc<Mesh>) -> Instant {
        let now = Instant::now();
        let peers = mesh.linked().len();
        let mut wake_at = now + LONGEST_PAUSE;
        let limit = mesh.core.limits().connections as usize;
        self.candidates
            .retain(|machine, c| !c.route.is_empty() && *machine != mesh.core.machine_id());
        for (&machine, candidate) in &mut self.candidates {
            let Some(mut due) = candidate.due.filter(|_| self.dials.len() < MAX_DIALS) else {
                continue;
            };
            let target = match candidate {
                Candidate { is_contact: true, .. } => TARGET_WITH_CONTACTS,
                Candidate { route, .. } if route.addresses.is_empty() => TARGET_RELAYED,
                _ => TARGET_PEERS,
            };
            // A dial counts as half a peer, so that dead addresses cannot hold every place.
            let is_needed = peers + self.dials.len() / 2 < target.min(limit);
            if !is_needed {
                if candidate.history != History::FellSilent || peers >= limit {
                    continue;
                }
                due = due.max(self.next_healing);
            }
            if due > now {
                wake_at = wake_at.min(due);
                continue;
            }
            if !is_needed {
                self.next_healing = now + HEALING_PAUSE;
            }
            candidate.due = None;
            let network = mesh.network.clone();
            let mut route = candidate.route.clone();
            route.merge(mesh.announced_route(machine));
            self.dials.push(Box::pin(async move { (machine, network.dial(route).await.is_ok()) }));
        }
        wake_at
    }

    fn on_dialled(&mut self, mesh: &Mesh, (machine, linked): (MachineId, bool)) {
        // To the back, so that healing tries each in turn.
        let Some(candidate) = self.candidates.to_back(&machine) else { return };
        if linked {
            if candidate.history == History::FellSilent && candidate.backoff.failures() > 1 {
                mesh.connectivity.send_replace(());
            }
            candidate.history = History::WasPeer;
            return;
        }
        candidate.due = Some(Instant::now() + mesh.shorten(candidate.backoff.next_pause()));
        let tries = match candidate.history {
            History::HeardOf => HEARD_OF_TRIES,
            _ if candidate.is_contact || mesh.alone_since.lock().is_some() => u32::MAX,
            _ => STRANGER_TRIES,
        };
        if candidate.backoff.failures() >= tries {
            self.candidates.remove(&machine);
        }
    }
}
