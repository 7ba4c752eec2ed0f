//! One negotiation, with no disk, network or clock.
//!
//! Everything passes through the initiator, so the others need not know each other. They need not
//! trust it either: each signs only terms that it has itself accepted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kith_node::{
    AgentId, CorrelationId, ErrorCode, Outgoing, Signed, Statement, UnixTime, XpError,
};
use serde::{Deserialize, Serialize};

use super::messages::{Cancel, Concluded, Consensus, Modify, Response, Round, Signature};
use super::{
    Agreement, Bounds, Cancellation, Commitment, MAX_PARTIES, Negotiation, NegotiationError,
    Options, Proposal, ProposalId, Reply, State, Terms,
};
use crate::check;
use crate::protocol::{Message, derive_id};
use crate::table::{RETENTION, Row, whole_second};

/// What a step needs from outside, and where it puts what is to be sent.
pub(super) struct Context<'a> {
    pub(super) now: UnixTime,
    pub(super) sign: &'a dyn Fn(&Agreement) -> Result<Statement, XpError>,
    pub(super) events: &'a mut Vec<Outgoing>,
}

pub(super) type StepResult = Result<(), NegotiationError>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Machine {
    pub(super) view: Negotiation,
    pub(super) commitment: Option<Commitment>,
    me: AgentId,
    nonce: CorrelationId,
    /// The initiator's: how long each round has, and how many a change to the commitment gets.
    round_secs: u64,
    max_rounds: u32,
    /// The initiator's, while the others sign.
    resolution: Option<Terms>,
    signatures: BTreeMap<AgentId, Statement>,
}

impl Machine {
    /// One that has had no round yet. The initiator is the first of `parties`.
    pub(super) fn new(
        me: AgentId,
        parties: Vec<AgentId>,
        nonce: CorrelationId,
    ) -> Result<Self, NegotiationError> {
        let is_distinct = BTreeSet::from_iter(&parties).len() == parties.len();
        if !(2..=MAX_PARTIES).contains(&parties.len()) || !is_distinct || !parties.contains(&me) {
            return Err(NegotiationError::InvalidParties);
        }
        let view = Negotiation {
            proposal_id: derive_id(parties[0], &nonce),
            initiator: parties[0],
            parties,
            state: State::Open,
            awaiting: Vec::new(),
            round: 0,
            last_round: 0,
            deadline: UnixTime::default(),
            proposal: Proposal::default(),
            responses: BTreeMap::new(),
            reason: String::new(),
            agreed: None,
            cancellation: None,
        };
        Ok(Self {
            view,
            commitment: None,
            me,
            nonce,
            round_secs: 0,
            max_rounds: 0,
            resolution: None,
            signatures: BTreeMap::new(),
        })
    }

    pub(super) fn propose(
        &mut self,
        proposal: Proposal,
        bounds: Bounds,
        cx: &mut Context<'_>,
    ) -> StepResult {
        self.max_rounds = bounds.max_rounds;
        self.view.last_round = bounds.max_rounds;
        self.round_secs = bounds.round_time.as_secs();
        self.open_round(proposal.checked()?, cx)
    }

    /// This agent's own word. The initiator's yes adopts the counters, and its counter revises.
    pub(super) fn respond(&mut self, reply: &Reply, cx: &mut Context<'_>) -> StepResult {
        let may_revise =
            self.leads() && self.view.state == State::Open && reply.modifications().is_some();
        if !self.view.awaiting.contains(&self.me) && !may_revise {
            return Err(NegotiationError::OutOfTurn { state: self.view.state });
        }
        let reply = reply.checked(&self.view.proposal)?;
        let proposal = self.view.proposal.clone();
        if reply.modifications().is_some() && self.view.round >= self.view.last_round {
            return Err(NegotiationError::LastRound);
        }
        if !self.leads() {
            let response = Response {
                original_proposal_id: self.id(),
                round: self.view.round,
                reply: reply.clone(),
            };
            self.tell(&response, None, cx)?;
            if let Reply::Rejected { reason } =
                self.view.responses.entry(self.me).or_insert(reply).clone()
            {
                self.end(State::Rejected, reason);
            }
            return Ok(());
        }
        match reply {
            Reply::Accepted { .. } => {
                let counters: Vec<_> =
                    self.view.responses.values().filter_map(Reply::modifications).collect();
                if counters.is_empty() {
                    return Err(NegotiationError::NoCounter);
                }
                self.open_round(proposal.changed(&Proposal::merge(counters)?)?, cx)
            }
            Reply::Counter { modifications, .. } => {
                self.open_round(proposal.changed(&modifications)?, cx)
            }
            Reply::Rejected { reason } => self.close(State::Rejected, reason, cx),
        }
    }

