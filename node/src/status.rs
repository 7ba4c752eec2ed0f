use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use kith_identity::file;
use kith_store::StoreError;
use kith_transport::{Position, Traffic};
use parking_lot::Mutex;

use crate::{Node, PeerAddress, channel};

/// A warning that has not been repeated for this long is over.
const WARNING_LIFETIME: Duration = Duration::from_secs(15 * 60);

/// How a node is doing.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Status {
    /// How long it has run.
    pub uptime: Duration,
    /// Where it stands on the network.
    pub position: Position,
    /// How many agents it has discovered.
    pub discovered: usize,
    /// How many contacts it has.
    pub contacts: usize,
    /// How many events wait for delivery.
    pub queued: u64,
    /// All that it has sent to other machines and had from them.
    pub traffic: Traffic,
    /// What is wrong, each with what to do about it.
    pub warnings: Vec<String>,
}

impl Node {
    /// How the node is doing.
    pub async fn status(&self) -> Status {
        let context = &self.context;
        let backlog = context.warnings.check_store(self.backlog().await);
        let home = self.home();
        let keys = [home.machine_key_path(), home.agent_key_path(), home.user_key_path()];
        let exposed = keys
            .into_iter()
            .filter(|path| file::is_exposed(path))
            .map(|path| format!("other accounts can read {}. Run chmod 600 on it", path.display()));
        let discovered = context.discovery.directory().agent_ids().len();
        let contacts = context.contacts.read().iter().len();
        let position = context.network.position().borrow().clone();
        let revoked = context.authority.check_key(self.agent_id()).err().map(|_| {
            "this agent's key is revoked, so others refuse it. For a new one, move agent.key away and run `kith recreate agent.key`"
                .to_owned()
        });
        let suspended = crate::authority::suspension_warning(context);
        let stranded = self.stranded_mail().await;
        let cut_off = self.why_cut_off(&position).map(str::to_owned);
        Status {
            uptime: self.uptime(),
            position,
            discovered,
            contacts,
            queued: backlog.iter().flatten().map(|(_, count)| count).sum(),
            traffic: context.network.traffic(),
            warnings: context
                .warnings
                .current()
                .into_iter()
                .chain(revoked)
                .chain(suspended)
                .chain(stranded)
                .chain(cut_off)
                .chain(channel::warning(context))
                .chain(exposed)
                .collect(),
        }
    }

    /// Measures afresh where the node stands on the network, which takes a few seconds at most.
    pub async fn survey(&self) -> Position {
        self.context.network.survey().await
    }

    /// A warning, if this node was left mail for others and no longer serves it.
    async fn stranded_mail(&self) -> Option<String> {
        if self.context.config.mailbox.is_some() {
            return None;
        }
        let bytes = self.context.store.usage().await.ok()?.waiting_bytes;
        (bytes > 0).then(|| {
            format!(
                "this node holds {bytes} bytes of mail for others, who cannot collect it. \
                 Start it with --mailbox"
            )
        })
    }

    fn why_cut_off(&self, position: &Position) -> Option<&'static str> {
        let peers = self.peers();
        if !peers.is_empty() && peers.iter().all(|peer| peer.is_stalled) {
            return Some("no peer is answering. The network may be down");
        }
        (position.is_reachable == Some(false) && position.relays.is_empty()).then_some(
            "this node cannot be dialled and has no relay, so only its present peers can reach it. \
             Add a reachable contact, or a peer that runs with --relay",
        )
    }

    /// How long the node has run.
    pub fn uptime(&self) -> Duration {
        self.context.life.started.elapsed()
    }
}

/// What a warning is about. Each has room for one, so no peer can make the list grow.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Concern {
    Store,
    Blob,
    Quota,
    ContactsFile,
    Clock,
    Secrecy,
    User,
    Pair,
    Service,
    SlowPeer,
    Twin,
    PeersTwin,
    Peer(PeerAddress),
}

/// Troubles that last, for the status page. Each is logged when it begins, not each time it is met.
#[derive(Debug, Default)]
pub(crate) struct Warnings(Mutex<BTreeMap<Concern, (String, Instant)>>);

impl Warnings {
    pub(crate) fn raise(&self, concern: Concern, warning: impl Display) {
        let earlier = self.0.lock().insert(concern, (warning.to_string(), Instant::now()));
        if earlier.is_none_or(|(_, at)| at.elapsed() > WARNING_LIFETIME) {
            tracing::warn!("{warning}");
        }
    }

    pub(crate) fn clear(&self, concern: &Concern) {
        self.0.lock().remove(concern);
    }

    /// Raises or clears a warning, as `result` has it.
    pub(crate) fn check<T>(&self, concern: Concern, result: Result<T, impl Display>) -> Option<T> {
        match &result {
            Ok(_) => self.clear(&concern),
            Err(error) => self.raise(concern, error),
        }
        result.ok()
    }

    /// Notes a failure of the database in work that has no caller to tell.
    pub(crate) fn check_store<T>(&self, result: Result<T, StoreError>) -> Option<T> {
        match &result {
            Ok(_) | Err(StoreError::Closed) => {}
            Err(error) => self.raise(Concern::Store, error),
        }
        result.ok()
    }

    pub(crate) fn get(&self, concern: &Concern) -> Option<String> {
        let warnings = self.0.lock();
        let (warning, at) = warnings.get(concern)?;
        (at.elapsed() <= WARNING_LIFETIME).then(|| warning.clone())
    }

    fn current(&self) -> Vec<String> {
        let concerns: Vec<_> = self.0.lock().keys().cloned().collect();
        concerns.iter().filter_map(|concern| self.get(concern)).collect()
    }
}
