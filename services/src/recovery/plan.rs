//! What an agent signs beforehand, and the checks on it. This does no IO.

use std::collections::BTreeSet;

use blahaj::{Share, Sharks};
use kith_identity::{AgentKey, stretch};
use kith_node::{AgentId, ErrorCode, Sealed, Signed, Statement, UnixTime, XpError};
use kith_xprotocol::Binary;
use kith_xprotocol::secret::Secret;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::lists::Contacts;

use crate::lock::Span;
use crate::protocol::claims;

/// A contact that has missed more changes of plan than this takes the latest for a rival.
const MAX_HANDOVERS: usize = 8;

/// Who may name an agent's successor.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RecoveryPlan")]
#[non_exhaustive]
pub struct Plan {
    /// The agent whose plan it is.
    pub agent_id: AgentId,
    /// A key that no machine holds. A passphrase, or enough guardians, can make it again. Each
    /// plan has its own.
    pub recovery_key: AgentId,
    /// Of two plans under that key, the one with the higher number holds.
    pub serial: u64,
    /// How many guardians are enough, if there are any.
    pub threshold: Option<u8>,
    /// A key that may name a successor at any time.
    pub organization: Option<AgentId>,
    /// A key that may name a successor after a silence.
    pub heir: Option<Heir>,
}

impl Plan {
    /// The way in which the plan lets `key` name a successor.
    pub(super) fn way_of(&self, key: AgentId) -> Result<Way, XpError> {
        if key == self.recovery_key {
            Ok(Way::RecoveryKey)
        } else if self.organization == Some(key) {
            Ok(Way::Organization)
        } else if self.heir.is_some_and(|heir| heir.agent_id == key) {
            Ok(Way::Heir)
        } else {
            let owner = self.agent_id.short();
            Err(forged(&format!("the plan of {owner} does not let {key:.12} name a successor")))
        }
    }
}

/// Which of a plan's keys named a successor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RecoveryWay")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "they are the plan's fields")]
pub enum Way {
    RecoveryKey,
    Organization,
    Heir,
}

/// A contact that may name a successor once the owner has long been silent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Heir {
    /// The heir's agent.
    pub agent_id: AgentId,
    /// How long the owner must have gone unheard.
    pub silence: Span,
}

impl Heir {
    /// An heir who may act after this much silence.
    pub fn new(agent_id: AgentId, silence: Span) -> Self {
        Self { agent_id, silence }
    }
}

/// A plan under both keys: the agent's shows whose it is, and the recovery key's that it may replace another.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(super) struct SignedPlan {
    pub(super) by_agent: Statement,
    pub(super) by_recovery_key: Statement,
    /// From each earlier plan's recovery key to the next, oldest first.
    #[serde(default)]
    pub(super) handovers: Vec<Statement>,
}

/// A plan whose signatures have been checked.
#[derive(Debug, Clone)]
pub(super) struct Lineage {
    pub(super) plan: Plan,
    /// The recovery keys that have handed over to its own, oldest first.
    pub(super) retired_keys: Vec<AgentId>,
}

/// That the recovery key which signs this is replaced by another.
#[derive(Serialize, Deserialize)]
struct Handover {
    agent_id: AgentId,
    recovery_key: AgentId,
}

impl SignedPlan {
    pub(super) fn verify(&self) -> Result<Lineage, XpError> {
        let own = self.by_agent.verify::<Plan>()?;
        let other = self.by_recovery_key.verify::<Plan>()?;
        let plan = own.claim;
        if own.author != plan.agent_id || other.author != plan.recovery_key || other.claim != plan {
            return Err(
                forged("it is not signed by both the agent and its recovery key").at("plan")
            );
        }
        let broken = || forged("they do not lead to the plan's recovery key").at("plan.handovers");
        if self.handovers.len() > MAX_HANDOVERS {
            return Err(broken());
        }
        let mut retired_keys = Vec::new();
        for signed in self.handovers.iter().rev() {
            let Signed { author, claim, .. } = signed.verify::<Handover>()?;
            let next = retired_keys.last().unwrap_or(&plan.recovery_key);
            if claim.agent_id != plan.agent_id || claim.recovery_key != *next {
                return Err(broken());
            }
            retired_keys.push(author);
        }
        retired_keys.reverse();
        Ok(Lineage { plan, retired_keys })
    }

