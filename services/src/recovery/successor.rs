//! The new key's part: getting the word of a key that the plan names, and telling the contacts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kith_node::{
    AgentId, Call, Edit, ErrorCode, Kind, Node, Payload, Sealed, Statement, TrustLevel, UnixTime,
};
use kith_xprotocol::Binary;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::keeper::unsaved;
use super::plan::{Authority, Contacts, Holding, Passphrase, Plan, combine, forged, recovery_key};
use super::{Fetch, Issue, Recover, Release};
use crate::Error;
use crate::ledger::{Entry, Ledger, out_of_turn};
use crate::notice::{Notice, check_contact};
use crate::post::Post;
use crate::secret::Secret;

const MAX_SHARES: usize = 64;
const MAX_REFUSALS: usize = 16;

/// This agent's attempt to take another key's place.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RecoveryAttempt")]
#[non_exhaustive]
pub struct Attempt {
    /// That key.
    pub old_key: AgentId,
    /// The agent whose copy of that key's plan is believed. A thief may have made another.
    pub from: AgentId,
    /// Whether it has been named the successor, and has written to the contacts.
    pub recovered: bool,
    /// The guardians whose shares have come.
    pub guardians: BTreeSet<AgentId>,
    /// How many are needed, once one has.
    pub threshold: Option<u8>,
    /// Why a share was not taken, by its sender.
    pub refused: BTreeMap<AgentId, String>,
    /// How many contacts were taken over.
    pub contacts: usize,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Record {
    attempt: Attempt,
    /// They are dropped once they have served.
    shares: BTreeMap<AgentId, (Plan, Binary)>,
    authority: Option<Statement>,
}

impl Record {
    fn new(old_key: AgentId, from: AgentId) -> Self {
        let (guardians, threshold, refused, shares) = Default::default();
        let attempt =
            Attempt { old_key, from, recovered: false, guardians, threshold, refused, contacts: 0 };
        Self { attempt, shares, authority: None }
    }

    /// A thief of the old key can make plans and guardians without end. So there is always room for
    /// the share of `from`, which then decides the plan.
    fn take(&mut self, guardian: AgentId, plan: &Plan, share: Binary) -> Result<(), Error> {
        let Self { attempt, shares, .. } = self;
        if attempt.recovered {
            return Ok(());
        }
        if guardian != attempt.from && shares.get(&attempt.from).is_some_and(|(of, _)| of != plan) {
            return Err(out_of_turn("it is of another plan than the one that is believed"));
        }
        if guardian == attempt.from || shares.contains_key(&attempt.from) {
            shares.retain(|_, (of, _)| of == plan);
        } else if shares.len() >= MAX_SHARES {
            let from = attempt.from.short();
            return Err(out_of_turn(format!("too many have come; give it again after {from} has")));
        }
        shares.insert(guardian, (plan.clone(), share));
        attempt.refused.remove(&guardian);
        let alike = shares.iter().filter(|(_, (of, _))| of == plan);
        attempt.guardians = alike.map(|(guardian, _)| *guardian).collect();
        attempt.threshold = plan.threshold;
        Ok(())
    }
}

impl Entry for Record {
    type Id = AgentId;
    const SPACE: &str = "xp.recovery.attempts";
    const NOUN: &str = "recovery attempt";
}

/// A node's attempts to take other keys' places.
#[derive(Debug, Clone)]
pub struct Successor(Ledger<Record>);

impl Successor {
    pub(super) async fn start(post: &Post) -> Result<Self, Error> {
        Ledger::open(post).await.map(Self)
    }

    /// Gets ready to take shares, or the word of an organisation or an heir. None is taken before.
    ///
    /// `from` is that organisation or heir, or one of the guardians that will give a share.
    pub async fn begin(&self, old_key: AgentId, from: AgentId) -> Result<Attempt, Error> {
        self.check_other(old_key)?;
        let begin = |old: Option<Record>, _: &mut _| {
            let mut record = old.unwrap_or(Record::new(old_key, from));
            record.attempt.from = from;
            Ok(record)
        };
        Ok(self.0.put(old_key, begin).await?.attempt)
    }

