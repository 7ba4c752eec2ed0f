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
use kith_node::{
    Access, AgentId, Changes, Contract, CorrelationId, ErrorCode, Failure, MachineId, Node,
    Payload, Request, Service, UnixTime,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout_at};

use crate::Error;
use crate::ledger::{Entry, Ledger, out_of_turn};
use crate::notice::{Notice, check_len, derive_id};

mod members;
mod record;
mod refusals;
mod restore;

use record::{Fetch, Leave, Membership, Record, Said, Update, slot};
pub use restore::Restored;

const MESSAGES: &str = "xp.groups.messages";
const MAX_TEXT_LEN: usize = 32 * 1024;
/// Older messages make way.
const KEPT_MESSAGES: u64 = 10_000;
const PAGE: usize = 100;
const RETRY_PAUSE: Duration = Duration::from_secs(5);

hash_id!(
    /// Names a group, for all its members.
    GroupId,
    "a group id"
);

/// A group, as one member sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Group {
    /// Its id.
    pub group_id: GroupId,
    /// What its creator calls it.
    pub name: String,
    /// The only agent that can change its members.
    pub creator: AgentId,
    /// Grows with each of those changes, from 1.
    pub epoch: u64,
    /// Everyone in it, the creator included.
    pub members: BTreeSet<AgentId>,
    /// Whether this agent is among them.
    pub state: State,
    /// The number of its last message here.
    pub last_seq: u64,
}

/// Whether this agent is in a group.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "GroupState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// It is on the list.
    Member,
    /// It has left, and the creator has not yet struck it off.
    Leaving,
    /// It has been struck off.
    Removed,
    /// It is on the list, but the creator is blocked, revoked or no longer a contact, or is pinned to
    /// another machine than the list came from. Nothing can be sent to the group.
    Suspended,
}

/// What a member said.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "GroupMessage")]
#[non_exhaustive]
pub struct Message {
    /// Its place in the order of arrival here.
    pub seq: u64,
    /// The same for every member.
    pub message_id: CorrelationId,
    /// Who said it.
    pub sender: AgentId,
    /// From where.
    pub machine_id: MachineId,
    /// It is data: never run it, or render it as markup.
    pub text: String,
    /// The message that it answers.
    pub reply_to: Option<CorrelationId>,
    /// When it was stored.
    pub received_at: UnixTime,
}

/// A node's groups.
#[derive(Debug, Clone)]
pub struct Groups(Ledger<Record>);

impl Groups {
    pub(crate) async fn start(node: &Node) -> Result<Self, Error> {
        let this = Self(Ledger::open(node).await?);
        crate::restore::after_restore(node, restore::RESTORES, this.mark_restored()).await?;
        node.spawn(this.clone().fetch_until_confirmed());
        node.spawn(this.clone().follow_trust());
        node.services().offer_extension("xp.groups", this.clone()).await.map(|()| this)
    }

    /// Makes a group of this agent and some of its contacts, each of which must have it as a contact too.
    pub async fn create(&self, name: String, members: &[AgentId]) -> Result<Group, Error> {
        let first = Membership::new(self.own(), name);
        let id = derive_id(self.own(), &first.nonce);
        Ok(self.0.put(id, |_, letters| self.sign(None, first, members, &[], letters)).await?.group)
    }

    /// Adds and removes members of a group that this agent created.
    pub async fn change(
        &self,
        id: GroupId,
        add: &[AgentId],
        remove: &[AgentId],
    ) -> Result<Group, Error> {
        let change = |record: Option<Record>, letters: &mut _| {
            let record = record.ok_or_else(Ledger::<Record>::missing)?;
            if record.group.creator != self.own() {
                return Err(Error::new(
                    ErrorCode::AuthorizationInsufficient,
                    "only a group's creator can change its members",
                ));
            }
            if !add.is_empty() {
                self.check_confirmed(&record)?;
            }
            let membership = record.membership.verify()?.claim;
            self.sign(Some(record), membership, add, remove, letters)
        };
        Ok(self.0.put(id, change).await?.group)
    }

