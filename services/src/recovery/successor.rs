//! The new key's part: getting the word of a key that the plan names, and telling the contacts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kith_node::{AgentId, Edit, Node, Sealed, Statement, TrustLevel, UpdateError, XpError};
use kith_xprotocol::Binary;
use kith_xprotocol::secret::Secret;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::error::unsaved;
use super::lists::{ContactChange, Contacts, Listing, Lists, Takeover};
use super::plan::{
    Authority, Holding, Passphrase, Plan, SignedPlan, combine, forged, recovery_key,
};
use super::{Fetch, Issue, Recover, Release, SuccessorError};
use crate::protocol::{Message, Origin};
use crate::refusal::Refusal;
use crate::table::{Entry, Row, Table};
use crate::{Result, ServiceError};

const FETCH_TIME: Duration = Duration::from_secs(30);
const MAX_SHARES: usize = 64;
const MAX_REFUSED_SHARES: usize = 16;

/// This agent's attempt to take another key's place.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RecoveryAttempt")]
#[non_exhaustive]
pub struct Attempt {
    /// The key whose place this agent is to take.
    pub old_key: AgentId,
    /// The agent whose copy of that key's plan is believed. A thief may have made another.
    pub from: AgentId,
    /// Whether this agent has been named the successor, and has written to the contacts.
    pub recovered: bool,
    /// The guardians whose shares have come.
    pub guardians: BTreeSet<AgentId>,
    /// How many shares are needed, once one has come.
    pub threshold: Option<u8>,
    /// Why a share was not taken, by its sender.
    pub refused: BTreeMap<AgentId, String>,
    /// How many contacts were taken over.
    pub contacts: usize,
    /// The changes to those contacts that wait for a person.
    #[serde(default)]
    pub changes: Vec<ContactChange>,
    /// Why a contact did not take this agent for the successor, by that contact.
    #[serde(default)]
    pub refused_by: BTreeMap<AgentId, String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Record {
    attempt: Attempt,
    /// They are dropped once they have served.
    shares: BTreeMap<AgentId, (Plan, Binary)>,
    /// The lists that came with the share of `attempt.from`, likewise.
    #[serde(default)]
    lists: Option<Lists<Sealed>>,
    authority: Option<Statement>,
    /// The plan that gives that authority, if it has replaced another.
    #[serde(default)]
    plan: Option<SignedPlan>,
    /// Who has been shown the authority.
    #[serde(default)]
    told: BTreeSet<AgentId>,
}

impl Record {
    fn new(old_key: AgentId, from: AgentId) -> Self {
        let attempt = Attempt {
            old_key,
            from,
            recovered: false,
            guardians: BTreeSet::new(),
            threshold: None,
            refused: BTreeMap::new(),
            contacts: 0,
            changes: Vec::new(),
            refused_by: BTreeMap::new(),
        };
        Self {
            attempt,
            shares: BTreeMap::new(),
            lists: None,
            authority: None,
            plan: None,
            told: BTreeSet::new(),
        }
    }

    /// A thief of the old key can make plans and guardians without end. So there is always room for
    /// the share of `from`, which then decides the plan.
    fn take(
        &mut self,
        guardian: AgentId,
        plan: &Plan,
        share: Binary,
    ) -> Result<(), SuccessorError> {
        let Self { attempt, shares, .. } = self;
        if attempt.recovered {
            return Ok(());
        }
        if guardian != attempt.from && shares.get(&attempt.from).is_some_and(|(of, _)| of != plan) {
            return Err(SuccessorError::OtherPlan);
        }
        if guardian == attempt.from || shares.contains_key(&attempt.from) {
            shares.retain(|_, (of, _)| of == plan);
        } else if shares.len() >= MAX_SHARES {
            return Err(SuccessorError::TooManyShares { from: attempt.from });
        }
        shares.insert(guardian, (plan.clone(), share));
        attempt.refused.remove(&guardian);
        let alike = shares.iter().filter(|(_, (of, _))| of == plan);
        attempt.guardians = alike.map(|(guardian, _)| *guardian).collect();
        attempt.threshold = plan.threshold;
        Ok(())
    }
}

impl Entry<Record> {
    /// Shows a contact of the old key the authority that names this agent.
    fn announce(&mut self, agent: AgentId) -> Result<(), SuccessorError> {
        let authority = self.authority.clone().ok_or(SuccessorError::NotRecovered)?;
        self.told.insert(agent);
        self.attempt.refused_by.remove(&agent);
        Ok(self.send(agent, &Recover { authority, plan: self.plan.clone() })?)
    }
}

impl Row for Record {
    type Id = AgentId;
    const SPACE: &str = "xp.recovery.attempts";
    const NOUN: &str = "recovery attempt";

