//! The files that are on their way to one peer, or from it.
//!
//! Each is tried when it is due, a few at a time, and one that fails goes behind the others. Every
//! attempt and every dial is a task of its own, so none waits unpolled with a stream or a turn in
//! hand.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use kith_identity::AgentId;
use kith_transport::Backoff;
use tokio::sync::{Notify, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::Files;
use super::attempt::{Attempt, Outcome};
use crate::core::Rejection;
use crate::mesh::AWAY_AFTER;

/// More than can move at once with one peer, since an attempt also waits for the disk and for
/// receipts.
const MAX_ATTEMPTS: usize = 8;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Files that fail wait at least this long for each file in the queue, so that a long one costs
/// little.
const PAUSE_PER_FILE: Duration = Duration::from_millis(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct QueueId {
    pub(super) peer: AgentId,
    /// Whether the files go to that peer.
    pub(super) is_sent: bool,
}

pub(super) struct Queue {
    files: Arc<Files>,
    id: QueueId,
    /// By their places in the store.
    entries: HashMap<u64, File>,
    /// The files that are to be tried, and when.
    schedule: BTreeSet<(Instant, u64)>,
    attempts: JoinSet<(u64, Outcome)>,
    /// A task for each node that an attempt has had no link to.
    dials: HashMap<AgentId, AbortOnDropHandle<()>>,
    linked: Arc<Notify>,
}

struct File {
    pauses: Backoff,
    attempt: Option<AbortHandle>,
    /// The mailboxes that have taken it, and are not given it again once it is released.
    left_with: Vec<AgentId>,
}

impl Queue {
    pub(super) fn new(files: Arc<Files>, id: QueueId) -> Self {
        Self {
            files,
            id,
            entries: HashMap::new(),
            schedule: BTreeSet::new(),
            attempts: JoinSet::new(),
            dials: HashMap::new(),
            linked: Arc::default(),
        }
    }

    /// Moves the files at `places`, until their sender is dropped.
    pub(super) async fn run(mut self, mut places: watch::Receiver<BTreeSet<u64>>) {
        let mesh = self.files.mesh.clone();
        let mut contact_changes = self.files.core.gate.changes();
        self.give_up_if_revoked().await;
        loop {
            // A recipient that is near fetches for itself.
            let is_paused = self.id.is_sent && mesh.is_near(self.id.peer);
            let wake_at = self.start_what_is_due(is_paused);
            tokio::select! {
                changed = places.changed() => match changed {
                    Ok(()) => self.update(&places.borrow_and_update()),
                    Err(_) => return,
                },
                Some(ended) = self.attempts.join_next() => {
                    if let Ok((place, outcome)) = ended {
                        self.on_attempt(place, outcome);
                    }
                }
                () = self.linked.notified() => self.hurry(),
                Ok(()) = contact_changes.changed() => {
                    self.give_up_if_revoked().await;
                    self.dials.clear();
                    self.hurry();
                }
                Some(()) = OptionFuture::from(wake_at.map(sleep_until)) => {}
                () = mesh.away(self.id.peer), if is_paused => {}
            }
        }
    }

    /// Ends all files to or from a revoked key, also those that a mailbox has and no attempt looks
    /// at again.
    async fn give_up_if_revoked(&self) {
        let files = &self.files;
        if let Err(error @ Rejection::Revoked(_)) = files.core.gate.check_recipient(self.id.peer) {
            let _ = files.core.store.give_up_files(self.id.peer, error.to_string()).await;
            files.review();
        }
    }

    /// Starts the attempts that there is room for, and gives the time to look again.
    fn start_what_is_due(&mut self, is_paused: bool) -> Option<Instant> {
        if self.schedule.is_empty() && self.attempts.is_empty() {
            self.dials.clear();
        }
        let now = Instant::now();
        while !is_paused && self.attempts.len() < MAX_ATTEMPTS {
            let &(due, place) = self.schedule.first()?;
            if due > now {
                return Some(due);
            }
            self.schedule.pop_first();
            if let Some(file) = self.entries.get_mut(&place) {
                let attempt = Attempt::new(self.files.clone(), file.left_with.clone());
                let task = async move { (place, attempt.run(place).await) };
                file.attempt = Some(self.attempts.spawn(task));
            }
        }
        None
    }

    fn update(&mut self, places: &BTreeSet<u64>) {
        self.schedule.retain(|(_, place)| places.contains(place));
        for (_, file) in self.entries.extract_if(|place, _| !places.contains(place)) {
            file.attempt.iter().for_each(AbortHandle::abort);
        }
        let due = Instant::now() + if self.id.is_sent { AWAY_AFTER } else { Duration::ZERO };
        for place in places {
            self.entries.entry(*place).or_insert_with(|| {
                self.schedule.insert((due, *place));
                File { pauses: Backoff::up_to(LONGEST_PAUSE), attempt: None, left_with: Vec::new() }
            });
        }
    }

    fn on_attempt(&mut self, place: u64, outcome: Outcome) {
        let mut least_pause = PAUSE_PER_FILE * self.entries.len().try_into().unwrap_or(u32::MAX);
        let Some(file) = self.entries.get_mut(&place) else { return };
        file.attempt = None;
        let Outcome::Unfinished { left_with, unlinked, has_made_way } = outcome else {
            // A sent file stays listed until it has arrived. A received one may be fetched again.
            if !self.id.is_sent {
                self.entries.remove(&place);
            }
            return;
        };
        file.left_with = left_with;
        // A link that came during the attempt has hurried only the other files.
        let is_linked = |agent: &AgentId| self.files.mesh.peer_for(*agent).is_some();
        if has_made_way || unlinked.iter().any(is_linked) {
            file.pauses.reset();
            least_pause = Duration::ZERO;
        }
        self.schedule.insert((Instant::now() + file.pauses.next_pause().max(least_pause), place));
        for agent in unlinked {
            self.dials.entry(agent).or_insert_with(|| {
                let linked = self.linked.clone();
                let on_link = move || linked.notify_one();
                let dial = self.files.mesh.clone().stay_linked(agent, LONGEST_PAUSE, on_link);
                AbortOnDropHandle::new(tokio::spawn(dial))
            });
        }
    }

    /// Makes the files that have failed due now, since what stopped them may have changed.
    fn hurry(&mut self) {
        let now = Instant::now();
        for (mut due, place) in std::mem::take(&mut self.schedule) {
            if let Some(file) = self.entries.get_mut(&place)
                && file.pauses.failures() > 0
            {
                file.pauses.reset();
                due = due.min(now);
            }
            self.schedule.insert((due, place));
        }
    }
}
