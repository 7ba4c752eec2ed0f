//! One team, as a node holds it.

use std::collections::HashMap;
use std::sync::Arc;

use kith_identity::{AgentId, MachineId, random};
use kith_store::{RosterUpdate, StoreError, StoredTeam};
use kith_teams::{FeedId, Head, Member, Name, Refusal, Roster, TeamId};
use kith_xprotocol::{Error, ErrorCode};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::members::Verified;
use super::remote::Remote;
use super::{Parts, duties, mailbox, post};
use crate::core::{Core, Vetting};
use crate::mesh::Peer;

/// Whether this node's agent takes part in a team.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TeamState {
    /// It is a member.
    Member,
    /// It has left, and no admin has heard of that yet.
    Leaving,
    /// It is no longer a member. It can still read what it had by then.
    Removed,
    /// The team's owner, or the admin that admitted this agent, is blocked or revoked here. The
    /// roster may be a thief's, so the node exchanges nothing with the team.
    Suspended,
}

/// A team: its roster, rooms, board and notes. [`Teams`](super::Teams) hands it out.
///
/// What a method writes is on this node's disk when it returns, and reaches each other member once,
/// from whichever member it meets. Only the steps of a claim need another node, the keeper's.
pub struct Team {
    pub(super) parts: Arc<Parts>,
    id: TeamId,
    name: Name,

    pub(super) held: Mutex<Held>,
    /// The peers that have to do with the team, members or not, by their machines.
    pub(super) remotes: watch::Sender<HashMap<MachineId, Arc<Remote>>>,
    /// Changes with the roster, the log and the links to members.
    revision: watch::Sender<u32>,
    /// Has the [duties] looked at again.
    pub(super) review: Notify,
    /// Held from before the roster or the log is written until that is in force.
    pub(super) writing: Arc<tokio::sync::Mutex<()>>,
    /// Held by the keeper from reading the board until its decision is written.
    pub(super) deciding: Arc<tokio::sync::Mutex<()>>,
    /// Held while a member is asked for entries, so that others are not asked for the same ones.
    pub(super) pulling: tokio::sync::Mutex<()>,
    closed: CancellationToken,
}

/// What is on disk.
pub(super) struct Held {
    pub(super) roster: Arc<Roster>,
    pub(super) heads: HashMap<FeedId, Head>,
    nonce: u32,
    is_leaving: bool,
}

impl Team {
    /// Puts a new team on disk, and starts it.
    pub(super) async fn add(
        parts: &Arc<Parts>,
        roster: Roster,
        mut changes: Vec<Verified>,
    ) -> Result<Arc<Self>, StoreError> {
        let nonce = u32::from_be_bytes(random());
        changes.retain(|(change, _)| roster.contains(change.id));
        let update = RosterUpdate {
            roster: Arc::new(roster.clone()),
            nonce,
            changes,
            cut: Vec::new(),
            voids_decisions: false,
        };
        let heads = parts.core.store.change_team(update).await?;
        Ok(Self::start(parts, StoredTeam { roster, heads, nonce, is_leaving: false }))
    }

    pub(super) fn start(parts: &Arc<Parts>, stored: StoredTeam) -> Arc<Self> {
        let StoredTeam { roster, heads, nonce, is_leaving } = stored;

        let team = Arc::new(Self {
            parts: parts.clone(),
            id: roster.id(),
            name: roster.name().clone(),

            held: Mutex::new(Held { roster: Arc::new(roster), heads, nonce, is_leaving }),
            remotes: watch::Sender::default(),
            revision: watch::Sender::new(u32::from_be_bytes(random())),
            review: Notify::new(),
            writing: Arc::default(),
            deciding: Arc::default(),
            pulling: tokio::sync::Mutex::default(),
            closed: CancellationToken::new(),
        });
        team.publish_roster();
        team.spawn(duties::run(team.clone()));
        team.spawn(mailbox::run(team.clone()));
        team.spawn(post::run(team.clone()));
        team
    }

    /// The team's id.
    pub fn id(&self) -> TeamId {
        self.id
    }

    /// The team's name.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The members and settings, as this node last heard of them.
    pub fn roster(&self) -> Arc<Roster> {
        self.held.lock().roster.clone()
    }

    /// Whether this node's agent takes part in the team.
    pub fn state(&self) -> TeamState {
        let is_leaving = self.held.lock().is_leaving;
        match self.own_member() {
            None => TeamState::Removed,
            Some(_) if is_leaving => TeamState::Leaving,
            Some(_) if self.counts(self.own()) => TeamState::Member,
            Some(_) => TeamState::Suspended,
        }
    }