    /// It is this agent's own.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
    }
}

/// A node's attempts to take other keys' places.
#[derive(Debug, Clone)]
pub struct Successor(Table<Record>);

impl Successor {
    pub(super) async fn start(node: &Node) -> Result<Self> {
        Table::open(node).await.map(Self)
    }

    /// Gets ready to take shares, or the word of an organisation or an heir. None is taken before.
    ///
    /// `from` is that organisation or heir, or one of the guardians that will give a share.
    pub async fn begin(&self, old_key: AgentId, from: AgentId) -> Result<Attempt, SuccessorError> {
        self.check_other(old_key)?;
        let mut record = self.0.entry(old_key).await?.or_insert(Record::new(old_key, from));
        record.attempt.from = from;
        Ok(record.commit().await?.attempt)
    }

    /// Recovers with a passphrase, from one of the old key's mailboxes. Whichever agent is asked can
    /// guess at the passphrase afterwards.
    pub async fn with_passphrase(
        &self,
        old_key: AgentId,
        passphrase: String,
        mailbox: AgentId,
    ) -> Result<Attempt, SuccessorError> {
        self.check_other(old_key)?;
        let passphrase = Passphrase::new(passphrase, old_key).await?;
        let (secret, release) = fetch(&self.0.node, old_key, &passphrase, mailbox).await?;
        self.begin(old_key, mailbox).await?;
        let lists = release.lists();
        self.use_secret(old_key, &secret, release.plan, lists).await
    }

    /// Shows a contact of the old key, which was missed, that this agent is its successor.
    pub async fn announce(&self, old_key: AgentId, to: AgentId) -> Result<(), SuccessorError> {
        let mut record = self.0.edit(old_key).await?;
        record.announce(to)?;
        Ok(record.commit().await.map(drop)?)
    }

    /// Makes the waiting [changes](Attempt::changes) to the `accepted` agents, and discards the others.
    pub async fn review(
        &self,
        old_key: AgentId,
        accepted: &BTreeSet<AgentId>,
    ) -> Result<Attempt, SuccessorError> {
        let node = &self.0.node;
        let mut changes = self.0.get(old_key).await?.attempt.changes;
        changes.retain(|it| accepted.contains(&it.agent_id));
        if changes.len() < accepted.len() {
            return Err(SuccessorError::NoSuchChange);
        }
        // A label is free for another contact only once the first has given it up.
        let freeing =
            changes.iter().filter(|it| node.contacts().get(it.agent_id).is_some()).map(|it| {
                let unlabel = Edit::Add { trust_level: None, label: Some(String::new()) };
                (it.agent_id, if it.trust_level.is_some() { unlabel } else { Edit::Remove })
            });
        let entering = changes.iter().filter(|it| it.trust_level.is_some()).map(|it| {
            (it.agent_id, Edit::Add { trust_level: it.trust_level, label: it.label.clone() })
        });
        let edits = Vec::from_iter(freeing.chain(entering));
        for (agent, edit) in edits {
            node.edit_contact(agent, edit).await.map_err(|error| match error {
                UpdateError::Refused(refusal) => {
                    SuccessorError::ChangeRefused { reason: refusal.to_string() }
                }
                other => unsaved(other).into(),
            })?;
        }
        let mut record = self.0.edit(old_key).await?;
        record.attempt.changes.clear();
        Ok(record.commit().await?.attempt)
    }

