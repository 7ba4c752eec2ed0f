//! What a node keeps of a group, and what its members send each other.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use kith_node::{
    AgentId, Changes, Claim, CorrelationId, ErrorCode, MachineId, Node, Outgoing, Statement,
    UnixTime,
};
use serde::{Deserialize, Serialize};

use super::{Group, GroupId, KEPT_MESSAGES, MESSAGES, Message, State};
use crate::Error;
use crate::ledger::{Entry, is_off_pin, whole_second};
use crate::notice::{Notice, check_len, derive_id, kinds};

const MAX_MEMBERS: usize = 256;
const MAX_NAME_LEN: usize = 128;
/// A log's size is counted in segments of this much text, and the oldest segment makes way whole.
const SEGMENT_BYTES: usize = 1 << 20;
const KEPT_SEGMENTS: usize = 16;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) group: Group,
    pub(super) membership: Statement,
    /// The machine from which the creator sent that, unless another member brought it.
    #[serde(default)]
    pub(super) machine: Option<MachineId>,
    /// Whether only other members have brought it, so that no machine of the creator's vouches for it.
    #[serde(default)]
    pub(super) is_forwarded: bool,
    /// Whether this node has sent that to the members.
    pub(super) is_passed_on: bool,
    /// Each member's last message, which a crash may bring again.
    pub(super) latest: BTreeMap<AgentId, CorrelationId>,
    /// Messages up to this one have been cleared.
    pub(super) cleared: u64,
    #[serde(default)]
    segments: Segments,
    /// Whether this agent, as the creator, may have signed later lists than this home knows.
    #[serde(default)]
    pub(super) may_be_stale: bool,
    /// `None` unless the group came from a backup.
    #[serde(default)]
    pub(super) backup: Option<Backup>,
    /// How many messages and lists this agent has written to the group.
    #[serde(default)]
    pub(super) written: u64,
    /// How many of those each member has refused.
    #[serde(default)]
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

impl Entry for Record {
    type Id = GroupId;
    const SPACE: &str = "xp.groups";
    const NOUN: &str = "group";
    const MAX_PER_PAYER: usize = 256;

