//! The owner of the channels' keys, and the node's [`Cipher`].

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use kith_node::{AgentId, Cipher, EventId, Keys, Kind, Node, Outgoing, Payload};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Lost;
use super::sessions::{self, Sessions, Turn};
use crate::Error;
use crate::notice::{Notice, check_contact};

const ENCRYPTION: &str = "kith-ratchet-v1";
/// Keys that were left behind stay in the database's log for about this long.
const SCRUB_PAUSE: Duration = Duration::from_secs(10);
/// A refused event costs a stranger no quota, so the answers to all strangers are rationed.
const STRANGER_PAUSE: Duration = Duration::from_secs(30);
const STRANGER_BURST: u32 = 100;

/// The keys of every channel. They are loaded before any service can send.
#[derive(Clone)]
pub(crate) struct Keyring {
    node: Node,
    agents: Arc<Mutex<HashMap<AgentId, Arc<tokio::sync::Mutex<Sessions>>>>>,
    spent: Arc<Notify>,
    /// Moves on with each answer to a stranger, and must stay near the present.
    strangers_told_until: Arc<Mutex<Instant>>,
}

impl Keyring {
    pub(crate) async fn load(node: Node) -> Result<Self, Error> {
        let all = node.records::<Sessions>(sessions::SPACE).await?.into_iter();
        let agents = all.filter_map(|(id, it)| Some((id.parse().ok()?, Arc::new(it.into()))));
        let (agents, now) =
            (Arc::new(Mutex::new(agents.collect())), Arc::new(Mutex::new(Instant::now())));
        let this =
            Self { node: node.clone(), agents, spent: Arc::default(), strangers_told_until: now };
        node.use_cipher(this.clone());
        node.spawn(this.clone().scrub());
        Ok(this)
    }

    async fn scrub(self) {
        loop {
            self.spent.notified().await;
            tokio::time::sleep(SCRUB_PAUSE).await;
            let _ = self.node.scrub().await;
        }
    }

    pub(super) async fn read<T>(
        &self,
        agent: AgentId,
        look: impl FnOnce(&Sessions) -> Option<T>,
    ) -> Option<T> {
        let sessions = self.agents.lock().get(&agent).cloned()?;
        look(&*sessions.lock().await)
    }

    pub(super) async fn change<T: Send + 'static>(
        &self,
        agent: AgentId,
        change: impl FnOnce(&mut Sessions) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let sessions = self.agents.lock().entry(agent).or_default().clone();
        let (mut turn, node) = (self.turn(agent, sessions).await, self.node.clone());
        let value = change(&mut turn.copy)?;
        node.flush_cipher().await;
        self.node
            .finish(async move {
                Ok(node.apply(turn.changes()).await.map(|()| turn.keep()).map(|()| value)?)
            })
            .await
    }

    pub(super) async fn clear(&self, agent: AgentId) -> Result<(), Error> {
        // Strangers can cause this, and must not gain an entry by it.
        if !self.agents.lock().contains_key(&agent) {
            return Ok(());
        }
        self.change(agent, |sessions| Ok(std::mem::take(sessions))).await.map(drop)
    }

    fn turn(
        &self,
        agent: AgentId,
        sessions: Arc<tokio::sync::Mutex<Sessions>>,
    ) -> impl Future<Output = Turn> + use<> {
        let spent = self.spent.clone();
        sessions.lock_owned().map(move |kept| Turn { agent, copy: kept.clone(), kept, spent })
    }

    /// Goes straight to the outbox, since what follows must not overtake it.
    pub(super) async fn tell<N: Notice>(&self, agent: AgentId, notice: N) -> Result<(), Error> {
        let mut outgoing = Outgoing::new(agent, Kind::new(N::KIND), Payload::new(&notice)?);
        outgoing.is_turn = false;
        Ok(self.node.send(outgoing).await.map(drop)?)
    }

    pub(super) fn may_tell(&self, agent: AgentId) -> bool {
        let (mut until, now) = (self.strangers_told_until.lock(), Instant::now());
        let next = now.max(*until) + STRANGER_PAUSE;
        check_contact(&self.node, agent).is_ok()
            || (next <= now + STRANGER_BURST * STRANGER_PAUSE).then(|| *until = next).is_some()
    }
}

impl Cipher for Keyring {
    fn name(&self) -> &'static str {
        ENCRYPTION
    }

    fn lock(&self, agent: AgentId) -> Option<BoxFuture<'static, Box<dyn Keys>>> {
        let sessions = self.agents.lock().get(&agent).cloned()?;
        Some(self.turn(agent, sessions).map(|turn| Box::new(turn) as Box<dyn Keys>).boxed())
    }

    fn lost(&self, sender: AgentId, events: Vec<EventId>) -> BoxFuture<'_, bool> {
        let warn = move |error: &Error| {
            tracing::warn!("cannot tell {} that its channel is lost: {error}", sender.short());
        };
        let telling = async move {
            self.may_tell(sender)
                && self.tell(sender, Lost { events }).await.inspect_err(warn).is_ok()
        };
        telling.boxed()
    }
}

impl std::fmt::Debug for Keyring {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Keyring").finish_non_exhaustive()
    }
}