    /// This node's agent in the roster, unless it has been removed.
    pub fn own_member(&self) -> Option<Member> {
        self.roster().member(self.own()).cloned()
    }

    /// Whether a member is linked to this node, or to a member that is.
    pub fn is_online(&self, agent: AgentId) -> bool {
        let sees = |remote: &Arc<Remote>| {
            !remote.peer.link.is_stalled()
                && (remote.agent() == agent || remote.is_linked_to(agent))
        };
        agent == self.own() || self.is_teammate(agent) && self.teammates().iter().any(sees)
    }

    /// Ends when the [revision](Self::revision) has changed, counting from this call.
    pub fn changed(&self) -> impl Future<Output = ()> + use<> {
        let mut revision = self.revision.subscribe();
        async move { _ = revision.changed().await }
    }

    /// A number that changes with the roster, the rooms, the board, the notes and this node's links
    /// to members. It starts at random, so compare it only for equality.
    pub fn revision(&self) -> u32 {
        *self.revision.borrow()
    }

    pub(super) fn note_change(&self) {
        self.revision.send_modify(|revision| *revision = revision.wrapping_add(1));
    }

    pub(super) fn core(&self) -> &Arc<Core> {
        &self.parts.core
    }

    /// Makes this home's feeds differ from those of a backup that it came from, or is copied to.
    pub(super) fn writer(&self) -> u64 {
        let mut home = blake3::Hasher::new();
        home.update(self.core().machine_id().as_bytes());
        home.update(&self.held.lock().nonce.to_be_bytes());
        home.update(&self.parts.restored_at.unwrap_or_default().as_millis().to_be_bytes());
        let hash = *home.finalize().as_bytes().first_chunk().expect("a hash is longer");
        // Few enough bits to be exact in JSON.
        u64::from_be_bytes(hash) >> 16
    }

    pub(super) fn own(&self) -> AgentId {
        self.core().agent_id()
    }

    /// Whether this node's agent and another both take part, as far as the node knows.
    pub(super) fn is_teammate(&self, agent: AgentId) -> bool {
        self.counts(agent) && self.counts(self.own())
    }

    fn counts(&self, agent: AgentId) -> bool {
        self.core().gate.teammates.read().teams_of(agent).contains(&self.id)
    }

    /// This node's agent as a member, unless it takes no part.
    pub(super) fn check_member(&self) -> Result<Member, Error> {
        let name = &self.name;
        let words = match (self.state(), self.own_member()) {
            (TeamState::Member, Some(member)) => return Ok(member),
            (TeamState::Suspended, _) => format!(
                "the team {name} is suspended here, since its owner or the admin that admitted \
                 this agent is blocked or revoked; see `kith contacts list`"
            ),
            _ => format!("this agent is no longer in the team {name}. Ask an admin for a new link"),
        };
        Err(Error::new(ErrorCode::AuthorizationInsufficient, words))
    }

    /// As [`check_member`](Self::check_member), for one that is more than a reader. It gives the term
    /// that the agent writes in.
    pub(super) fn check_writer(&self) -> Result<kith_xprotocol::EventId, Error> {
        Ok(self.check_member()?.term.ok_or(Refusal::ReadOnly)?)
    }

    /// Whether a restore waits to be confirmed. The node then gives out and decides nothing.
    pub(super) fn is_restoring(&self) -> bool {
        self.parts.contacts.authority.is_suspended()
    }

    /// Writes changes and cuts to disk, and puts `roster` in force. Hold `writing`.
    pub(super) async fn set_roster(
        self: &Arc<Self>,
        roster: Roster,
        changes: Vec<Verified>,
        cut: Vec<(FeedId, u64)>,
    ) -> Result<(), StoreError> {
        if self.closed.is_cancelled() {
            return Ok(());
        }
        let old = self.roster();
        let roster = Arc::new(roster);
        let voids_decisions = !roster.appointments().include(old.appointments());
        // A term that has ended comes back if the change that ended it turns out to be void. The
        // numbers that were cut from its feeds must not be used again then.
        let term = |roster: &Roster| roster.member(self.own()).and_then(|member| member.term);
        let has_ended = term(&old).is_some() && term(&old) != term(&roster);
        let nonce = self.held.lock().nonce.wrapping_add(has_ended.into());
        let update = RosterUpdate { roster: roster.clone(), nonce, changes, cut, voids_decisions };
        let heads = self.core().store.change_team(update).await?;
        let mut held = self.held.lock();
        held.roster = roster;
        held.nonce = nonce;
        held.heads = heads;
        drop(held);
        self.publish_roster();
        self.attach_linked();
        Ok(())
    }

