//! From a proposal, through counters and consensus, to a commitment that all have signed.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use futures::future::try_join_all;
use kith_identity::hash_id;
use kith_node::{
    AgentId, Contract, CorrelationId, ErrorCode, Node, Outgoing, Payload, Request, Service, Signed,
    UnixTime,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::machine::{Desk, Machine};
use self::notices::{Cancel, Concluded, Consensus, Modify, Response, Round, Signature};
use crate::Error;
use crate::ledger::{Entry, Ledger, out_of_turn};
use crate::notice::{Notice, check_contact, check_opener, check_wait, check_welcome};
use crate::refusal::Refusal;

mod commitment;
mod machine;
mod notices;
mod terms;
#[cfg(test)]
mod tests;

pub use commitment::{Agreement, Cancellation, Commitment};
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
    /// Its id.
    pub proposal_id: ProposalId,
    /// Who began it.
    pub initiator: AgentId,
    /// Everyone in it, the initiator first.
    pub parties: Vec<AgentId>,
    /// How it stands.
    pub state: State,
    /// Whom this agent is waiting for, which may be itself.
    pub awaiting: Vec<AgentId>,
    /// The present round, from 1.
    pub round: u32,
    /// The round after which there can be no counter.
    pub last_round: u32,
    /// When the present round ends.
    pub deadline: UnixTime,
    /// What is proposed in it.
    pub proposal: Proposal,
    /// What each party has said to that, as far as is known here.
    pub responses: BTreeMap<AgentId, Reply>,
    /// Why it is in this state, if there is more to say.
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
    /// They do not all agree, and the initiator is to decide what next.
    Countered,
    /// They all agree, and their nodes are signing.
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
    /// Rounds, the first among them: 5 by default, and at most 100.
    pub max_rounds: u32,
    /// The time for each: a day by default.
    pub round_time: Duration,
}

impl Default for Bounds {
    fn default() -> Self {
        Self { max_rounds: 5, round_time: Duration::from_secs(24 * 3600) }
    }
}

/// A node's negotiations.
#[derive(Debug, Clone)]
pub struct Negotiations(Ledger<Machine>);

impl Negotiations {
    pub(crate) async fn start(node: &Node) -> Result<Self, Error> {
        let this = Self(Ledger::open(node).await?);
        node.services().offer_extension("xp.proposals", this.clone()).await.map(|()| this)
    }

