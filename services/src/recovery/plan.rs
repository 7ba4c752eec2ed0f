//! What an agent signs beforehand, and the checks on it. This does no IO.

use std::collections::BTreeSet;

use blahaj::{Share, Sharks};
use kith_identity::{AgentKey, stretch};
use kith_node::{AgentId, Claim, ErrorCode, Sealed, Statement, TrustLevel};
use kith_xprotocol::Binary;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Error;
use crate::lock::Span;
use crate::notice::kinds;
use crate::secret::Secret;

/// Who may name an agent's successor.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RecoveryPlan")]
#[non_exhaustive]
pub struct Plan {
    /// Whose it is.
    pub agent_id: AgentId,
    /// A key that no machine holds. A passphrase, or enough guardians, can make it again.
    pub recovery_key: AgentId,
    /// Of two plans under that key, the one with the higher number holds.
    pub serial: u64,
    /// How many guardians are enough, if there are any.
    pub threshold: Option<u8>,
    /// A key that may name a successor at any time.
    pub organization: Option<AgentId>,
    /// One that may after a silence.
    pub heir: Option<Heir>,
}

/// A succession key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Heir {
    /// Its agent.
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
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct SignedPlan {
    pub(super) by_agent: Statement,
    pub(super) by_recovery_key: Statement,
}

impl SignedPlan {
    pub(super) fn verify(&self) -> Result<Plan, Error> {
        let (own, other) =
            (self.by_agent.verify::<Plan>()?, self.by_recovery_key.verify::<Plan>()?);
        let is_sound = (own.author, other.author) == (own.claim.agent_id, own.claim.recovery_key)
            && own.claim == other.claim;
        is_sound.then_some(own.claim).ok_or_else(|| {
            forged("it is not signed by both the agent and its recovery key").at("plan")
        })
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
    pub(super) fn verify(signed: &Statement, plan: &Plan, holder: AgentId) -> Result<Self, Error> {
        let damaged = |error: Error| forged(&format!("the share is damaged: {}", error.message()));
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
    pub(super) async fn new(text: String, agent: AgentId) -> Result<Self, Error> {
        let (text, salt) = (
            zeroize::Zeroizing::new(text),
            *agent.as_bytes().first_chunk().expect("an id is longer"),
        );
        let key = tokio::task::spawn_blocking(move || stretch(&text, &salt)).await.ok().flatten();
        key.map(|key| Self(Secret(*key))).ok_or_else(|| {
            Error::new(ErrorCode::InternalError, "there is not the memory to use a passphrase")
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

/// Whom a successor is to tell.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Contacts {
    pub(super) contacts: Vec<(AgentId, TrustLevel, Option<String>)>,
}

impl Contacts {
    /// The first of `copies` that `open` can read, and that `agent` made.
    pub(super) fn among(
        copies: &[Sealed],
        agent: AgentId,
        open: impl Fn(&Sealed) -> Result<kith_node::Signed<Self>, Error>,
    ) -> Option<Self> {
        copies
            .iter()
            .filter_map(|it| open(it).ok())
            .find(|it| it.author == agent)
            .map(|it| it.claim)
    }
}

/// That a new key takes an old one's place.
#[derive(Serialize, Deserialize)]
pub(super) struct Authority {
    pub(super) old_key: AgentId,
    pub(super) new_key: AgentId,
}

kinds! {
    Claim:
    Plan = "xp.recovery.plan";
    Holding = "xp.recovery.holding";
    Deposit = "xp.recovery.deposit";
    Contacts = "xp.recovery.contacts";
    Authority = "xp.key.recover";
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

pub(super) fn forged(words: &str) -> Error {
    Error::new(ErrorCode::SignatureInvalid, words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_three_of_five_shares_make_the_key_and_no_two_do() {
        let (secret, guardians) =
            (Secret::random(), BTreeSet::from_iter((0..5).map(|n| [n; 32].into())));
        let (recovery_key, shares) = (recovery_key(&secret).id(), split(&secret, 3, &guardians));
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
