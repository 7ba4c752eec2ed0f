//! What a node keeps of a group.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use kith_node::{
    AgentId, Changes, CorrelationId, MachineId, Node, Outgoing, Statement, UnixTime, XpError,
};
use serde::{Deserialize, Serialize};

use super::messages::{Membership, Text, Update};
use super::{Group, GroupId, KEPT_MESSAGES, MESSAGES, Message, State};
use crate::protocol::{self, Origin, derive_id};
use crate::table::{Row, is_off_pin, whole_second};

/// A log's size is counted in segments of this much text, and the oldest segment makes way whole.
const SEGMENT_BYTES: usize = 1 << 20;
const KEPT_SEGMENTS: usize = 16;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) group: Group,
    pub(super) membership: Statement,
    /// The machine from which the creator sent the list, unless another member brought it.
    #[serde(default)]
    pub(super) machine: Option<MachineId>,
    /// Whether only other members have brought the list, so that no machine of the creator's vouches for it.
    #[serde(default)]
    pub(super) is_forwarded: bool,
    /// Whether this node has sent the list to the members.
    pub(super) is_passed_on: bool,
    /// Whether this agent, as the creator, may have signed later lists than this home knows.
    #[serde(default)]
    pub(super) may_be_stale: bool,
    #[serde(flatten)]
    pub(super) history: History,
}

/// What outlasts a change of members.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct History {
    /// Each member's last message, which a crash may bring again.
    pub(super) latest: BTreeMap<AgentId, CorrelationId>,
    /// Messages up to this one have been cleared.
    pub(super) cleared: u64,
    segments: Segments,
    /// `None` unless the group came from a backup.
    pub(super) backup: Option<Backup>,
    /// How many messages and lists this agent has written to the group.
    pub(super) written: u64,
    /// How many of those each member has refused.
    refused: BTreeMap<AgentId, u64>,
}

/// How far a group that came from a backup has been brought up to date.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Backup {
    /// The members that it had then.
    pub(super) members: BTreeSet<AgentId>,
    /// Those who have given their list since.
    pub(super) answered: BTreeSet<AgentId>,
}

/// How large a group's log is.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Segments {
    /// The number of the last message of each full segment, oldest first.
    ends: VecDeque<u64>,
    /// The bytes of text since the last of those.
    open_bytes: usize,
}

impl Segments {
    /// Counts a message, and gives the number of the last that has to make way for it, if any.
    fn add(&mut self, seq: u64, bytes: usize) -> Option<u64> {
        self.open_bytes += bytes;
        if self.open_bytes >= SEGMENT_BYTES {
            self.open_bytes = 0;
            self.ends.push_back(seq);
        }
        if self.ends.len() > KEPT_SEGMENTS { self.ends.pop_front() } else { None }
    }
}

impl Row for Record {
    type Id = GroupId;
    const SPACE: &str = "xp.groups";
    const NOUN: &str = "group";
    const QUOTA: usize = 256;

    /// A group outlasts a block of its creator, since it holds the other members' messages. Each of
    /// those is hidden or shown by its own sender.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
    }

    fn account(&self) -> Option<AgentId> {
        Some(self.group.creator)
    }
}

impl Record {
    /// `old` as it stands under a membership that has been verified.
    pub(super) fn under(
        old: Option<Self>,
        own: AgentId,
        creator: AgentId,
        signed: Statement,
        membership: Membership,
    ) -> Self {
        let Membership { nonce, name, epoch, members, .. } = membership;
        let state = match old.as_ref().map(|old| old.group.state) {
            _ if !members.contains(&own) => State::Removed,
            Some(State::Leaving) => State::Leaving,
            _ => State::Member,
        };
        let group_id = derive_id(creator, &nonce);
        let last_seq = old.as_ref().map_or(0, |old| old.group.last_seq);
        let mut record = Self {
            group: Group { group_id, name, creator, epoch, members, state, last_seq },
            membership: signed,
            machine: None,
            is_forwarded: false,
            is_passed_on: false,
            may_be_stale: false,
            history: old.map(|old| old.history).unwrap_or_default(),
        };
        let History { latest, refused, .. } = &mut record.history;
        latest.retain(|member, _| record.group.members.contains(member));
        refused.retain(|member, _| record.group.members.contains(member));
        record
    }