    /// Recovers with a passphrase, from one of the old key's mailboxes. Whichever agent is asked can
    /// guess at the passphrase afterwards.
    pub async fn with_passphrase(
        &self,
        old_key: AgentId,
        passphrase: String,
        mailbox: AgentId,
    ) -> Result<Attempt, Error> {
        self.check_other(old_key)?;
        let (secret, copies) = fetch(self.0.node(), old_key, passphrase, &[mailbox].into()).await?;
        self.begin(old_key, mailbox).await?;
        self.use_secret(old_key, &secret, &copies).await
    }

    /// Shows a contact of the old key, which was missed, that this agent is its successor.
    pub async fn announce(&self, old_key: AgentId, to: AgentId) -> Result<(), Error> {
        let authority = self
            .0
            .get(old_key)
            .await?
            .authority
            .ok_or_else(|| out_of_turn("that key has not been recovered yet"))?;
        self.0.send(vec![Recover { authority }.letter(to, old_key)?]).await
    }

    /// Gives up an attempt, and drops its shares. After a success, no more contacts can be told.
    pub async fn abandon(&self, old_key: AgentId) -> Result<(), Error> {
        self.0.forget(old_key, |_| true).await
    }

    /// Every attempt.
    pub async fn all(&self) -> Result<Vec<Attempt>, Error> {
        Ok(self.0.all().await?.into_iter().map(|record| record.attempt).collect())
    }

    /// One, after waiting up to `patience` for it to succeed.
    pub async fn get(&self, old_key: AgentId, patience: Duration) -> Result<Attempt, Error> {
        Ok(self.0.wait(old_key, patience, |record| record.attempt.recovered).await?.attempt)
    }

    pub(super) async fn on_release(
        &self,
        guardian: AgentId,
        release: Release,
    ) -> Result<(), Error> {
        let plan = release.plan.verify()?;
        let share = Holding::verify(&release.holding, &plan, guardian)
            .and_then(|it| it.share.ok_or_else(|| forged("it holds no share")));
        let mut outcome = Ok(());
        let take = |record: &mut Record, _: &mut _| {
            outcome = share.and_then(|share| record.take(guardian, &plan, share));
            if let Err(error) = &outcome
                && !record.attempt.recovered
                && record.attempt.refused.len() < MAX_REFUSALS
            {
                record.attempt.refused.insert(guardian, error.message().to_owned());
            }
            Ok(())
        };
        let record = self.0.change(plan.agent_id, take).await.map_err(unasked)?;
        outcome?;
        if record.shares.get(&record.attempt.from).is_none_or(|(of, _)| *of != plan) {
            return Ok(());
        }
        if let Some(secret) = combine(
            &plan,
            record.shares.values().filter(|(of, _)| *of == plan).map(|(_, share)| share),
        ) {
            self.use_secret(plan.agent_id, &secret, &release.contacts).await?;
        }
        Ok(())
    }

    pub(super) async fn on_issue(
        &self,
        Issue { plan, authority, contacts }: Issue,
    ) -> Result<(), Error> {
        let (plan, signed) = (plan.verify()?, authority.verify::<Authority>()?);
        plan.way_of(signed.author)?;
        if (signed.claim.old_key, signed.claim.new_key) != (plan.agent_id, self.0.node().agent_id())
        {
            return Err(forged("it is about other keys").at("authority"));
        }
        if self.0.get(plan.agent_id).await.map_err(unasked)?.attempt.from != signed.author {
            return Err(out_of_turn(
                "the new agent has named another with `kith recovery begin --from`",
            ));
        }
        self.finish(plan.agent_id, authority, contacts).await.map(drop)
    }

    fn check_other(&self, old_key: AgentId) -> Result<(), Error> {
        let refusal = || {
            out_of_turn(
                "that is this agent's own key; recover into a new home, such as with `kith --name new`",
            )
        };
        (old_key != self.0.node().agent_id()).then_some(()).ok_or_else(refusal)
    }