    /// Puts a proposal to some contacts. Whatever they can all accept of it, this agent will sign.
    pub async fn propose(
        &self,
        to: &[AgentId],
        proposal: Proposal,
        bounds: Bounds,
    ) -> Result<Negotiation, Error> {
        to.iter().try_for_each(|agent| check_contact(self.0.node(), *agent))?;
        check_wait(bounds.round_time, "expires_in")?;
        if !(1..=MAX_ROUNDS).contains(&bounds.max_rounds) {
            let words = format!("it is from 1 to {MAX_ROUNDS}");
            return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("max_rounds"));
        }
        try_join_all(to.iter().map(|agent| check_welcome(self.0.node(), *agent, Round::KIND)))
            .await?;
        let me = self.me();
        let machine = Machine::new(me, [&[me], to].concat(), CorrelationId::random())?;
        self.begin(machine, |m, desk| {
            m.propose(proposal, (bounds.max_rounds, bounds.round_time), desk)
        })
        .await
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
    ) -> Result<Negotiation, Error> {
        self.step(id, |machine, desk| {
            let now = machine.view.round;
            let leads = machine.view.initiator == self.me();
            if round.map_or(leads || now == 1, |round| round == now) {
                return machine.respond(&reply, desk);
            }
            let words = format!(
                "the proposal has been revised; read round {now}, and name it in your answer (`--round {now}`)"
            );
            Err(Error::new(ErrorCode::TransactionConflict, words).at("round"))
        })
        .await
    }

    /// Asks for a commitment to be changed, which all must agree to as they did before.
    pub async fn modify(
        &self,
        id: ProposalId,
        modifications: Proposal,
        reason: String,
    ) -> Result<Negotiation, Error> {
        let request = Modify { proposal_id: id, modifications, reason };
        self.step(id, |machine, desk| machine.modify(self.me(), request, desk)).await
    }

    /// Withdraws from a proposal or a commitment, which ends it for all.
    pub async fn cancel(
        &self,
        id: ProposalId,
        reason: String,
        impact: String,
    ) -> Result<Negotiation, Error> {
        let cancellation =
            self.0.node().core().sign(&Cancellation { proposal_id: id, reason, impact })?;
        let cancel = Cancel { proposal_id: id, cancellation };
        self.step(id, |machine, desk| machine.cancel(self.me(), &cancel, desk)).await
    }

    /// Every negotiation but those that a block or a pin hides. One that came to no commitment is
    /// forgotten after 30 days.
    pub async fn all(&self) -> Result<Vec<Negotiation>, Error> {
        Ok(self.0.all().await?.into_iter().map(|machine| machine.view).collect())
    }

    /// Ends at the next change to any of them or to which are hidden, counting from this call.
    pub fn changed(&self) -> impl Future<Output = ()> + use<> {
        let entries = Box::pin(self.0.changed());
        let trust = Box::pin(self.0.node().gate().changed());
        async move { _ = futures::future::select(entries, trust).await }
    }

    /// One, after waiting up to `patience` for it to be at rest or to need this agent.
    pub async fn get(&self, id: ProposalId, patience: Duration) -> Result<Negotiation, Error> {
        let is_ready = |Machine { view, .. }: &Machine| {
            view.awaiting.is_empty() || view.awaiting.contains(&self.me())
        };
        Ok(self.0.wait(id, patience, is_ready).await?.view)
    }

    /// The signatures on what was last agreed.
    pub async fn commitment(&self, id: ProposalId) -> Result<Commitment, Error> {
        self.0
            .get(id)
            .await?
            .commitment
            .ok_or_else(|| out_of_turn("nothing has been signed by all yet; `kith proposals show ID --wait 60` waits for that"))
    }

    /// Forgets one that is at rest, and its commitment. The others are not told.
    pub async fn forget(&self, id: ProposalId) -> Result<(), Error> {
        self.0.forget(id, |machine| !machine.view.state.is_under_way()).await
    }

    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<(), Error> {
        let end = |machine: &mut Machine, letters: &mut Vec<Outgoing>| {
            self.apply(machine, |m, desk| m.on_refusal(refusal.by, &refusal.error, desk), letters)
        };
        refusal.apply(&self.0, end).await
    }

    /// Forgets the proposals that came to nothing, if an agent made them or was their only other
    /// party, and says how many there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize, Error> {
        let is_its_own =
            |it: &Negotiation| it.initiator == agent || it.parties == [self.me(), agent];
        self.0.erase(|machine| machine.is_over() && is_its_own(&machine.view)).await
    }

    fn me(&self) -> AgentId {
        self.0.node().agent_id()
    }

    async fn begin(&self, new: Machine, step: impl Step) -> Result<Negotiation, Error> {
        let id = new.view.proposal_id;
        let begin = |known: Option<Machine>, letters: &mut Vec<Outgoing>| {
            let mut machine = known.unwrap_or(new);
            self.apply(&mut machine, step, letters).map(|()| machine)
        };
        Ok(self.0.put(id, begin).await?.view)
    }

    async fn step(&self, id: ProposalId, step: impl Step) -> Result<Negotiation, Error> {
        Ok(self.0.change(id, |machine, letters| self.apply(machine, step, letters)).await?.view)
    }

    /// Takes another party's step. It counts even while a blocked party hides the negotiation.
    async fn hear(&self, id: ProposalId, step: impl Step) -> Result<Negotiation, Error> {
        let hear = |known: Option<Machine>, letters: &mut Vec<Outgoing>| {
            let mut machine = known.ok_or_else(Ledger::<Machine>::missing)?;
            self.apply(&mut machine, step, letters).map(|()| machine)
        };
        Ok(self.0.put(id, hear).await?.view)
    }

    fn apply(
        &self,
        machine: &mut Machine,
        step: impl Step,
        letters: &mut Vec<Outgoing>,
    ) -> Result<(), Error> {
        let sign = |agreement: &Agreement| self.0.node().core().sign(agreement);
        step(machine, &mut Desk { now: self.0.node().core().latest_time(), sign: &sign, letters })?;
        machine.refresh();
        Ok(())
    }
}

trait Step: FnOnce(&mut Machine, &mut Desk<'_>) -> Result<(), Error> + Send {}

impl<F: FnOnce(&mut Machine, &mut Desk<'_>) -> Result<(), Error> + Send> Step for F {}

impl Service for Negotiations {
    fn contracts(&self) -> Vec<Contract> {
        notices::contracts()
    }

    async fn handle(&self, request: Request) -> Result<Payload, Error> {
        let this = Self(self.0.hearing(&request));
        let Request { sender: from, kind, payload, .. } = request;
        match kind.as_str() {
            Round::KIND => {
                let round: Round = payload.decode()?;
                check_opener(this.0.node(), from)?;
                // Its time may be up already, but it cannot be kept open for ever.
                let left = round
                    .deadline
                    .time()
                    .since(UnixTime::now() + this.0.node().limits().clock_skew());
                check_wait(left.max(Duration::from_secs(1)), "deadline")?;
                let machine =
                    Machine::new(this.me(), round.participants.clone(), round.nonce.clone())?;
                this.begin(machine, |machine, _| machine.on_round(from, round)).await
            }
            Response::KIND => {
                let response: Response = payload.decode()?;
                this.hear(response.original_proposal_id, |m, desk| {
                    m.on_response(from, response, desk)
                })
                .await
            }
            Consensus::KIND => {
                let consensus: Consensus = payload.decode()?;
                this.hear(consensus.proposal_id, |m, desk| m.on_consensus(from, consensus, desk))
                    .await
            }
            Signature::KIND => {
                let Signature { proposal_id, signature } = payload.decode()?;
                this.hear(proposal_id, |m, desk| m.on_signature(from, signature, desk)).await
            }
            Concluded::KIND => {
                let Concluded { proposal_id, signatures } = payload.decode()?;
                this.hear(proposal_id, |m, _| m.on_concluded(from, Commitment { signatures })).await
            }
            Modify::KIND => {
                let request: Modify = payload.decode()?;
                this.hear(request.proposal_id, |m, desk| m.modify(from, request, desk)).await
            }
            _ => {
                let cancel: Cancel = payload.decode()?;
                this.hear(cancel.proposal_id, |m, desk| m.cancel(from, &cancel, desk)).await
            }
        }
        .map(|_| Payload::empty())
    }
}