    /// Whether `list` has the epoch and the members that are in force here.
    pub(super) fn has(&self, list: &Membership) -> bool {
        self.group.epoch == list.epoch && self.group.members == list.members
    }

    /// Counts a refusal, unless `by` is no member or has already refused as much as was written.
    pub(super) fn count_refusal(&mut self, by: AgentId) -> bool {
        let count = self.history.refused.get(&by).copied().unwrap_or(0);
        let is_due = self.group.members.contains(&by) && count < self.history.written;
        if is_due {
            self.history.refused.insert(by, count + 1);
        }
        is_due
    }

    /// The group as it stands under the node's present trust in its creator.
    pub(super) fn view(&self, node: &Node) -> Group {
        let mut group = self.group.clone();
        if group.state == State::Member && self.is_distrusted(node) {
            group.state = State::Suspended;
        }
        group
    }

    /// Whether the list may be a thief's: the creator is not accepted, or is pinned to machines that
    /// did not send it.
    pub(super) fn is_distrusted(&self, node: &Node) -> bool {
        let creator = self.group.creator;
        !node.gate().accepts(creator)
            || self.is_forwarded && !node.gate().accepts_forwarded(creator)
            || self.machine.is_some_and(|it| is_off_pin(node, creator, it))
    }

    /// Whether an agent may be given the list.
    pub(super) fn shares_list_with(&self, node: &Node, agent: AgentId) -> bool {
        self.group.members.contains(&agent) && !self.is_distrusted(node)
    }

    /// An event for each of `to` that may be written to.
    pub(super) fn events<'a>(
        &self,
        message: &impl protocol::Message,
        node: &Node,
        to: impl IntoIterator<Item = &'a AgentId>,
    ) -> Result<Vec<Outgoing>, XpError> {
        let is_open =
            |to: &&AgentId| **to != node.agent_id() && node.gate().check_recipient(**to).is_ok();
        to.into_iter().filter(is_open).map(|to| message.event(*to, self.group.group_id)).collect()
    }

    /// The [events](Self::events) that give some agents the list.
    pub(super) fn share_list<'a>(
        &self,
        node: &Node,
        to: impl IntoIterator<Item = &'a AgentId>,
    ) -> Result<Vec<Outgoing>, XpError> {
        self.events(&self.update(), node, to)
    }

    pub(super) fn update(&self) -> Update {
        Update { group_id: self.group.group_id, membership: self.membership.clone() }
    }

    /// Adds a message to the log, and gives it with the changes that store it.
    pub(super) fn log(&mut self, from: Origin, text: Text, now: UnixTime) -> (Message, Changes) {
        let Origin { agent: sender, machine: machine_id } = from;
        let Text { group_id, message_id, text, reply_to } = text;
        self.group.last_seq += 1;
        self.history.latest.insert(sender, message_id.clone());
        let seq = self.group.last_seq;
        let received_at = whole_second(now);
        let message = Message { seq, message_id, sender, machine_id, text, reply_to, received_at };
        let surplus = self.history.segments.add(seq, message.text.len());
        let changes = surplus.map(|last| self.delete_through(last)).unwrap_or_default();
        let changes = changes.put(MESSAGES, slot(group_id, seq), &message);
        (message, changes)
    }

    /// Deletes the messages up to number `last`.
    pub(super) fn delete_through(&mut self, last: u64) -> Changes {
        let first = self.before_first() + 1;
        self.history.cleared = self.history.cleared.max(last);
        Changes::default()
            .delete_all(MESSAGES, (first..=last).map(|n| slot(self.group.group_id, n)))
    }

    /// The number of the last message that is no longer kept.
    pub(super) fn before_first(&self) -> u64 {
        self.history.cleared.max(self.group.last_seq.saturating_sub(KEPT_MESSAGES))
    }
}

pub(super) fn slot(group: GroupId, seq: u64) -> String {
    format!("{group} {}", seq % KEPT_MESSAGES)
}
