//! From a proposal, through counters and consensus, to a commitment that all have signed.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use futures::future::try_join_all;
use kith_identity::hash_id;
use kith_node::{AgentId, CorrelationId, Node, Signed, UnixTime, XpError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::machine::{Context, Machine, StepResult};
use self::messages::{Cancel, Concluded, Consensus, Modify, Response, Round, Signature};
use crate::protocol::{Message, Origin, Protocol};
use crate::refusal::Refusal;
use crate::table::{Entry, Row, Table};
use crate::{Result, check};

mod commitment;
mod error;
mod machine;
mod messages;
mod terms;
#[cfg(test)]
mod tests;

pub use commitment::{Agreement, Cancellation, Commitment};
pub use error::NegotiationError;
pub use terms::{Options, Proposal, Reply, Terms};

const MAX_PARTIES: usize = 16;
const MAX_ROUNDS: u32 = 100;

hash_id!(
    /// Names a negotiation, for all its parties and rounds. Its events have it as their correlation id.
    ProposalId,
    "a proposal id"
);

/// A negotiation, as one party sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Negotiation {
    /// The negotiation's id.
    pub proposal_id: ProposalId,
    /// The agent that made the first proposal.
    pub initiator: AgentId,
    /// Everyone in the negotiation, the initiator first.
    pub parties: Vec<AgentId>,
    /// How the negotiation stands.
    pub state: State,
    /// Whom this agent is waiting for, which may be itself.
    pub awaiting: Vec<AgentId>,
    /// The present round, from 1.
    pub round: u32,
    /// The round after which there can be no counter.
    pub last_round: u32,
    /// When the present round ends.
    pub deadline: UnixTime,
    /// What is proposed in the present round.
    pub proposal: Proposal,
    /// What each party has said to the proposal, as far as is known here.
    pub responses: BTreeMap<AgentId, Reply>,
    /// Why the negotiation is in this state, if there is more to say.
    pub reason: String,
    /// What all last signed. It stands while a change is negotiated, and if that fails.
    pub agreed: Option<Agreement>,
    /// Who withdrew, and why.
    pub cancellation: Option<Signed<Cancellation>>,
}

/// How a negotiation stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "NegotiationState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// The parties are to respond.
    Open,
    /// The parties do not all agree, and the initiator is to decide what next.
    Countered,
    /// The parties all agree, and their nodes are signing.
    Signing,
    /// All have signed.
    Committed,
    /// A party said no.
    Rejected,
    /// The rounds ran out, or a party's node did not take the proposal.
    Failed,
    /// A round's deadline passed.
    Expired,
    /// A party withdrew.
    Cancelled,
}

impl State {
    /// Whether somebody still has to act.
    pub fn is_under_way(self) -> bool {
        matches!(self, Self::Open | Self::Countered | Self::Signing)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// How long a negotiation may go on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bounds {
    /// How many rounds there may be, the first among them: 5 by default, and at most 100.
    pub max_rounds: u32,
    /// The time for each round: a day by default.
    pub round_time: Duration,
}

impl Default for Bounds {
    fn default() -> Self {
        Self { max_rounds: 5, round_time: Duration::from_secs(24 * 3600) }
    }
}

/// A node's negotiations.
#[derive(Debug, Clone)]
pub struct Negotiations(Table<Machine>);

impl Negotiations {
    pub(crate) async fn start(node: &Node) -> Result<Self> {
        Self(Table::open(node).await?).offer(node).await
    }

    /// Puts a proposal to some contacts. Whatever they can all accept of it, this agent will sign.
    pub async fn propose(
        &self,
        to: &[AgentId],
        proposal: Proposal,
        bounds: Bounds,
    ) -> Result<Negotiation, NegotiationError> {
        to.iter().try_for_each(|agent| check::contact(&self.0.node, *agent))?;
        check::duration(bounds.round_time, "expires_in")?;
        if !(1..=MAX_ROUNDS).contains(&bounds.max_rounds) {
            return Err(NegotiationError::InvalidRounds);
        }
        try_join_all(to.iter().map(|agent| check::welcome(&self.0.node, *agent, Round::KIND)))
            .await?;
        let me = self.me();
        let machine = Machine::new(me, [&[me], to].concat(), CorrelationId::random())?;
        let entry = self.0.entry(machine.view.proposal_id).await?.set(machine);
        Ok(self.apply(entry, |m, cx| m.propose(proposal, bounds, cx))?.commit().await?.view)
    }

    /// Gives this agent's word, when it is its turn. To accept is to let the node sign.
    ///
    /// `round` is the one that was read, so that nobody accepts a revision unseen. It may be left
    /// out for the first, and by the initiator, whose yes adopts the counters and whose counter revises.
    pub async fn respond(
        &self,
        id: ProposalId,
        round: Option<u32>,
        reply: Reply,
    ) -> Result<Negotiation, NegotiationError> {
        self.step(id, |machine, cx| {
            let now = machine.view.round;
            let leads = machine.view.initiator == self.me();
            if round.map_or(leads || now == 1, |round| round == now) {
                return machine.respond(&reply, cx);
            }
            Err(NegotiationError::Revised { round: now })
        })
        .await
    }

    /// Asks for a commitment to be changed, which all must agree to as they did before.
    pub async fn modify(
        &self,
        id: ProposalId,
        modifications: Proposal,
        reason: String,
    ) -> Result<Negotiation, NegotiationError> {
        let request = Modify { proposal_id: id, modifications, reason };
        self.step(id, |machine, cx| machine.modify(self.me(), request, cx)).await
    }