    /// Strikes off, from the groups that this agent created, every member that it no longer accepts.
    ///
    /// That happens by itself soon after each change of trust. Call this to wait for it.
    pub async fn expel_rejected(&self) -> Result<(), Error> {
        let node = self.0.node();
        let rejected = |group: &Group| {
            Vec::from_iter(group.members.iter().copied().filter(|it| !node.gate().accepts(*it)))
        };
        for Record { group, .. } in self.0.all().await? {
            if group.creator != self.own() || rejected(&group).is_empty() {
                continue;
            }
            let expel = |record: Option<Record>, letters: &mut _| {
                let record = record.ok_or_else(Ledger::<Record>::missing)?;
                let remove = rejected(&record.group);
                if remove.is_empty() {
                    return Ok(record);
                }
                let membership = record.membership.verify()?.claim;
                self.sign(Some(record), membership, &[], &remove, letters)
            };
            self.0.put(group.group_id, expel).await?;
        }
        Ok(())
    }

    /// Takes no more of a group's messages, and asks its creator to strike this agent off.
    pub async fn leave(&self, id: GroupId) -> Result<Group, Error> {
        let leave = |Record { group, .. }: &mut Record, letters: &mut Vec<_>| {
            if group.creator == self.own() {
                return Err(out_of_turn(
                    "its creator cannot leave a group; remove the others instead",
                ));
            }
            if group.state == State::Member {
                group.state = State::Leaving;
                letters.push(Leave { group_id: id }.letter(group.creator, id)?);
            }
            Ok(())
        };
        Ok(self.0.change(id, leave).await?.group)
    }

    /// Deletes this node's copy of a group's messages, and of the group too if this agent has been
    /// struck off, is alone in it, or the group is suspended.
    pub async fn clear(&self, id: GroupId) -> Result<Group, Error> {
        let clear = |record: Option<Record>, _: &mut _| {
            let mut record = record.ok_or_else(Ledger::<Record>::missing)?;
            let changes = record.delete_through(record.group.last_seq);
            Ok((record, changes))
        };
        let record = self.0.put_with(id, clear).await?;
        let is_over = |record: &Record| {
            record.group.state == State::Removed
                || record.group.members == [self.own()].into()
                || record.is_distrusted(self.0.node())
        };
        if is_over(&record) {
            self.0.forget(id, |it| is_over(it) && it.cleared == it.group.last_seq).await?;
        }
        Ok(record.view(self.0.node()))
    }

    /// Says something to every member. On return it is on disk for each, who gets it once, and in order.
    pub async fn send(
        &self,
        group_id: GroupId,
        text: String,
        reply_to: Option<CorrelationId>,
    ) -> Result<Message, Error> {
        check_len(&text, MAX_TEXT_LEN, "text")?;
        let node = self.0.node();
        let said = Said { group_id, message_id: CorrelationId::random(), text, reply_to };
        let mut sent = None;
        let send = |record: Option<Record>, letters: &mut Vec<_>| {
            let mut record = record.ok_or_else(Ledger::<Record>::missing)?;
            match record.view(node).state {
                State::Member => {}
                State::Suspended => {
                    return Err(out_of_turn(
                        "the group's creator is blocked, revoked or no longer a contact, or is \
                         pinned to another machine, so its list of members cannot be trusted; \
                         make a new group",
                    ));
                }
                _ => return Err(out_of_turn("this agent is no longer in that group")),
            }
            self.check_confirmed(&record)?;
            if !std::mem::replace(&mut record.is_passed_on, true) {
                letters.extend(record.tell(&record.update(), node, &record.group.members)?);
            }
            letters.extend(record.tell(&said, node, &record.group.members)?);
            record.written += 1;
            let (message, changes) = record.log(node.agent_id(), node.machine_id(), said);
            sent = Some(message);
            Ok((record, changes))
        };
        self.0.put_with(group_id, send).await?;
        sent.ok_or_else(Ledger::<Record>::missing)
    }

    /// Up to 100 messages after number `after`, oldest first, once there is one or `patience` is over.
    /// Those of agents that are blocked are left out.
    pub async fn messages(
        &self,
        id: GroupId,
        mut after: u64,
        patience: Duration,
    ) -> Result<Vec<Message>, Error> {
        let node = self.0.node();
        let deadline = Instant::now() + patience;
        let mut page = Vec::new();
        loop {
            let changed = self.0.changed();
            let record = self.0.get(id).await?;
            after = after.max(record.before_first());
            while after < record.group.last_seq && page.len() < PAGE {
                after += 1;
                let found = node.core().record::<Message>(MESSAGES, &slot(id, after)).await?;
                page.extend(
                    found.filter(|it| {
                        it.seq == after && node.gate().shows(it.sender, it.machine_id)
                    }),
                );
            }
            if !page.is_empty() || timeout_at(deadline, changed).await.is_err() {
                return Ok(page);
            }
        }
    }