    /// Asks for a commitment to be changed. It stands until all have signed another.
    pub(super) fn modify(
        &mut self,
        from: AgentId,
        request: Modify,
        cx: &mut Context<'_>,
    ) -> StepResult {
        self.check_sender(from, from == self.me || self.leads())?;
        let counter = Reply::Counter {
            modifications: request.modifications.clone(),
            reason: request.reason.clone(),
        };
        let current = self
            .view
            .agreed
            .as_ref()
            .map(|agreed| Proposal::new(agreed.terms.clone(), Options::new()));
        let Some(current) = current.filter(|_| self.view.state == State::Committed) else {
            let is_repeat = self.view.state == State::Countered
                && self.view.responses.get(&from) == Some(&counter);
            let error = NegotiationError::NotModifiable { state: self.view.state };
            return if is_repeat { Ok(()) } else { Err(error) };
        };
        let counter = counter.checked(&current)?;
        if !self.leads() {
            return self.tell(&request, None, cx);
        }
        self.view.last_round = self.view.round.saturating_add(self.max_rounds);
        self.view.proposal = current;
        self.view.responses = BTreeMap::from([(from, counter)]);
        self.pause(String::new(), cx);
        if from == self.me {
            self.refresh();
            self.respond(&Reply::Accepted { choices: Options::new() }, cx)?;
        }
        Ok(())
    }

    /// Takes a signed cancellation from its author or from the initiator, and passes it on.
    pub(super) fn cancel(
        &mut self,
        from: AgentId,
        cancel: &Cancel,
        cx: &mut Context<'_>,
    ) -> StepResult {
        let signed: Signed<Cancellation> = cancel.cancellation.verify()?;
        check::size(&signed)?;
        let is_relayed = from == self.view.initiator && self.view.parties.contains(&signed.author);
        let is_entitled = from == signed.author || is_relayed;
        self.check_sender(from, is_entitled && signed.claim.proposal_id == self.id())?;
        if self.view.state == State::Cancelled {
            return Ok(());
        }
        if self.leads() || from == self.me {
            self.tell(cancel, Some(from), cx)?;
        }
        self.view.state = State::Cancelled;
        self.view.reason = signed.claim.reason.clone();
        self.view.deadline = whole_second(cx.now);
        self.view.cancellation = Some(signed);
        Ok(())
    }

    pub(super) fn on_round(&mut self, from: AgentId, round: Round) -> StepResult {
        self.check_sender(from, self.is_led_by(from) && round.participants == self.view.parties)?;
        if round.round > self.view.round && self.view.state != State::Cancelled {
            let deadline = whole_second(round.deadline.time());
            self.begin_round(round.round, round.proposal.checked()?, deadline);
            self.view.last_round = round.last_round;
        }
        Ok(())
    }

    pub(super) fn on_response(
        &mut self,
        from: AgentId,
        response: Response,
        cx: &mut Context<'_>,
    ) -> StepResult {
        self.check_sender(from, self.leads())?;
        if self.view.state != State::Open
            || response.round != self.view.round
            || !self.view.awaiting.contains(&from)
        {
            return Ok(());
        }
        let reply = response.reply.checked(&self.view.proposal)?;
        if let Reply::Rejected { reason } = self.view.responses.entry(from).or_insert(reply) {
            let reason = format!("{} said no: {reason}", from.short());
            return self.close(State::Rejected, reason, cx);
        }
        if self.view.responses.len() < self.view.parties.len() - 1 {
            return Ok(());
        }
        let all: Option<Vec<_>> = self.view.responses.values().map(Reply::choices).collect();
        let obstacle = match all.map(|all| self.view.proposal.resolve(&all)) {
            Some(Ok(terms)) => return self.call_for_signatures(terms, cx),
            Some(Err(option)) => format!("no choice of {option} suits everyone"),
            None => "there is a counter".to_owned(),
        };
        if self.view.round >= self.view.last_round {
            let reason = format!("{obstacle}, and that was the last round");
            return self.close(State::Failed, reason, cx);
        }
        self.pause(obstacle, cx);
        Ok(())
    }

