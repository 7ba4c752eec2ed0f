//! How a group's list of members is signed, and which of two lists counts.
//!
//! A creator that was restored from a backup has forgotten the lists that it signed after the backup
//! was made. Three rules keep it from undoing them:
//!
//! - It sends its list to the members, and one that has a newer list sends that back.
//! - The epoch of its next list comes from the clock, and so is above every forgotten one.
//! - A list says in which epoch each member was added. An agent that is missing from a list of that
//!   epoch or a later one has been removed, and stays out until it is added again.

use std::collections::BTreeSet;

use kith_node::{AgentId, MachineId, Outgoing, Signed, Statement};

use super::messages::{Membership, Update};
use super::record::Record;
use super::{Group, GroupError, Groups};
use crate::check;
use crate::protocol::{Origin, derive_id};
use crate::table::{Entry, Table};

impl Groups {
    /// Changes the members of a group that this agent created.
    pub(super) async fn commit_members(
        &self,
        mut record: Entry<Record>,
        add: &[AgentId],
        remove: &[AgentId],
    ) -> Result<Group, GroupError> {
        let membership = record.membership.verify()?.claim;
        record.row = self.sign(Some(record.row), membership, add, remove, &mut record.events)?;
        Ok(record.commit().await?.group)
    }

    /// Signs the next membership, and sends it to those who are in the group and those who were.
    pub(super) fn sign(
        &self,
        old: Option<Record>,
        mut membership: Membership,
        add: &[AgentId],
        remove: &[AgentId],
        events: &mut Vec<Outgoing>,
    ) -> Result<Record, GroupError> {
        let node = &self.0.node;
        let own = self.own();
        for agent in add {
            check::contact(node, *agent)?;
            node.gate().check_recipient(*agent)?;
        }
        let is_fixed = |agent: &&AgentId| **agent == own || !membership.members.contains(agent);
        if let Some(&agent) = remove.iter().find(is_fixed) {
            return Err(GroupError::NotRemovable { agent });
        }

        let next = old.as_ref().map_or(0, |old| old.group.epoch).checked_add(1);
        let next = next.ok_or(GroupError::NoEpochLeft)?;
        let epoch = match &old {
            Some(old) if old.may_be_stale => next.max(node.core().now().as_millis()),
            _ => next,
        };
        let told = BTreeSet::from_iter(membership.members.iter().chain(add).copied());
        membership.advance(epoch, add, remove);
        membership.check()?;

        let mut record = Record::under(old, own, own, node.core().sign(&membership)?, membership);
        record.is_passed_on = true;
        record.history.written += 1;
        events.extend(record.share_list(node, &told)?);
        Ok(record)
    }

    pub(super) async fn on_update(&self, from: Origin, update: Update) -> Result<(), GroupError> {
        self.take_list(from.agent, Some(from.machine), update).await
    }

    /// Takes a list that `sender` has delivered, from `machine` if that is known.
    pub(super) async fn take_list(
        &self,
        sender: AgentId,
        machine: Option<MachineId>,
        Update { group_id, membership: signed }: Update,
    ) -> Result<(), GroupError> {
        let found = signed.verify::<Membership>().map_err(|error| error.at("membership"))?;
        let creator = found.author;
        if group_id != derive_id(creator, &found.claim.nonce) {
            return Err(GroupError::ForeignList { signer: creator });
        }
        found.claim.check()?;
        let mut entry = self.0.entry(group_id).await?;
        let events = &mut entry.events;
        let record = match entry.row.take() {
            Some(old) if creator == self.own() => {
                self.on_own_list(old, sender, signed, found, events)?
            }
            None if creator == self.own() => return Err(Table::<Record>::NOT_FOUND.into()),
            old => self.on_list(old, (sender, machine), signed, found, events)?,
        };
        Ok(entry.set(Some(record)).save().await?)
    }

    /// What a member does with a list that `sender` has delivered from `machine`.
    fn on_list(
        &self,
        old: Option<Record>,
        (sender, machine): (AgentId, Option<MachineId>),
        signed: Statement,
        Signed { author: creator, claim: mut list, .. }: Signed<Membership>,
        events: &mut Vec<Outgoing>,
    ) -> Result<Record, GroupError> {
        let node = &self.0.node;
        let machine = machine.filter(|_| sender == creator);
        let has_authority = match machine {
            // The machine was judged when the event was admitted.
            Some(_) => node.gate().accepts(creator),
            None => node.gate().accepts_forwarded(creator),
        };
        match old {
            Some(mut old) if old.group.epoch >= list.epoch => {
                let is_from_creator = machine.is_some() && has_authority;
                let is_behind = match is_from_creator {
                    true => !old.has(&list),
                    false => list.epoch < old.group.epoch && old.shares_list_with(node, sender),
                };
                if is_behind {
                    events.extend(old.share_list(node, [&sender])?);
                }
                let is_same = old.has(&list) || old.membership == signed;
                if is_from_creator && is_same && (old.is_forwarded || old.is_distrusted(node)) {
                    old.machine = machine;
                    old.is_forwarded = false;
                }
                Ok(old)
            }
            None if !list.members.contains(&self.own()) => Err(Table::<Record>::NOT_FOUND.into()),
            _ if !has_authority => Err(GroupError::CreatorNotAccepted),
            old => {
                if let Some(Record { group, .. }) = &old {
                    for agent in list.struck_off_by(group.epoch, &group.members) {
                        list.members.remove(&agent);
                    }
                }
                let mut record = Record::under(old, self.own(), creator, signed, list);
                record.machine = machine;
                record.is_forwarded = machine.is_none();
                Ok(record)
            }
        }
    }

    /// What a creator does with a list of its own, which it may have forgotten.
    fn on_own_list(
        &self,
        mut old: Record,
        sender: AgentId,
        signed: Statement,
        Signed { signed_at, claim: list, .. }: Signed<Membership>,
        events: &mut Vec<Outgoing>,
    ) -> Result<Record, GroupError> {
        if old.has(&list) {
            return Ok(old);
        }
        let own = self.own();
        let current = old.membership.verify::<Membership>()?;
        if list.epoch > old.group.epoch && signed_at >= current.signed_at {
            let may_be_stale = old.may_be_stale;
            if !may_be_stale && !list.members.is_subset(&old.group.members) {
                return Err(GroupError::SignedElsewhere);
            }
            let dropped = &old.group.members - &list.members;
            let mut record = Record::under(Some(old), own, own, signed, list);
            // Another member may have a newer list still.
            record.may_be_stale = may_be_stale;
            events.extend(record.share_list(&self.0.node, &dropped)?);
            return Ok(record);
        }

        let mut remove = current.claim.struck_off_by(list.epoch, &list.members);
        remove.retain(|agent| *agent != own);
        if remove.is_empty() && list.epoch < old.group.epoch {
            if old.shares_list_with(&self.0.node, sender) {
                events.extend(old.share_list(&self.0.node, [&sender])?);
            }
            return Ok(old);
        }
        // The list here is the later one, and has to outrank the other.
        old.group.epoch = old.group.epoch.max(list.epoch);
        self.sign(Some(old), current.claim, &[], &remove, events)
    }
}