    /// Gives up an attempt, and drops its shares. After a success, no more contacts can be told.
    pub async fn abandon(&self, old_key: AgentId) -> Result<()> {
        self.0.forget(old_key, |_| true).await
    }

    /// Every attempt.
    pub async fn all(&self) -> Result<Vec<Attempt>> {
        self.0.list(|record| record.attempt).await
    }

    /// One attempt, after waiting up to `timeout` for it to succeed.
    pub async fn get(&self, old_key: AgentId, timeout: Duration) -> Result<Attempt> {
        Ok(self.0.wait(old_key, timeout, |record| record.attempt.recovered).await?.attempt)
    }

    /// Notes why a contact has not moved to this key.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<()> {
        let note = |record: &mut Record| {
            if record.told.contains(&refusal.by) {
                record.attempt.refused_by.insert(refusal.by, refusal.error.message().to_owned());
            }
        };
        refusal.apply(&self.0, note).await
    }

    pub(super) async fn on_release(&self, from: Origin, release: Release) -> Result<(), XpError> {
        let guardian = from.agent;
        let plan = release.plan.verify()?.plan;
        let share = Holding::verify(&release.holding, &plan, guardian)
            .and_then(|it| it.share.ok_or_else(|| forged("it holds no share")));
        let mut record = self.0.edit(plan.agent_id).await.map_err(not_begun)?;
        let outcome = share.and_then(|share| Ok(record.take(guardian, &plan, share)?));
        match &outcome {
            _ if record.attempt.recovered => {}
            Ok(()) if guardian == record.attempt.from => record.lists = Some(release.lists()),
            Err(error) if record.attempt.refused.len() < MAX_REFUSED_SHARES => {
                record.attempt.refused.insert(guardian, error.message().to_owned());
            }
            _ => {}
        }
        let record = record.commit().await?;
        outcome?;
        if record.shares.get(&record.attempt.from).is_none_or(|(of, _)| *of != plan) {
            return Ok(());
        }
        let shares = record.shares.values().filter(|(of, _)| *of == plan).map(|(_, share)| share);
        let Some(secret) = combine(&plan, shares) else { return Ok(()) };
        let mut lists = record.lists.unwrap_or_else(|| release.lists());
        // The guardian that is believed may have missed the latest list.
        if guardian != record.attempt.from {
            let Lists { settled, recent } = release.lists();
            lists.recent.extend(settled.into_iter().chain(recent).next_back());
        }
        Ok(self.use_secret(plan.agent_id, &secret, release.plan, lists).await.map(drop)?)
    }

    /// Nothing signs the lists in an issue but its event, and every contact is shown the authority.
    /// So an issue counts only from the key that signed that.
    pub(super) async fn on_issue(&self, from: Origin, issue: Issue) -> Result<(), SuccessorError> {
        let plan = issue.plan.verify()?.plan;
        let signed = issue.authority.verify::<Authority>()?;
        if signed.author != from.agent {
            let words = "it is signed by another key than its sender";
            return Err(forged(words).at("authority").into());
        }
        plan.way_of(signed.author)?;
        if (signed.claim.old_key, signed.claim.new_key) != (plan.agent_id, self.0.node.agent_id()) {
            return Err(forged("it is about other keys").at("authority").into());
        }
        if self.0.get(plan.agent_id).await.map_err(not_begun)?.attempt.from != signed.author {
            return Err(SuccessorError::WrongSource);
        }
        let lists = issue.lists();
        self.finish(plan.agent_id, issue.authority, issue.plan, lists).await.map(drop)
    }

    fn check_other(&self, old_key: AgentId) -> Result<(), SuccessorError> {
        (old_key != self.0.node.agent_id()).then_some(()).ok_or(SuccessorError::OwnKey)
    }

    async fn use_secret(
        &self,
        old_key: AgentId,
        secret: &Secret,
        plan: SignedPlan,
        lists: Lists<Sealed>,
    ) -> Result<Attempt, SuccessorError> {
        let key = recovery_key(secret);
        let lists = lists.filter_map(|it| Contacts::read(&it, old_key, |it| it.open(&key)));
        let authority = Authority { old_key, new_key: self.0.node.agent_id() };
        let authority = Statement::sign(&key, &authority, self.0.node.core().now())?;
        self.finish(old_key, authority, plan, lists).await
    }

    async fn finish(
        &self,
        old_key: AgentId,
        authority: Statement,
        plan: SignedPlan,
        lists: Lists<Contacts>,
    ) -> Result<Attempt, SuccessorError> {
        let node = &self.0.node;
        let attempt = self.0.get(old_key).await.map_err(not_begun)?.attempt;
        if attempt.recovered {
            return Ok(attempt);
        }
        let Takeover { mut contacts, mut changes, mut audience } = Takeover::of(lists);
        contacts.retain(|agent, _| !node.core().is_own(*agent));
        changes.retain(|it| !node.core().is_own(it.agent_id));
        for (agent, listing) in &contacts {
            enter(node, *agent, listing).await?;
        }
        audience.retain(|it| {
            !node.core().is_own(*it) && node.gate().trust_level(*it) != TrustLevel::Blocked
        });
        let mut record = self.0.edit(old_key).await?;
        record.attempt.recovered = true;
        record.attempt.contacts = contacts.len();
        record.attempt.changes = changes;
        record.shares.clear();
        record.lists = None;
        record.authority = Some(authority);
        record.plan = Some(plan).filter(|it| !it.handovers.is_empty());
        audience.into_iter().try_for_each(|agent| record.announce(agent))?;
        Ok(record.commit().await?.attempt)
    }
}