    pub(super) fn on_consensus(
        &mut self,
        from: AgentId,
        mut consensus: Consensus,
        cx: &mut Context<'_>,
    ) -> StepResult {
        self.check_sender(from, self.is_led_by(from))?;
        check::size(&consensus.resolution_rationale)?;
        if consensus.round != self.view.round
            || !matches!(self.view.state, State::Open | State::Committed)
        {
            return Ok(());
        }
        // What the initiator says that this agent said counts for nothing.
        consensus.responses.retain(|party, reply| {
            *party != self.me && self.view.parties.contains(party) && check::size(reply).is_ok()
        });
        self.view.responses.extend(consensus.responses);
        let Some(terms) = consensus.resolution else {
            let outcome =
                if consensus.outcome == State::Failed { State::Failed } else { State::Rejected };
            self.end(outcome, consensus.resolution_rationale);
            return Ok(());
        };
        if self.view.state == State::Committed {
            return Ok(());
        }
        let choices = self.view.responses.get(&self.me).and_then(Reply::choices);
        if !choices.is_some_and(|choices| self.view.proposal.admits(choices, &terms)) {
            return Err(NegotiationError::TermsNotAccepted);
        }
        self.view.state = State::Signing;
        let signature = (cx.sign)(&self.agreement(terms))?;
        self.tell(&Signature { proposal_id: self.id(), signature }, None, cx)
    }

    pub(super) fn on_signature(
        &mut self,
        from: AgentId,
        signature: Statement,
        cx: &mut Context<'_>,
    ) -> StepResult {
        self.check_sender(from, self.leads())?;
        let Some(terms) = self.resolution.clone().filter(|_| self.view.state == State::Signing)
        else {
            return Ok(());
        };
        let signed = signature.verify::<Agreement>()?;
        let agreement = self.agreement(terms);
        // Padding would otherwise make the commitment too large to send.
        let is_lean = self
            .signatures
            .get(&self.me)
            .is_some_and(|own| signature.as_str().len() <= own.as_str().len() + 1024);
        if signed.author != from || signed.claim != agreement || !is_lean {
            return Err(NegotiationError::WrongSignature);
        }
        self.signatures.insert(from, signature);
        if self.signatures.len() == self.view.parties.len() {
            let signatures: Vec<_> = std::mem::take(&mut self.signatures).into_values().collect();
            let concluded = Concluded { proposal_id: self.id(), signatures: signatures.clone() };
            self.tell(&concluded, None, cx)?;
            self.commit(Commitment { signatures }, agreement);
        }
        Ok(())
    }

    /// It holds this agent's own signature, so it counts even after the deadline.
    pub(super) fn on_concluded(&mut self, from: AgentId, commitment: Commitment) -> StepResult {
        self.check_sender(from, from == self.view.initiator)?;
        let agreement = commitment.verify()?;
        if (agreement.proposal_id, &agreement.parties) != (self.id(), &self.view.parties) {
            return Err(NegotiationError::WrongCommitment);
        }
        if self.view.agreed.as_ref().is_none_or(|old| old.round < agreement.round) {
            self.commit(commitment, agreement);
        }
        Ok(())
    }

    /// Ends a round that cannot go on, because a party whose word is awaited has not taken a message.
    pub(super) fn on_refusal(
        &mut self,
        by: AgentId,
        error: &XpError,
        cx: &mut Context<'_>,
    ) -> StepResult {
        let reason = format!("{} did not take it: {}", by.short(), error.message());
        if self.leads() && self.view.awaiting.contains(&by) {
            return self.close(State::Failed, reason, cx);
        }
        if self.leads() || by != self.view.initiator {
            return Ok(());
        }
        // A request for a change that crossed a new round is out of turn, and the round goes on.
        let is_fatal = self.view.awaiting == [by] && error.code() != ErrorCode::ConstraintViolated;
        if is_fatal || self.view.state == State::Committed {
            self.end(State::Failed, reason);
        }
        Ok(())
    }

    /// Works out whose turn it is. To be called after every step.
    pub(super) fn refresh(&mut self) {
        let others = self.view.parties[1..].iter().copied();
        self.view.awaiting = match (self.view.state, self.leads()) {
            (State::Open, true) => {
                others.filter(|party| !self.view.responses.contains_key(party)).collect()
            }
            (State::Signing, true) => {
                others.filter(|party| !self.signatures.contains_key(party)).collect()
            }
            (State::Open, false) if !self.view.responses.contains_key(&self.me) => vec![self.me],
            (state, _) if state.is_under_way() => vec![self.view.initiator],
            _ => Vec::new(),
        };
    }

    fn open_round(&mut self, proposal: Proposal, cx: &mut Context<'_>) -> StepResult {
        self.begin_round(self.view.round + 1, proposal.clone(), self.next_deadline(cx));
        let Negotiation { round, last_round, deadline, .. } = self.view;
        let nonce = self.nonce.clone();
        let participants = self.view.parties.clone();
        let deadline = deadline.into();
        self.tell(&Round { nonce, participants, round, last_round, deadline, proposal }, None, cx)
    }