    pub(super) async fn set_leaving(self: &Arc<Self>, is_leaving: bool) -> Result<(), Error> {
        let this = self.clone();
        let setting = async move {
            this.core().store.set_leaving(this.id, is_leaving).await?;
            this.held.lock().is_leaving = is_leaving;
            this.publish_roster();
            Ok(())
        };
        self.core().finish_locked(&self.writing, setting).await
    }

    /// Deletes the team from the disk, and ends its tasks.
    pub(super) async fn close(&self) -> Result<(), StoreError> {
        let _writing = self.writing.lock().await;
        self.core().store.forget_team(self.id).await?;
        self.closed.cancel();
        self.held.lock().is_leaving = true;
        self.remotes.send_replace(HashMap::new());
        self.publish_linked();
        self.publish_roster();
        Ok(())
    }

    /// Tells the gate who is in the team.
    fn publish_roster(&self) {
        let held = self.held.lock();
        let is_member = !held.is_leaving && held.roster.member(self.own()).is_some();
        let roster = is_member.then(|| held.roster.clone());
        drop(held);
        self.core().gate.teammates.write().set_roster(self.id, roster);
        self.core().gate.note_change();
        self.note_change();
    }

    /// Tells the gate which members are linked, and how far each is vetted.
    pub(super) fn publish_linked(&self) {
        // Both locks are held, so that no older list can overtake this one.
        self.remotes.send_modify(|remotes| {
            let mut linked = HashMap::<AgentId, Vetting>::new();
            for remote in remotes.values() {
                let least = linked.entry(remote.agent()).or_insert(Vetting::Confirmed);
                *least = remote.vetting().min(*least);
            }
            self.core().gate.teammates.write().set_linked(self.id, linked);
        });
        self.note_change();
    }

    /// Runs a task from the node's start until it stops or forgets the team.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task = self.closed.clone().run_until_cancelled_owned(task);
        self.core().spawn_at_start(async move { _ = task.await });
    }

    /// Takes up a peer if it is a member. A former member waits to be spoken to.
    pub(super) fn meet(self: &Arc<Self>, peer: &Arc<Peer>) {
        let roster = self.roster();
        if roster.member(peer.agent()).and(roster.member(self.own())).is_some() {
            self.attach(peer);
        }
    }

    pub(super) fn attach_linked(self: &Arc<Self>) {
        self.parts.mesh.linked().iter().for_each(|peer| self.meet(peer));
    }

    /// The team's record of a peer, which is made if there is none, and lasts as long as the link.
    pub(super) fn attach(self: &Arc<Self>, peer: &Arc<Peer>) -> Arc<Remote> {
        let machine = peer.link.machine();
        let mut remote = Arc::new(Remote::new(peer));
        let is_new = self.remotes.send_if_modified(|remotes| match remotes.get(&machine) {
            Some(old) if Arc::ptr_eq(&old.peer, peer) || peer.link.is_closed() => {
                remote = old.clone();
                false
            }
            _ => {
                remotes.insert(machine, remote.clone());
                true
            }
        });
        if is_new {
            self.publish_linked();
            self.spawn(self.clone().follow(remote.clone()));
        }
        remote
    }

    async fn follow(self: Arc<Self>, remote: Arc<Remote>) {
        tokio::select! {
            () = remote.peer.link.closed() => {}
            () = remote.keep_telling(&self) => {}
            () = remote.keep_pulling(&self) => {}
            () = self.keep_vetting(&remote) => {}
        }
        self.remotes.send_modify(|remotes| remotes.retain(|_, it| !Arc::ptr_eq(it, &remote)));
        self.publish_linked();
        self.remotes().iter().for_each(|other| other.tell_soon());
    }

    pub(super) fn remote_on(&self, peer: &Arc<Peer>) -> Option<Arc<Remote>> {
        let remote = self.remotes.borrow().get(&peer.link.machine()).cloned();
        remote.filter(|remote| Arc::ptr_eq(&remote.peer, peer))
    }

    pub(super) fn remotes(&self) -> Vec<Arc<Remote>> {
        self.remotes.borrow().values().cloned().collect()
    }

    /// The [remotes](Self::remotes) that are members.
    pub(super) fn teammates(&self) -> Vec<Arc<Remote>> {
        let mut remotes = self.remotes();
        remotes.retain(|remote| self.is_teammate(remote.agent()) && !remote.peer.link.is_closed());
        remotes
    }
}
