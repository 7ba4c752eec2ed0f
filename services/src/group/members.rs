//! How a group's list of members is signed, and which of two lists counts.
//!
//! A creator that was restored from a backup has forgotten the lists that it signed after the backup
//! was made. Three rules keep it from undoing them:
//!
//! - It sends its list to the members, and one that has a newer list sends that back.
//! - The epoch of its next list comes from the clock, and so is above every forgotten one.
//! - A list says in which epoch each member was added. An agent that is missing from a list of that
//!   epoch or a later one has been struck off, and stays out until it is added again.

use std::collections::BTreeSet;

use kith_node::{AgentId, ErrorCode, MachineId, Outgoing, Signed, Statement, UnixTime};

use super::Groups;
use super::record::{Membership, Record, Update};
use crate::Error;
use crate::ledger::{Ledger, out_of_turn};
use crate::notice::{check_contact, derive_id};

impl Groups {
    /// Signs the next membership, and sends it to those who are in the group and those who were.
    pub(super) fn sign(
        &self,
        old: Option<Record>,
        mut membership: Membership,
        add: &[AgentId],
        remove: &[AgentId],
        letters: &mut Vec<Outgoing>,
    ) -> Result<Record, Error> {
        let node = self.0.node();
        let own = self.own();
        for agent in add {
            check_contact(node, *agent)?;
            node.gate().check_recipient(*agent)?;
        }
        if let Some(agent) =
            remove.iter().find(|agent| **agent == own || !membership.members.contains(agent))
        {
            return Err(out_of_turn(format!(
                "{} is the creator, or is not a member",
                agent.short()
            )));
        }

        let next = old.as_ref().map_or(0, |old| old.group.epoch).checked_add(1);
        let next =
            next.ok_or_else(|| out_of_turn("the group has no epoch left; make a new group"))?;
        let epoch = match &old {
            Some(old) if old.may_be_stale => next.max(UnixTime::now().as_millis()),
            _ => next,
        };
        let told = BTreeSet::from_iter(membership.members.iter().chain(add).copied());
        membership.advance(epoch, add, remove);
        membership.check()?;

        let mut record = Record::under(old, own, own, node.core().sign(&membership)?, membership);
        record.is_passed_on = true;
        record.written += 1;
        letters.extend(record.tell(&record.update(), node, &told)?);
        Ok(record)
    }

    /// Takes a list that `sender` has delivered, from `machine` if that is known.
    pub(super) async fn on_update(
        &self,
        sender: AgentId,
        machine: Option<MachineId>,
        Update { group_id, membership: signed }: Update,
    ) -> Result<(), Error> {
        let found = signed.verify::<Membership>().map_err(|error| error.at("membership"))?;
        let creator = found.author;
        if group_id != derive_id(creator, &found.claim.nonce) {
            let words =
                format!("it is signed by {}, which did not create that group", creator.short());
            return Err(Error::new(ErrorCode::SignatureInvalid, words).at("membership"));
        }
        found.claim.check()?;
        let update = |old: Option<Record>, letters: &mut _| match old {
            Some(old) if creator == self.own() => {
                self.on_own_list(old, sender, signed, found, letters)
            }
            None if creator == self.own() => Err(Ledger::<Record>::missing()),
            old => self.on_list(old, (sender, machine), signed, found, letters),
        };
        self.0.put(group_id, update).await.map(drop)
    }

    /// What a member does with a list that `sender` has delivered from `machine`.
    fn on_list(
        &self,
        old: Option<Record>,
        (sender, machine): (AgentId, Option<MachineId>),
        signed: Statement,
        Signed { author: creator, claim: mut list, .. }: Signed<Membership>,
        letters: &mut Vec<Outgoing>,
    ) -> Result<Record, Error> {
        let node = self.0.node();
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
                    letters.extend(old.tell(&old.update(), node, [&sender])?);
                }
                let is_same = old.has(&list) || old.membership == signed;
                if is_from_creator && is_same && (old.is_forwarded || old.is_distrusted(node)) {
                    old.machine = machine;
                    old.is_forwarded = false;
                }
                Ok(old)
            }
            None if !list.members.contains(&self.own()) => Err(Ledger::<Record>::missing()),
            _ if !has_authority => Err(Error::new(
                ErrorCode::KeyUnknown,
                "the group's creator is not a contact of this agent, or is pinned and did not \
                 send the list itself",
            )),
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
        letters: &mut Vec<Outgoing>,
    ) -> Result<Record, Error> {
        if old.has(&list) {
            return Ok(old);
        }
        let own = self.own();
        let current = old.membership.verify::<Membership>()?;
        if list.epoch > old.group.epoch && signed_at >= current.signed_at {
            let may_be_stale = old.may_be_stale;
            if !may_be_stale && !list.members.is_subset(&old.group.members) {
                return Err(Error::new(
                    ErrorCode::KeyUnknown,
                    "this agent created the group, and another copy of its key signed that list",
                ));
            }
            let dropped = &old.group.members - &list.members;
            let mut record = Record::under(Some(old), own, own, signed, list);
            // Another member may have a newer list still.
            record.may_be_stale = may_be_stale;
            letters.extend(record.tell(&record.update(), self.0.node(), &dropped)?);
            return Ok(record);
        }

        let mut remove = current.claim.struck_off_by(list.epoch, &list.members);
        remove.retain(|agent| *agent != own);
        if remove.is_empty() && list.epoch < old.group.epoch {
            if old.shares_list_with(self.0.node(), sender) {
                letters.extend(old.tell(&old.update(), self.0.node(), [&sender])?);
            }
            return Ok(old);
        }
        // The list here is the later one, and has to outrank the other.
        old.group.epoch = old.group.epoch.max(list.epoch);
        self.sign(Some(old), current.claim, &[], &remove, letters)
    }
}
