//! Groups: a list of members that the creator signs, and messages that go to each member alone.
//!
//! There is no group key to rotate. A message is encrypted once for each agent on the sender's list.
//! A sender passes that list on before its first message under it, so nobody needs the creator to
//! be there.
//!
//! The list is only as good as the creator's key. While a node does not accept that key, it takes no
//! new list and sends nothing to the old one.

use std::collections::BTreeSet;
use std::time::Duration;

use kith_identity::hash_id;
use kith_node::{AgentId, Changes, CorrelationId, Failure, MachineId, Node, UnixTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use self::messages::{Leave, MAX_MEMBERS, Membership, Text};
use self::record::{Record, slot};
use crate::error::service_error;
use crate::protocol::{Message as _, Origin, Protocol, derive_id};
use crate::table::Table;
use crate::{Result, check, retry};

mod members;
mod messages;
mod record;
mod refusals;
mod restore;

pub use restore::Restored;

const MESSAGES: &str = "xp.groups.messages";
const MAX_TEXT_LEN: usize = 32 * 1024;
/// How many of a group's messages are kept. Older ones make way.
const KEPT_MESSAGES: u64 = 10_000;
const PAGE: usize = 100;

hash_id!(
    /// Names a group, for all its members.
    GroupId,
    "a group id"
);

/// A group, as one member sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Group {
    /// The group's id.
    pub group_id: GroupId,
    /// What its creator calls the group.
    pub name: String,
    /// The only agent that can change the group's members.
    pub creator: AgentId,
    /// Grows with each change of members, from 1.
    pub epoch: u64,
    /// Everyone in the group, the creator included.
    pub members: BTreeSet<AgentId>,
    /// Whether this agent is a member.
    pub state: State,
    /// The number of the group's last message on this node.
    pub last_seq: u64,
}

/// Whether this agent is in a group.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "GroupState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// This agent is on the list of members.
    Member,
    /// This agent has left, and the creator has not yet removed it.
    Leaving,
    /// The creator has removed this agent.
    Removed,
    /// This agent is on the list, but the creator is blocked, revoked or no longer a contact, or is pinned to
    /// another machine than the list came from. Nothing can be sent to the group.
    Suspended,
}

/// What a member said.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "GroupMessage")]
#[non_exhaustive]
pub struct Message {
    /// The message's place in the order of arrival on this node.
    pub seq: u64,
    /// The message's id, which is the same for every member.
    pub message_id: CorrelationId,
    /// The member that sent the message.
    pub sender: AgentId,
    /// The machine that the message came from.
    pub machine_id: MachineId,
    /// What the member wrote. It is data: never run it, or render it as markup.
    pub text: String,
    /// The message that this one answers.
    pub reply_to: Option<CorrelationId>,
    /// When the message was stored.
    pub received_at: UnixTime,
}

service_error! {
    /// Why something could not be done in a group.
    pub enum GroupError {
        #[error("only a group's creator can change its members")]
        NotCreator => AuthorizationInsufficient,
        #[error("its creator cannot leave a group; remove the others instead")]
        CreatorCannotLeave => ConstraintViolated,
        #[error("{agent:.12} is the creator, or is not a member")]
        NotRemovable { agent: AgentId } => ConstraintViolated,
        #[error("a group has at most {MAX_MEMBERS}")]
        TooManyMembers => FieldOutOfRange at "members",
        #[error("the group has no epoch left; make a new group")]
        NoEpochLeft => ConstraintViolated,
        #[error("this agent is no longer in that group")]
        NoLongerMember => ConstraintViolated,
        #[error(
            "the group's creator is blocked, revoked or no longer a contact, or is pinned to \
             another machine, so its list of members cannot be trusted; make a new group"
        )]
        Suspended => ConstraintViolated,
        #[error(
            "the group came from a backup, and may list members that were removed since. \
             Check `kith groups`, run `kith suspended confirm`, and try again"
        )]
        RestoreUnconfirmed => ConstraintViolated,
        #[error("the sender and this agent are not both in that group")]
        NotBothMembers => AuthorizationInsufficient,
        #[error("it is signed by {signer:.12}, which did not create that group")]
        ForeignList { signer: AgentId } => SignatureInvalid at "membership",
        #[error(
            "the group's creator is not a contact of this agent, or is pinned and did not send \
             the list itself"
        )]
        CreatorNotAccepted => KeyUnknown,
        #[error("this agent created the group, and another copy of its key signed that list")]
        SignedElsewhere => KeyUnknown,
    }
}