    fn begin_round(&mut self, round: u32, proposal: Proposal, deadline: UnixTime) {
        let view = &mut self.view;
        view.state = State::Open;
        view.round = round;
        view.proposal = proposal;
        view.deadline = deadline;
        view.responses.clear();
        view.reason.clear();
        self.resolution = None;
        self.signatures.clear();
    }

    /// Leaves it to the initiator to decide what next.
    fn pause(&mut self, reason: String, cx: &Context<'_>) {
        self.view.state = State::Countered;
        self.view.reason = reason;
        self.view.deadline = self.next_deadline(cx);
    }

    fn call_for_signatures(&mut self, terms: Terms, cx: &mut Context<'_>) -> StepResult {
        self.signatures.insert(self.me, (cx.sign)(&self.agreement(terms.clone()))?);
        self.view.state = State::Signing;
        self.resolution = Some(terms);
        let rationale =
            "everyone accepts it, and it is the most wanted of those that everyone accepts";
        self.announce(State::Signing, rationale.to_owned(), cx)
    }

    fn close(&mut self, outcome: State, reason: String, cx: &mut Context<'_>) -> StepResult {
        self.end(outcome, reason.clone());
        self.announce(outcome, reason, cx)
    }

    fn announce(
        &self,
        outcome: State,
        resolution_rationale: String,
        cx: &mut Context<'_>,
    ) -> StepResult {
        let consensus = Consensus {
            proposal_id: self.id(),
            round: self.view.round,
            participants: self.view.parties.clone(),
            responses: self.view.responses.clone(),
            outcome,
            resolution: self.resolution.clone(),
            resolution_rationale,
        };
        self.tell(&consensus, None, cx)
    }

    /// If it was a change to a commitment that came to nothing, the commitment stands.
    fn end(&mut self, outcome: State, reason: String) {
        self.view.state = if self.commitment.is_some() { State::Committed } else { outcome };
        self.view.reason = reason;
        self.resolution = None;
        self.signatures = BTreeMap::new();
    }

    fn commit(&mut self, commitment: Commitment, agreement: Agreement) {
        let is_overtaken = agreement.round < self.view.round && self.view.state.is_under_way();
        self.commitment = Some(commitment);
        self.view.agreed = Some(agreement);
        if !is_overtaken && self.view.state != State::Cancelled {
            self.end(State::Committed, String::new());
        }
    }

    /// The initiator writes to every other party, and they to the initiator.
    fn tell(
        &self,
        message: &impl Message,
        except: Option<AgentId>,
        cx: &mut Context<'_>,
    ) -> StepResult {
        let (initiator, others) = self.view.parties.split_at(1);
        let recipients = if self.leads() { others } else { initiator };
        for party in recipients.iter().filter(|party| Some(**party) != except) {
            cx.events.push(message.event(*party, self.id())?);
        }
        Ok(())
    }

    /// Refuses a sender that is no party, or that does not have the role for its message.
    fn check_sender(&self, from: AgentId, has_role: bool) -> StepResult {
        let is_allowed = has_role && self.view.parties.contains(&from);
        is_allowed.then_some(()).ok_or(NegotiationError::WrongSender)
    }

    fn agreement(&self, terms: Terms) -> Agreement {
        Agreement {
            proposal_id: self.id(),
            round: self.view.round,
            parties: self.view.parties.clone(),
            terms,
        }
    }

    fn next_deadline(&self, cx: &Context<'_>) -> UnixTime {
        whole_second(cx.now + Duration::from_secs(self.round_secs))
    }

    fn id(&self) -> ProposalId {
        self.view.proposal_id
    }

    fn is_led_by(&self, other: AgentId) -> bool {
        other == self.view.initiator && !self.leads()
    }

    fn leads(&self) -> bool {
        self.me == self.view.initiator
    }
}

impl Row for Machine {
    type Id = ProposalId;
    const SPACE: &str = "xp.proposals";
    const NOUN: &str = "proposal";

    fn authors(&self) -> Vec<AgentId> {
        self.view.parties.clone()
    }

    fn account(&self) -> Option<AgentId> {
        (!self.leads() && self.commitment.is_none()).then_some(self.view.initiator)
    }

    fn is_over(&self) -> bool {
        !self.view.state.is_under_way() && self.commitment.is_none()
    }

    fn due(&self) -> Option<UnixTime> {
        match self.view.state.is_under_way() {
            true => Some(self.view.deadline),
            false => self.commitment.is_none().then_some(self.view.deadline + RETENTION),
        }
    }

    fn lapse(mut self, _: UnixTime) -> Option<Self> {
        self.view.state.is_under_way().then(|| {
            self.end(State::Expired, "the deadline passed".to_owned());
            self.refresh();
            self
        })
    }
}