    /// The handovers for the plan that replaces this one, whose recovery key is `key`.
    pub(super) fn hand_over(
        self,
        key: &AgentKey,
        next: &Plan,
        now: UnixTime,
    ) -> Result<Vec<Statement>, XpError> {
        let handover = Handover { agent_id: next.agent_id, recovery_key: next.recovery_key };
        let mut handovers = self.handovers;
        handovers.push(Statement::sign(key, &handover, now)?);
        Ok(handovers.split_off(handovers.len().saturating_sub(MAX_HANDOVERS)))
    }
}

/// What one guardian or mailbox keeps. The recovery key signs it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Holding {
    pub(super) agent_id: AgentId,
    pub(super) holder: AgentId,
    pub(super) serial: u64,
    pub(super) share: Option<Binary>,
    pub(super) locker: Option<Locker>,
}

impl Holding {
    pub(super) fn verify(
        signed: &Statement,
        plan: &Plan,
        holder: AgentId,
    ) -> Result<Self, XpError> {
        let damaged =
            |error: XpError| forged(&format!("the share is damaged: {}", error.message()));
        let found = signed.verify::<Self>().map_err(damaged)?;
        let wanted = (plan.recovery_key, plan.agent_id, plan.serial, holder);
        let is_its =
            (found.author, found.claim.agent_id, found.claim.serial, found.claim.holder) == wanted;
        is_its.then_some(found.claim).ok_or_else(|| {
            forged("the share is foreign: it was made for another agent, plan or holder")
        })
    }
}

/// A holding on its way to its holder, sealed so that the owner's own disk has nothing that it can read.
#[derive(Serialize, Deserialize)]
pub(super) struct Deposit {
    pub(super) holding: Statement,
}

/// The recovery secret under a passphrase.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Locker {
    /// Of the proof that must be shown for it, so that not just anyone can guess at leisure.
    proof_hash: Binary,
    ciphertext: Binary,
}

/// A passphrase, once it has been stretched.
pub(super) struct Passphrase(Secret);

impl Passphrase {
    pub(super) async fn new(text: String, agent: AgentId) -> Result<Self, XpError> {
        let text = zeroize::Zeroizing::new(text);
        let salt = *agent.as_bytes().first_chunk().expect("an id is longer");
        let key = tokio::task::spawn_blocking(move || stretch(&text, &salt)).await.ok().flatten();
        key.map(|key| Self(Secret(*key))).ok_or_else(|| {
            XpError::new(ErrorCode::InternalError, "there is not the memory to use a passphrase")
        })
    }

    /// It is of no use at any other holder.
    pub(super) fn proof(&self, holder: AgentId) -> Secret {
        self.0.mix(holder.as_ref(), b"proof")
    }

    pub(super) fn lock(&self, secret: &Secret, holder: AgentId) -> Locker {
        Locker {
            proof_hash: hash(&self.proof(holder)),
            ciphertext: self.0.derive(b"locker").encrypt(b"", &secret.0),
        }
    }

    pub(super) fn unlock(&self, locker: &Locker) -> Option<Secret> {
        self.0.derive(b"locker").unwrap(b"", &locker.ciphertext)
    }
}

impl Locker {
    pub(super) fn takes(&self, proof: &Secret) -> bool {
        self.proof_hash == hash(proof)
    }
}

fn hash(secret: &Secret) -> Binary {
    Binary(Sha256::digest(secret.0).to_vec())
}

impl Contacts {
    /// Reads a list, unless `open` cannot or another than `owner` made it.
    pub(super) fn read(
        sealed: &Sealed,
        owner: AgentId,
        open: impl Fn(&Sealed) -> Result<Signed<Self>, XpError>,
    ) -> Option<Self> {
        open(sealed).ok().filter(|it| it.author == owner).map(|it| it.claim)
    }
}