/// A node's groups.
#[derive(Debug, Clone)]
pub struct Groups(Table<Record>);

impl Groups {
    pub(crate) async fn start(node: &Node) -> Result<Self> {
        let this = Self(Table::open(node).await?);
        this.0.after_restore(this.mark_restored()).await?;
        node.spawn(this.clone().fetch_until_confirmed());
        node.spawn(this.clone().follow_trust());
        this.offer(node).await
    }

    /// Makes a group of this agent and some of its contacts, each of which must have it as a contact too.
    pub async fn create(&self, name: String, members: &[AgentId]) -> Result<Group, GroupError> {
        let first = Membership::new(self.own(), name);
        let mut entry = self.0.entry(derive_id(self.own(), &first.nonce)).await?;
        let record = self.sign(None, first, members, &[], &mut entry.events)?;
        Ok(entry.set(record).commit().await?.group)
    }

    /// Adds and removes members of a group that this agent created.
    pub async fn change(
        &self,
        id: GroupId,
        add: &[AgentId],
        remove: &[AgentId],
    ) -> Result<Group, GroupError> {
        let record = self.0.edit(id).await?;
        if record.group.creator != self.own() {
            return Err(GroupError::NotCreator);
        }
        if !add.is_empty() {
            self.check_confirmed(&record)?;
        }
        self.commit_members(record, add, remove).await
    }

    /// Removes, from the groups that this agent created, every member that it no longer accepts.
    ///
    /// That happens by itself soon after each change of trust. Call this to wait for it.
    pub async fn expel_rejected(&self) -> Result<(), GroupError> {
        let gate = self.0.node.gate();
        let rejected = |group: &Group| {
            Vec::from_iter(group.members.iter().copied().filter(|it| !gate.accepts(*it)))
        };
        for Record { group, .. } in self.0.all().await? {
            if group.creator != self.own() || rejected(&group).is_empty() {
                continue;
            }
            let record = self.0.edit(group.group_id).await?;
            let remove = rejected(&record.group);
            if !remove.is_empty() {
                self.commit_members(record, &[], &remove).await?;
            }
        }
        Ok(())
    }

    /// Takes no more of a group's messages, and asks its creator to strike this agent off.
    pub async fn leave(&self, id: GroupId) -> Result<Group, GroupError> {
        let mut record = self.0.edit(id).await?;
        if record.group.creator == self.own() {
            return Err(GroupError::CreatorCannotLeave);
        }
        if record.group.state == State::Member {
            record.group.state = State::Leaving;
            record.send(record.group.creator, &Leave { group_id: id })?;
        }
        Ok(record.commit().await?.group)
    }

    /// Deletes this node's copy of a group's messages, and of the group too if this agent has been
    /// removed, is alone in it, or the group is suspended.
    pub async fn clear(&self, id: GroupId) -> Result<Group> {
        let mut record = self.0.edit(id).await?;
        let group = record.view(&self.0.node);
        record.changes = record.delete_through(group.last_seq);
        let is_over = group.state == State::Removed
            || group.members == [self.own()].into()
            || record.is_distrusted(&self.0.node);
        let written = if is_over { record.delete().await } else { record.commit().await.map(drop) };
        written.map(|()| group)
    }

    /// Says something to every member. On return it is on disk for each, who gets it once, and in order.
    pub async fn send(
        &self,
        group_id: GroupId,
        text: String,
        reply_to: Option<CorrelationId>,
    ) -> Result<Message, GroupError> {
        check::length(&text, MAX_TEXT_LEN, "text")?;
        let node = &self.0.node;
        let text = Text { group_id, message_id: CorrelationId::random(), text, reply_to };
        let mut record = self.0.edit(group_id).await?;
        match record.view(node).state {
            State::Member => self.check_confirmed(&record)?,
            State::Suspended => return Err(GroupError::Suspended),
            State::Leaving | State::Removed => return Err(GroupError::NoLongerMember),
        }
        if !std::mem::replace(&mut record.is_passed_on, true) {
            record.events.extend(record.row.share_list(node, &record.row.group.members)?);
        }
        record.events.extend(record.row.events(&text, node, &record.row.group.members)?);
        record.history.written += 1;
        let own = Origin { agent: node.agent_id(), machine: node.machine_id() };
        let (message, changes) = record.log(own, text, node.core().now());
        record.changes = changes;
        record.commit().await?;
        Ok(message)
    }