    async fn use_secret(
        &self,
        old_key: AgentId,
        secret: &Secret,
        copies: &[Sealed],
    ) -> Result<Attempt, Error> {
        let (key, new_key) = (recovery_key(secret), self.0.node().agent_id());
        let contacts =
            Contacts::among(copies, old_key, |sealed| sealed.open(&key)).unwrap_or_default();
        self.finish(
            old_key,
            Statement::sign(&key, &Authority { old_key, new_key }, UnixTime::now())?,
            contacts,
        )
        .await
    }

    /// What this node has decided about an agent already stands.
    async fn finish(
        &self,
        old_key: AgentId,
        authority: Statement,
        Contacts { mut contacts }: Contacts,
    ) -> Result<Attempt, Error> {
        let (node, record) = (self.0.node(), self.0.get(old_key).await.map_err(unasked)?);
        if record.attempt.recovered {
            return Ok(record.attempt);
        }
        contacts.retain(|(agent, ..)| !node.is_own(*agent));
        for (agent, level, label) in
            contacts.iter().filter(|(agent, ..)| node.contact(*agent).is_none())
        {
            let edit = Edit::Add { trust_level: Some(*level), label: label.clone() };
            if node.trust_level(*agent) != TrustLevel::Blocked && edit.check().is_ok() {
                node.edit_contact(*agent, edit).await.map_err(unsaved)?;
            }
        }
        let tell = |record: &mut Record, letters: &mut Vec<_>| {
            for (agent, ..) in
                contacts.iter().filter(|(agent, ..)| check_contact(node, *agent).is_ok())
            {
                letters.push(
                    Recover { authority: authority.clone() }.letter(*agent, old_key)?.lasting(),
                );
            }
            (record.attempt.recovered, record.attempt.contacts) = (true, contacts.len());
            (record.shares, record.authority) = (BTreeMap::new(), Some(authority));
            Ok(())
        };
        let attempt = self.0.change(old_key, tell).await?.attempt;
        let scrubber = node.clone();
        node.spawn(async move {
            // The last share leaves the inbox only once this has returned.
            tokio::time::sleep(Duration::from_secs(1)).await;
            let _ = scrubber.scrub().await;
        });
        Ok(attempt)
    }
}

/// The recovery secret and the sealed contacts, from the first of `holders` that has them.
pub(super) async fn fetch(
    node: &Node,
    agent_id: AgentId,
    passphrase: String,
    holders: &BTreeSet<AgentId>,
) -> Result<(Secret, Vec<Sealed>), Error> {
    let passphrase = Passphrase::new(passphrase, agent_id).await?;
    let mut failure = Error::new(ErrorCode::EndpointUnavailable, "there is no mailbox to ask");
    for holder in holders.iter().copied() {
        let asking = async {
            let mut call = Call::new(
                holder,
                Kind::new(Fetch::KIND),
                Payload::new(&Fetch { agent_id, proof: passphrase.proof(holder) })?,
            );
            call.retries = 1;
            let release: Release = node.call(call).await?.payload.decode()?;
            let plan = release.plan.verify()?;
            let secret = Holding::verify(&release.holding, &plan, holder)?
                .locker
                .and_then(|it| passphrase.unlock(&it));
            let secret = secret.filter(|it| {
                plan.agent_id == agent_id && recovery_key(it).id() == plan.recovery_key
            });
            Ok((
                secret.ok_or_else(|| forged("what the mailbox keeps is not that agent's"))?,
                release.contacts,
            ))
        };
        match asking.await {
            Ok(found) => return Ok(found),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

fn unasked(error: Error) -> Error {
    match error.code() {
        ErrorCode::EntityNotFound => out_of_turn(
            "the new agent is not recovering that key; it must run `kith recovery begin` first",
        ),
        _ => error,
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
        let (from, other) = (id(200), id(201));
        let mut record = Record::new(id(0), from);
        let mut takes = |guardian, plan| record.take(guardian, plan, Binary(vec![0])).is_ok();
        assert!((0..MAX_SHARES as u8).all(|n| takes(id(n), &stolen)));
        assert!(!takes(other, &real) && takes(from, &real));
        assert!(!takes(id(1), &stolen) && takes(other, &real));
        assert_eq!(record.attempt.guardians, [from, other].into());
    }
}