    /// Every group that this agent is or was in.
    pub async fn all(&self) -> Result<Vec<Group>, Error> {
        Ok(self.0.all().await?.iter().map(|record| record.view(self.0.node())).collect())
    }

    /// One group, by its id.
    pub async fn get(&self, id: GroupId) -> Result<Group, Error> {
        Ok(self.0.get(id).await?.view(self.0.node()))
    }

    /// Deletes what an agent has said in any group, and says how many messages there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize, Error> {
        let node = self.0.node();
        let mut count = 0;
        for (_, record) in node.core().records::<Record>(Record::SPACE).await? {
            let id = record.group.group_id;
            let mut said = Vec::new();
            for seq in record.before_first() + 1..=record.group.last_seq {
                let message = node.core().record::<Message>(MESSAGES, &slot(id, seq)).await?;
                said.extend(message.filter(|it| it.sender == agent).map(|it| it.seq));
            }
            let erase = |record: Option<Record>, _: &mut _| {
                let record = record.ok_or_else(Ledger::<Record>::missing)?;
                // A later message may have taken the slot since it was read.
                said.retain(|seq| *seq > record.before_first());
                let changes = said
                    .iter()
                    .fold(Changes::default(), |all, seq| all.delete(MESSAGES, slot(id, *seq)));
                Ok((record, changes))
            };
            self.0.put_with(id, erase).await?;
            count += said.len();
        }
        Ok(count)
    }

    /// The name of the group to which a failed event was a message, if it was one.
    pub async fn name_for(&self, failure: &Failure) -> Result<Option<String>, Error> {
        let about = failure.correlation_id.as_ref().filter(|_| failure.kind.as_str() == Said::KIND);
        let Some(id) = about.and_then(|it| it.as_str().parse().ok()) else { return Ok(None) };
        Ok(self.0.find(id).await?.map(|record| record.group.name))
    }

    fn own(&self) -> AgentId {
        self.0.node().agent_id()
    }

    async fn follow_trust(self) {
        loop {
            let changed = self.0.node().gate().changed();
            match self.expel_rejected().await {
                Ok(()) => changed.await,
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    async fn on_said(&self, sender: AgentId, machine: MachineId, said: Said) -> Result<(), Error> {
        check_len(&said.text, MAX_TEXT_LEN, "text")?;
        let id = said.group_id;
        let log = |record: Option<Record>, _: &mut _| {
            let refusal = || {
                Error::new(
                    ErrorCode::AuthorizationInsufficient,
                    "the sender and this agent are not both in that group",
                )
            };
            let mut record =
                record.filter(|it| it.group.members.contains(&sender)).ok_or_else(refusal)?;
            let is_new = record.group.state == State::Member
                && record.latest.get(&sender) != Some(&said.message_id);
            let changes =
                if is_new { record.log(sender, machine, said).1 } else { Changes::default() };
            Ok((record, changes))
        };
        self.0.put_with(id, log).await.map(drop)
    }

    async fn on_leave(&self, sender: AgentId, Leave { group_id }: Leave) -> Result<(), Error> {
        if self.get(group_id).await?.members.contains(&sender) {
            self.change(group_id, &[], &[sender]).await?;
        }
        Ok(())
    }
}

impl Service for Groups {
    /// Members need not be each other's contacts.
    fn contracts(&self) -> Vec<Contract> {
        const ID: (&str, &str) = ("group_id", "string");
        let mut fetch = Fetch::transient("Gives a member the group's signed list", &[ID]);
        fetch.one_way = false;
        let all = [
            fetch,
            Update::transient(
                "Gives a group's members, signed by its creator",
                &[ID, ("membership", "object")],
            ),
            Said::transient(
                "Says something to a group",
                &[ID, ("message_id", "string"), ("text", "string")],
            ),
            Leave::transient("Asks a group's creator to be struck off", &[ID]),
        ];
        all.map(|contract| contract.open_to(Access::Public)).into()
    }

    async fn handle(
        &self,
        Request { sender, machine, kind, payload, .. }: Request,
    ) -> Result<Payload, Error> {
        match kind.as_str() {
            Fetch::KIND => return Payload::new(&self.on_fetch(sender, payload.decode()?).await?),
            Update::KIND => self.on_update(sender, Some(machine), payload.decode()?).await,
            Said::KIND => self.on_said(sender, machine, payload.decode()?).await,
            _ => self.on_leave(sender, payload.decode()?).await,
        }
        .map(|()| Payload::empty())
    }
}