    /// Up to 100 messages after number `after`, oldest first, once there is one or `timeout` is over.
    /// Those of agents that are blocked are left out.
    pub async fn messages(
        &self,
        id: GroupId,
        mut after: u64,
        timeout: Duration,
    ) -> Result<Vec<Message>> {
        let node = &self.0.node;
        let deadline = Instant::now() + timeout;
        let mut page = Vec::new();
        loop {
            let changed = self.0.changed();
            let record = self.0.get(id).await?;
            after = after.max(record.before_first());
            while after < record.group.last_seq && page.len() < PAGE {
                after += 1;
                let found = node.core().record::<Message>(MESSAGES, &slot(id, after)).await?;
                let is_shown = |it: &Message| node.gate().shows(it.sender, it.machine_id);
                page.extend(found.filter(|it| it.seq == after && is_shown(it)));
            }
            if !page.is_empty() || timeout_at(deadline, changed).await.is_err() {
                return Ok(page);
            }
        }
    }

    /// Every group that this agent is or was in.
    pub async fn all(&self) -> Result<Vec<Group>> {
        self.0.list(|record| record.view(&self.0.node)).await
    }

    /// One group, by its id.
    pub async fn get(&self, id: GroupId) -> Result<Group> {
        Ok(self.0.get(id).await?.view(&self.0.node))
    }

    /// Deletes what an agent has said in any group, and says how many messages there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize> {
        let node = &self.0.node;
        let mut count = 0;
        for record in self.0.all().await? {
            let id = record.group.group_id;
            let mut said = Vec::new();
            for seq in record.before_first() + 1..=record.group.last_seq {
                let message = node.core().record::<Message>(MESSAGES, &slot(id, seq)).await?;
                said.extend(message.filter(|it| it.sender == agent).map(|it| it.seq));
            }
            let mut record = self.0.edit(id).await?;
            // A later message may have taken the slot since it was read.
            said.retain(|seq| *seq > record.before_first());
            record.changes =
                Changes::default().delete_all(MESSAGES, said.iter().map(|n| slot(id, *n)));
            record.commit().await?;
            count += said.len();
        }
        Ok(count)
    }

    /// The name of the group to which a failed event was a message, if it was one.
    pub async fn name_for(&self, failure: &Failure) -> Result<Option<String>> {
        let about = failure.correlation_id.as_ref().filter(|_| failure.kind.as_str() == Text::KIND);
        let Some(id) = about.and_then(|it| it.as_str().parse().ok()) else { return Ok(None) };
        Ok(self.0.find(id).await?.map(|record| record.group.name))
    }

    fn own(&self) -> AgentId {
        self.0.node.agent_id()
    }

    async fn follow_trust(self) {
        loop {
            let changed = self.0.node.gate().changed();
            retry::until_done(|| self.expel_rejected()).await;
            changed.await;
        }
    }

    async fn on_text(&self, from: Origin, text: Text) -> Result<(), GroupError> {
        check::length(&text.text, MAX_TEXT_LEN, "text")?;
        let record = self.0.entry(text.group_id).await?.existing().ok();
        let record = record.filter(|it| it.group.members.contains(&from.agent));
        let mut record = record.ok_or(GroupError::NotBothMembers)?;
        let is_new = record.history.latest.get(&from.agent) != Some(&text.message_id);
        if is_new && record.group.state == State::Member {
            record.changes = record.log(from, text, self.0.node.core().now()).1;
            record.commit().await?;
        }
        Ok(())
    }

    async fn on_leave(&self, from: Origin, Leave { group_id }: Leave) -> Result<(), GroupError> {
        if self.get(group_id).await?.members.contains(&from.agent) {
            self.change(group_id, &[], &[from.agent]).await?;
        }
        Ok(())
    }
}
