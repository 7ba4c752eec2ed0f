use kith_node::XpError;
use kith_ops::{GetProposal, ListProposals, Respond};
use kith_services::negotiation::{Negotiation, Options, Proposal, ProposalId, Reply, Terms};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Tools, Who, marked, reply, wait_ms};

const MAX_LISTED: usize = 50;

/// Proposes an agreement to one or more contacts. If all accept, every agent signs it, this one too,
/// so propose only what the user has agreed to. Follow it with kith_proposals.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Propose {
    /// The labels or ids of the other parties.
    to: Vec<String>,
    /// What is fixed, such as {"venue": "Nonna"}.
    #[serde(default)]
    terms: Terms,
    /// What is to be chosen, the most wanted first, such as {"time": ["19:00", "20:00"]}.
    #[serde(default)]
    options: Options,
    /// How long the others have to answer: a day by default.
    expires_in_seconds: Option<u64>,
}

/// Shows proposals and how they stand. One whose `awaiting` has this agent's id needs kith_answer.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Proposals {
    /// Only this one.
    #[schemars(with = "Option<String>")]
    proposal_id: Option<ProposalId>,
    /// With a proposal_id, wait this long for it to end or to need this agent.
    #[serde(default)]
    wait_seconds: u64,
}

/// Answers a proposal. To accept is to have this agent sign it, so do that only with the user's consent.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Answer {
    /// As kith_proposals gives it.
    #[schemars(with = "String")]
    proposal_id: ProposalId,
    /// The round that you read, so that no revision is accepted unseen.
    round: Option<u32>,
    /// Whether to accept, to counter with changes, or to reject, which ends it.
    #[schemars(extend("type" = "string"))]
    answer: Word,
    /// To accept: the choices that will do. To counter: the options to put in their place.
    #[serde(default)]
    options: Options,
    /// To counter: the terms to change. Null takes one out.
    #[serde(default)]
    terms: Terms,
    /// Why you counter or reject.
    #[serde(default)]
    reason: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Word {
    Accept,
    Counter,
    Reject,
}

#[derive(Serialize)]
struct Shown {
    who: Vec<Who>,
    #[serde(flatten)]
    negotiation: Negotiation,
}

#[derive(Serialize)]
struct All {
    proposals: Vec<Shown>,
    /// More than are listed, if some are left out.
    total: usize,
}

impl Tools<'_> {
    pub(super) async fn propose(&self, request: Propose) -> Result<Value, XpError> {
        let Propose { to, terms, options, expires_in_seconds: expires_in } = request;
        let proposal = kith_ops::Propose { to, terms, options, max_rounds: None, expires_in };
        self.show(vec![self.run(proposal).await?])
    }

    pub(super) async fn proposals(&self, request: Proposals) -> Result<Value, XpError> {
        let wait_ms = wait_ms(request.wait_seconds);
        let mut all = match request.proposal_id {
            Some(id) => vec![self.run(GetProposal { id, wait_ms }).await?],
            None => self.run(ListProposals {}).await?.proposals,
        };
        all.sort_by_key(|it| std::cmp::Reverse((it.state.is_under_way(), it.deadline)));
        self.show(all)
    }

    pub(super) async fn answer(&self, request: Answer) -> Result<Value, XpError> {
        let Answer { proposal_id, round, answer, options, terms, reason } = request;
        let reply = match answer {
            Word::Accept if !terms.is_empty() => {
                let words = "to accept is to take the terms as they are; counter to change them";
                return Err(XpError::new(kith_node::ErrorCode::FieldInvalidType, words).at("terms"));
            }
            Word::Accept => Reply::Accepted { choices: options },
            Word::Counter => {
                Reply::Counter { modifications: Proposal::new(terms, options), reason }
            }
            Word::Reject => Reply::Rejected { reason },
        };
        self.show(vec![self.run(Respond { id: proposal_id, round, reply }).await?])
    }

    fn show(&self, all: Vec<Negotiation>) -> Result<Value, XpError> {
        let total = all.len();
        let shown = all.into_iter().map(|negotiation| Shown {
            who: negotiation.parties.iter().map(|it| self.who(*it)).collect(),
            negotiation,
        });
        reply(marked(All { proposals: shown.take(MAX_LISTED).collect(), total }))
    }
}
