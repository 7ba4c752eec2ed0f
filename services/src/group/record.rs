//! What a node keeps of a group, and what its members send each other.

use std::collections::{BTreeMap, BTreeSet};

use kith_node::{
    AgentId, Changes, Claim, CorrelationId, ErrorCode, MachineId, Statement, UnixTime,
};
use serde::{Deserialize, Serialize};

use super::{Group, GroupId, KEPT_MESSAGES, MESSAGES, Message, State};
use crate::Error;
use crate::ledger::{Entry, whole_second};
use crate::notice::{Notice, check_len, derive_id, kinds};
use crate::post::Letter;

const MAX_MEMBERS: usize = 256;
const MAX_NAME_LEN: usize = 128;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) group: Group,
    pub(super) membership: Statement,
    /// Whether this node has sent that to the members.
    pub(super) is_passed_on: bool,
    /// Each member's last message, which a crash may bring again.
    pub(super) latest: BTreeMap<AgentId, CorrelationId>,
    /// Messages up to this one have been cleared.
    pub(super) cleared: u64,
}

impl Entry for Record {
    type Id = GroupId;
    const SPACE: &str = "xp.groups";
    const NOUN: &str = "group";
    const MAX_PER_PAYER: usize = 256;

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

kinds! { Claim: Membership = "xp.group.membership"; }
kinds! {
    Notice:
    Update = "xp.group.update";
    Said = "xp.message.group";
    Leave = "xp.group.leave";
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
        let Membership { nonce, name, epoch, members } = membership;
        let state = match old.as_ref().map(|old| old.group.state) {
            _ if !members.contains(&own) => State::Removed,
            Some(State::Leaving) => State::Leaving,
            _ => State::Member,
        };
        let (last_seq, cleared, mut latest) =
            old.map(|old| (old.group.last_seq, old.cleared, old.latest)).unwrap_or_default();
        latest.retain(|member, _| members.contains(member));
        let group = Group {
            group_id: derive_id(creator, &nonce),
            name,
            creator,
            epoch,
            members,
            state,
            last_seq,
        };
        Self { group, membership: signed, is_passed_on: false, latest, cleared }
    }

    pub(super) fn tell<'a>(
        &self,
        notice: &impl Notice,
        own: AgentId,
        to: impl IntoIterator<Item = &'a AgentId>,
    ) -> Result<Vec<Letter>, Error> {
        let letter = notice.letter(own, self.group.group_id)?;
        Ok(to
            .into_iter()
            .filter(|to| **to != own)
            .map(|to| Letter { to: *to, ..letter.clone() })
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
        let (seq, received_at) = (self.group.last_seq, whole_second(UnixTime::now()));
        let message = Message { seq, message_id, sender, machine_id, text, reply_to, received_at };
        let changes = Changes::default().put(MESSAGES, slot(group_id, seq), &message);
        (message, changes)
    }
}

pub(super) fn slot(group: GroupId, seq: u64) -> String {
    format!("{group} {}", seq % KEPT_MESSAGES)
}

impl Membership {
    pub(super) fn check(&self) -> Result<(), Error> {
        check_len(&self.name, MAX_NAME_LEN, "name")?;
        let error = || {
            Error::new(ErrorCode::FieldOutOfRange, format!("a group has at most {MAX_MEMBERS}"))
                .at("members")
        };
        (self.members.len() <= MAX_MEMBERS).then_some(()).ok_or_else(error)
    }
}