    /// A group outlasts a block of its creator, since it holds the other members' messages. Each of
    /// those is hidden or shown by its own sender.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
    }

    fn payer(&self) -> Option<AgentId> {
        Some(self.group.creator)
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Membership {
    pub(super) nonce: CorrelationId,
    pub(super) name: String,
    pub(super) epoch: u64,
    pub(super) members: BTreeSet<AgentId>,
    /// The epoch in which each member was last added. One that has none counts from this list.
    #[serde(default)]
    pub(super) added: BTreeMap<AgentId, u64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Update {
    pub(super) group_id: GroupId,
    pub(super) membership: Statement,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Said {
    pub(super) group_id: GroupId,
    pub(super) message_id: CorrelationId,
    pub(super) text: String,
    pub(super) reply_to: Option<CorrelationId>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Leave {
    pub(super) group_id: GroupId,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Fetch {
    pub(super) group_id: GroupId,
}

kinds! { Claim: Membership = "xp.group.membership"; }
kinds! {
    Notice:
    Update = "xp.group.update";
    Said = "xp.message.group";
    Leave = "xp.group.leave";
    Fetch = "xp.group.fetch";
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
        let backup = old.as_ref().and_then(|old| old.backup.clone());
        let (last_seq, cleared, segments, mut latest, written, mut refused) = old
            .map(|old| {
                (
                    old.group.last_seq,
                    old.cleared,
                    old.segments,
                    old.latest,
                    old.written,
                    old.refused,
                )
            })
            .unwrap_or_default();
        latest.retain(|member, _| members.contains(member));
        refused.retain(|member, _| members.contains(member));
        let group = Group {
            group_id: derive_id(creator, &nonce),
            name,
            creator,
            epoch,
            members,
            state,
            last_seq,
        };
        Self {
            group,
            membership: signed,
            machine: None,
            is_forwarded: false,
            is_passed_on: false,
            latest,
            cleared,
            segments,
            may_be_stale: false,
            backup,
            written,
            refused,
        }
    }

    /// Whether `list` has the epoch and the members that are in force here.
    pub(super) fn has(&self, list: &Membership) -> bool {
        self.group.epoch == list.epoch && self.group.members == list.members
    }

    /// Counts a refusal, unless `by` is no member or has already refused as much as was written.
    pub(super) fn count_refusal(&mut self, by: AgentId) -> bool {
        let count = self.refused.get(&by).copied().unwrap_or(0);
        let is_due = self.group.members.contains(&by) && count < self.written;
        if is_due {
            self.refused.insert(by, count + 1);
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

    /// A letter for each of `to` that may be written to.
    pub(super) fn tell<'a>(
        &self,
        notice: &impl Notice,
        node: &Node,
        to: impl IntoIterator<Item = &'a AgentId>,
    ) -> Result<Vec<Outgoing>, Error> {
        let own = node.agent_id();
        let letter = notice.letter(own, self.group.group_id)?;
        Ok(to
            .into_iter()
            .filter(|to| **to != own && node.gate().check_recipient(**to).is_ok())
            .map(|to| {
                let mut copy = letter.clone();
                copy.to = *to;
                copy
            })
            .collect())
    }

    pub(super) fn update(&self) -> Update {
        Update { group_id: self.group.group_id, membership: self.membership.clone() }
    }

    pub(super) fn log(
        &mut self,
        sender: AgentId,
        machine_id: MachineId,
        Said { group_id, message_id, text, reply_to }: Said,
    ) -> (Message, Changes) {
        self.group.last_seq += 1;
        self.latest.insert(sender, message_id.clone());
        let seq = self.group.last_seq;
        let received_at = whole_second(UnixTime::now());
        let message = Message { seq, message_id, sender, machine_id, text, reply_to, received_at };
        let surplus = self.segments.add(seq, message.text.len());
        let changes = surplus.map(|last| self.delete_through(last)).unwrap_or_default();
        let changes = changes.put(MESSAGES, slot(group_id, seq), &message);
        (message, changes)
    }

    /// Deletes the messages up to number `last`.
    pub(super) fn delete_through(&mut self, last: u64) -> Changes {
        let first = self.before_first() + 1;
        self.cleared = self.cleared.max(last);
        (first..=last).fold(Changes::default(), |all, seq| {
            all.delete(MESSAGES, slot(self.group.group_id, seq))
        })
    }

    /// The number of the last message that is no longer kept.
    pub(super) fn before_first(&self) -> u64 {
        self.cleared.max(self.group.last_seq.saturating_sub(KEPT_MESSAGES))
    }
}

pub(super) fn slot(group: GroupId, seq: u64) -> String {
    format!("{group} {}", seq % KEPT_MESSAGES)
}

impl Membership {
    /// What a group's first list is made from.
    pub(super) fn new(creator: AgentId, name: String) -> Self {
        Self {
            nonce: CorrelationId::random(),
            name,
            epoch: 0,
            members: [creator].into(),
            added: BTreeMap::new(),
        }
    }

    /// Becomes the list of a later epoch.
    pub(super) fn advance(&mut self, epoch: u64, add: &[AgentId], remove: &[AgentId]) {
        let kept = self.members.iter().map(|member| (*member, self.added_in(member)));
        let all = kept.chain(add.iter().map(|member| (*member, epoch)));
        self.added = all.filter(|(member, _)| !remove.contains(member)).collect();
        self.members = self.added.keys().copied().collect();
        self.epoch = epoch;
    }

    /// The members of this list that another list lacks, although they had been added by its epoch.
    pub(super) fn struck_off_by(&self, epoch: u64, members: &BTreeSet<AgentId>) -> Vec<AgentId> {
        self.members.difference(members).filter(|it| self.added_in(it) <= epoch).copied().collect()
    }

    fn added_in(&self, member: &AgentId) -> u64 {
        self.added.get(member).copied().unwrap_or(self.epoch)
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        check_len(&self.name, MAX_NAME_LEN, "name")?;
        let error = || {
            Error::new(ErrorCode::FieldOutOfRange, format!("a group has at most {MAX_MEMBERS}"))
                .at("members")
        };
        (self.members.len().max(self.added.len()) <= MAX_MEMBERS).then_some(()).ok_or_else(error)
    }
}