/// Adds one of the old key's contacts. What this node has decided already stands: about that agent,
/// and about who has that label.
async fn enter(node: &Node, agent: AgentId, listing: &Listing) -> Result<(), XpError> {
    if node.contacts().get(agent).is_some() || node.gate().trust_level(agent) == TrustLevel::Blocked
    {
        return Ok(());
    }
    let edit = Edit::Add { trust_level: Some(listing.trust_level), label: listing.label.clone() };
    if node.edit_contact(agent, edit).await.is_err() {
        node.edit_contact(agent, Edit::trust(listing.trust_level)).await.map_err(unsaved)?;
    }
    Ok(())
}

/// Asks a mailbox for what it keeps for `agent_id`, and takes the recovery secret out of it.
pub(super) async fn fetch(
    node: &Node,
    agent_id: AgentId,
    passphrase: &Passphrase,
    mailbox: AgentId,
) -> Result<(Secret, Release), XpError> {
    let fetch = Fetch { agent_id, proof: passphrase.proof(mailbox) };
    let mut call = fetch.call(mailbox, FETCH_TIME)?;
    call.retries = 1;
    let release: Release = node.call(call).await?.payload.decode()?;
    let plan = release.plan.verify()?.plan;
    let secret = Holding::verify(&release.holding, &plan, mailbox)?
        .locker
        .and_then(|it| passphrase.unlock(&it))
        .filter(|it| plan.agent_id == agent_id && recovery_key(it).id() == plan.recovery_key)
        .ok_or_else(|| forged("what the mailbox keeps is not that agent's"))?;
    Ok((secret, release))
}

fn not_begun(error: ServiceError) -> SuccessorError {
    match error {
        ServiceError::NotFound { .. } => SuccessorError::NotBegun,
        other => other.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thiefs_shares_leave_room_for_the_owners() {
        let id = |n: u8| AgentId::from([n; 32]);
        let [stolen, real] = [1, 2].map(|n| Plan {
            agent_id: id(0),
            recovery_key: id(n),
            serial: 1,
            threshold: Some(2),
            organization: None,
            heir: None,
        });
        let from = id(200);
        let other = id(201);
        let mut record = Record::new(id(0), from);
        let mut takes = |guardian, plan| record.take(guardian, plan, Binary(vec![0])).is_ok();
        assert!((0..MAX_SHARES as u8).all(|n| takes(id(n), &stolen)));
        assert!(!takes(other, &real) && takes(from, &real));
        assert!(!takes(id(1), &stolen) && takes(other, &real));
        assert_eq!(record.attempt.guardians, [from, other].into());
    }
}