/// That a new key takes an old one's place.
#[derive(Serialize, Deserialize)]
pub(super) struct Authority {
    pub(super) old_key: AgentId,
    pub(super) new_key: AgentId,
}

claims! {
    "xp.recovery.plan" => Plan,
    "xp.recovery.handover" => Handover,
    "xp.recovery.holding" => Holding,
    "xp.recovery.deposit" => Deposit,
    "xp.recovery.contacts" => Contacts,
    "xp.key.recover" => Authority,
}

pub(super) fn recovery_key(secret: &Secret) -> AgentKey {
    AgentKey::expand(&secret.0, b"kith-recovery-v1")
}

pub(super) fn split(
    secret: &Secret,
    threshold: u8,
    guardians: &BTreeSet<AgentId>,
) -> Vec<(AgentId, Binary)> {
    guardians
        .iter()
        .copied()
        .zip(Sharks(threshold).dealer(&secret.0).map(|share| Binary(Vec::from(&share))))
        .collect()
}

/// It gives `None` unless the shares make the plan's key.
pub(super) fn combine<'a>(
    plan: &Plan,
    shares: impl IntoIterator<Item = &'a Binary>,
) -> Option<Secret> {
    let shares: Vec<_> = shares
        .into_iter()
        .map(|share| Share::try_from(&share.0[..]).ok())
        .collect::<Option<_>>()?;
    let bytes = zeroize::Zeroizing::new(Sharks(plan.threshold?).recover(&shares).ok()?);
    Some(Secret(bytes[..].try_into().ok()?))
        .filter(|secret| recovery_key(secret).id() == plan.recovery_key)
}

pub(super) fn forged(words: &str) -> XpError {
    XpError::new(ErrorCode::SignatureInvalid, words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn handovers_must_lead_to_the_plans_key() {
        let now = UnixTime::now();
        let [agent, first, second, third] = [(); 4].map(|()| recovery_key(&Secret::random()));
        let plan_of = |key: &AgentKey| Plan {
            agent_id: agent.id(),
            recovery_key: key.id(),
            serial: 1,
            threshold: None,
            organization: None,
            heir: None,
        };
        let sign = |key: &AgentKey, handovers| SignedPlan {
            by_agent: Statement::sign(&agent, &plan_of(key), now).unwrap(),
            by_recovery_key: Statement::sign(key, &plan_of(key), now).unwrap(),
            handovers,
        };
        let one = sign(&first, Vec::new()).hand_over(&first, &plan_of(&second), now).unwrap();
        let two = sign(&second, one.clone()).hand_over(&second, &plan_of(&third), now).unwrap();
        let lineage = sign(&third, two).verify().unwrap();
        assert_eq!(lineage.retired_keys, [first.id(), second.id()]);

        // A thief borrows the owner's handover, alone or before one of its own.
        let own = sign(&second, one.clone()).hand_over(&agent, &plan_of(&third), now).unwrap();
        for handovers in [one, own] {
            assert!(sign(&third, handovers).verify().is_err());
        }
    }

    #[test]
    fn any_three_of_five_shares_make_the_key_and_no_two_do() {
        let secret = Secret::random();
        let guardians = BTreeSet::from_iter((0..5).map(|n| [n; 32].into()));
        let recovery_key = recovery_key(&secret).id();
        let shares = split(&secret, 3, &guardians);
        for chosen in 0u8..32 {
            let some = shares
                .iter()
                .enumerate()
                .filter(|(n, _)| chosen >> n & 1 == 1)
                .map(|(_, (_, share))| share);
            // The crate's own count is not what stops too few.
            let threshold = Some(chosen.count_ones().clamp(1, 3) as u8);
            let plan = Plan {
                agent_id: [9; 32].into(),
                recovery_key,
                serial: 1,
                threshold,
                organization: None,
                heir: None,
            };
            assert_eq!(
                combine(&plan, some),
                (chosen.count_ones() >= 3).then(|| secret.clone()),
                "{chosen:05b}"
            );
        }
    }
}
