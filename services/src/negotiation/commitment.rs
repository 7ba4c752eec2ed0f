//! What the parties sign, and the check that all of them have.

use std::collections::BTreeSet;

use kith_node::{AgentId, ErrorCode, Statement, XpError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{MAX_PARTIES, ProposalId, Terms};
use crate::protocol::claims;

/// What each party signs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Agreement {
    /// The negotiation that led to the agreement.
    pub proposal_id: ProposalId,
    /// The round in which it was reached. Of two agreements from one negotiation, the later stands.
    pub round: u32,
    /// Everyone who must sign, the initiator first.
    pub parties: Vec<AgentId>,
    /// What the parties agree to.
    pub terms: Terms,
}

/// A party's word that it withdraws.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Cancellation {
    /// The negotiation that the party withdraws from.
    pub proposal_id: ProposalId,
    /// Why the party withdraws.
    #[serde(default)]
    pub reason: String,
    /// What the withdrawal means for the others.
    #[serde(default)]
    pub impact: String,
}

claims! {
    "xp.agent.commitment" => Agreement,
    "xp.agent.commitment.cancel" => Cancellation,
}

/// An agreement with every party's signature. It needs nothing else to be verified.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Commitment {
    /// One public event from each party.
    pub signatures: Vec<Statement>,
}

impl Commitment {
    /// Checks that every party signed, and that all signed the same.
    ///
    /// It shows what was agreed, and cannot show that nothing was modified or cancelled since.
    pub fn verify(&self) -> Result<Agreement, XpError> {
        let forged = |words: &str| XpError::new(ErrorCode::SignatureInvalid, words);
        if !(2..=MAX_PARTIES).contains(&self.signatures.len()) {
            return Err(forged("a commitment has from 2 to 16 signatures").at("signatures"));
        }
        let mut agreed = None;
        let mut signers = BTreeSet::new();
        for (index, statement) in self.signatures.iter().enumerate() {
            let at = |error: XpError| error.at(format!("signatures[{index}]"));
            let signed = statement.verify::<Agreement>().map_err(at)?;
            if *agreed.get_or_insert_with(|| signed.claim.clone()) != signed.claim {
                return Err(at(forged("it is for a different agreement")));
            }
            if !signed.claim.parties.contains(&signed.author) || !signers.insert(signed.author) {
                return Err(at(forged("it is not from a party, or is that party's second")));
            }
        }
        agreed
            .filter(|agreed| agreed.parties.len() == signers.len())
            .ok_or_else(|| forged("a party has not signed"))
    }
}
