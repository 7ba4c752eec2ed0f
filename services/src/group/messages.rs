//! What a group's members send each other.

use std::collections::{BTreeMap, BTreeSet};

use kith_node::{AgentId, CorrelationId, Statement};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{GroupError, GroupId, Groups};
use crate::check;
use crate::protocol::{Object, claims, protocol};

pub(super) const MAX_MEMBERS: usize = 256;
const MAX_NAME_LEN: usize = 128;

// Members need not be each other's contacts.
protocol! {
    impl Groups as "xp.groups" {
        /// Gives a member the group's signed list
        "xp.group.fetch" => on_fetch(Fetch) -> Update { is_public: true, is_transient: true }
        /// Gives a group's members, signed by its creator
        "xp.group.update" => on_update(Update) { is_public: true, is_transient: true }
        /// Says something to a group
        "xp.message.group" => on_text(Text) { is_public: true, is_transient: true }
        /// Asks a group's creator to be removed
        "xp.group.leave" => on_leave(Leave) { is_public: true, is_transient: true }
    }
}

claims! { "xp.group.membership" => Membership, }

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

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Update {
    pub(super) group_id: GroupId,
    #[schemars(with = "Object")]
    pub(super) membership: Statement,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Text {
    pub(super) group_id: GroupId,
    pub(super) message_id: CorrelationId,
    pub(super) text: String,
    pub(super) reply_to: Option<CorrelationId>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Leave {
    pub(super) group_id: GroupId,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Fetch {
    pub(super) group_id: GroupId,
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

    pub(super) fn check(&self) -> Result<(), GroupError> {
        check::length(&self.name, MAX_NAME_LEN, "name")?;
        let fits = self.members.len().max(self.added.len()) <= MAX_MEMBERS;
        fits.then_some(()).ok_or(GroupError::TooManyMembers)
    }
}