    /// Withdraws from a proposal or a commitment, which ends it for all.
    pub async fn cancel(
        &self,
        id: ProposalId,
        reason: String,
        impact: String,
    ) -> Result<Negotiation, NegotiationError> {
        let cancellation =
            self.0.node.core().sign(&Cancellation { proposal_id: id, reason, impact })?;
        let cancel = Cancel { proposal_id: id, cancellation };
        self.step(id, |machine, cx| machine.cancel(self.me(), &cancel, cx)).await
    }

    /// Every negotiation but those that a block or a pin hides. One that came to no commitment is
    /// forgotten after 30 days.
    pub async fn all(&self) -> Result<Vec<Negotiation>> {
        self.0.list(|machine| machine.view).await
    }

    /// Ends at the next change to any negotiation or to which are hidden, counting from this call.
    pub fn changed(&self) -> impl Future<Output = ()> + use<> {
        let entries = Box::pin(self.0.changed());
        let trust = Box::pin(self.0.node.gate().changed());
        async move { _ = futures::future::select(entries, trust).await }
    }

    /// One negotiation, after waiting up to `timeout` for it to be at rest or to need this agent.
    pub async fn get(&self, id: ProposalId, timeout: Duration) -> Result<Negotiation> {
        let is_ready = |Machine { view, .. }: &Machine| {
            view.awaiting.is_empty() || view.awaiting.contains(&self.me())
        };
        Ok(self.0.wait(id, timeout, is_ready).await?.view)
    }

    /// The signatures on what was last agreed.
    pub async fn commitment(&self, id: ProposalId) -> Result<Commitment, NegotiationError> {
        self.0.get(id).await?.commitment.ok_or(NegotiationError::NotCommitted)
    }

    /// Forgets a negotiation that is at rest, and its commitment. The others are not told.
    pub async fn forget(&self, id: ProposalId) -> Result<()> {
        self.0.forget(id, |machine| !machine.view.state.is_under_way()).await
    }

    pub(crate) async fn on_refusal(&self, Refusal { by, about, error }: &Refusal) -> Result<()> {
        let Ok(id) = about.as_str().parse() else { return Ok(()) };
        let Ok(entry) = self.0.entry(id).await?.existing() else { return Ok(()) };
        let ended = self.apply(entry, |m, cx| m.on_refusal(*by, error, cx));
        ended.map_err(XpError::from)?.commit().await.map(drop)
    }

    /// Forgets the proposals that came to nothing, if an agent made them or was their only other
    /// party, and says how many there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize> {
        let is_its_own =
            |it: &Negotiation| it.initiator == agent || it.parties == [self.me(), agent];
        self.0.erase(|machine| machine.is_over() && is_its_own(&machine.view)).await
    }

    fn me(&self) -> AgentId {
        self.0.node.agent_id()
    }

    /// Takes a step of this agent's own.
    async fn step(&self, id: ProposalId, step: impl Step) -> Result<Negotiation, NegotiationError> {
        Ok(self.apply(self.0.edit(id).await?, step)?.commit().await?.view)
    }

    /// Takes another party's step. It counts even while a blocked party hides the negotiation.
    async fn hear(&self, from: Origin, id: ProposalId, step: impl Step) -> StepResult {
        Ok(self.apply(self.0.entry(id).await?.existing()?, step)?.commit_from(from).await?)
    }

    fn apply(
        &self,
        mut entry: Entry<Machine>,
        step: impl Step,
    ) -> Result<Entry<Machine>, NegotiationError> {
        let core = self.0.node.core();
        let sign = &|agreement: &Agreement| core.sign(agreement);
        let mut cx = Context { now: core.latest_time(), sign, events: &mut entry.events };
        step(&mut entry.row, &mut cx)?;
        entry.refresh();
        Ok(entry)
    }

    async fn on_round(&self, from: Origin, round: Round) -> StepResult {
        let node = &self.0.node;
        check::sender(node, from.agent)?;
        // Its time may be up already, but it cannot be kept open for ever.
        let left = round.deadline.time().since(node.core().now() + node.limits().clock_skew());
        check::duration(left.max(Duration::from_secs(1)), "deadline")?;
        let new = Machine::new(self.me(), round.participants.clone(), round.nonce.clone())?;
        let entry = self.0.entry(new.view.proposal_id).await?.or_insert(new);
        Ok(self.apply(entry, |m, _| m.on_round(from.agent, round))?.commit_from(from).await?)
    }

    async fn on_response(&self, from: Origin, response: Response) -> StepResult {
        let id = response.original_proposal_id;
        self.hear(from, id, |m, cx| m.on_response(from.agent, response, cx)).await
    }

    async fn on_consensus(&self, from: Origin, it: Consensus) -> StepResult {
        self.hear(from, it.proposal_id, |m, cx| m.on_consensus(from.agent, it, cx)).await
    }

    async fn on_signature(&self, from: Origin, it: Signature) -> StepResult {
        self.hear(from, it.proposal_id, |m, cx| m.on_signature(from.agent, it.signature, cx)).await
    }

    async fn on_concluded(&self, from: Origin, it: Concluded) -> StepResult {
        let commitment = Commitment { signatures: it.signatures };
        self.hear(from, it.proposal_id, |m, _| m.on_concluded(from.agent, commitment)).await
    }

    async fn on_modify(&self, from: Origin, it: Modify) -> StepResult {
        self.hear(from, it.proposal_id, |m, cx| m.modify(from.agent, it, cx)).await
    }

    async fn on_cancel(&self, from: Origin, it: Cancel) -> StepResult {
        self.hear(from, it.proposal_id, |m, cx| m.cancel(from.agent, &it, cx)).await
    }
}

trait Step: FnOnce(&mut Machine, &mut Context<'_>) -> StepResult + Send {}

impl<F: FnOnce(&mut Machine, &mut Context<'_>) -> StepResult + Send> Step for F {}
