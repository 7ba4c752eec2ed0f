//! One negotiation, with no disk, network or clock.
//!
//! Everything passes through the initiator, so the others need not know each other. They need not
//! trust it either: each signs only terms that it has itself accepted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kith_node::{AgentId, CorrelationId, ErrorCode, Outgoing, Signed, Statement, UnixTime};
use serde::{Deserialize, Serialize};

use super::notices::{Cancel, Concluded, Consensus, Modify, Response, Round, Signature};
use super::{
    Agreement, Cancellation, Commitment, MAX_PARTIES, Negotiation, Options, Proposal, ProposalId,
    Reply, State, Terms,
};
use crate::Error;
use crate::ledger::{Entry, RETENTION, out_of_turn, whole_second};
use crate::notice::watched;
use crate::notice::{Notice, check_size, derive_id};

/// What a step needs from outside, and where it puts what is to be sent.
pub(super) struct Desk<'a> {
    pub(super) now: UnixTime,
    pub(super) sign: &'a dyn Fn(&Agreement) -> Result<Statement, Error>,
    pub(super) letters: &'a mut Vec<Outgoing>,
}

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
    ) -> Result<Self, Error> {
        let is_distinct = BTreeSet::from_iter(&parties).len() == parties.len();
        if !(2..=MAX_PARTIES).contains(&parties.len()) || !is_distinct || !parties.contains(&me) {
            let words = format!(
                "a proposal is between 2 to {MAX_PARTIES} different agents, this one among them"
            );
            return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("participants"));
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
        let (commitment, round_secs, max_rounds, resolution, signatures) = Default::default();
        Ok(Self { view, commitment, me, nonce, round_secs, max_rounds, resolution, signatures })
    }

    pub(super) fn propose(
        &mut self,
        proposal: Proposal,
        (max_rounds, each): (u32, Duration),
        desk: &mut Desk<'_>,
    ) -> Result<(), Error> {
        self.max_rounds = max_rounds;
        self.view.last_round = max_rounds;
        self.round_secs = each.as_secs();
        self.open_round(proposal.checked()?, desk)
    }

    /// This agent's own word. The initiator's yes adopts the counters, and its counter revises.
    pub(super) fn respond(&mut self, reply: &Reply, desk: &mut Desk<'_>) -> Result<(), Error> {
        let may_revise =
            self.leads() && self.view.state == State::Open && reply.modifications().is_some();
        if !self.view.awaiting.contains(&self.me) && !may_revise {
            return Err(out_of_turn(format!(
                "it is not this agent's turn: the proposal is {}",
                self.view.state
            )));
        }
        let reply = reply.checked(&self.view.proposal)?;
        let proposal = self.view.proposal.clone();
        if reply.modifications().is_some() && self.view.round >= self.view.last_round {
            return Err(Error::new(
                ErrorCode::QuotaExceeded,
                "this is the last round, so there can be no counter",
            ));
        }
        if !self.leads() {
            let response = Response {
                original_proposal_id: self.id(),
                round: self.view.round,
                reply: reply.clone(),
            };
            self.tell(&response, None, desk)?;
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
                    return Err(out_of_turn(
                        "there is no counter to adopt; counter with other options, or reject",
                    ));
                }
                self.open_round(proposal.changed(&Proposal::merge(counters)?)?, desk)
            }
            Reply::Counter { modifications, .. } => {
                self.open_round(proposal.changed(&modifications)?, desk)
            }
            Reply::Rejected { reason } => self.close(State::Rejected, reason, desk),
        }
    }

    /// Asks for a commitment to be changed. It stands until all have signed another.
    pub(super) fn modify(
        &mut self,
        from: AgentId,
        request: Modify,
        desk: &mut Desk<'_>,
    ) -> Result<(), Error> {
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
            let words = format!(
                "only a commitment at rest can be modified, and this is {}",
                self.view.state
            );
            return if is_repeat { Ok(()) } else { Err(out_of_turn(words)) };
        };
        let counter = counter.checked(&current)?;
        if !self.leads() {
            return self.tell(&request, None, desk);
        }
        self.view.last_round = self.view.round.saturating_add(self.max_rounds);
        self.view.proposal = current;
        self.view.responses = BTreeMap::from([(from, counter)]);
        self.pause(String::new(), desk);
        if from == self.me {
            self.refresh();
            self.respond(&Reply::Accepted { choices: Options::new() }, desk)?;
        }
        Ok(())
    }

    /// Takes a signed cancellation from its author or from the initiator, and passes it on.
    pub(super) fn cancel(
        &mut self,
        from: AgentId,
        cancel: &Cancel,
        desk: &mut Desk<'_>,
    ) -> Result<(), Error> {
        let signed: Signed<Cancellation> = cancel.cancellation.verify()?;
        check_size(&signed)?;
        let is_relayed = from == self.view.initiator && self.view.parties.contains(&signed.author);
        self.check_sender(
            from,
            signed.claim.proposal_id == self.id() && (from == signed.author || is_relayed),
        )?;
        if self.view.state == State::Cancelled {
            return Ok(());
        }
        if self.leads() || from == self.me {
            self.tell(cancel, Some(from), desk)?;
        }
        self.view.state = State::Cancelled;
        self.view.reason = signed.claim.reason.clone();
        self.view.deadline = whole_second(desk.now);
        self.view.cancellation = Some(signed);
        Ok(())
    }

    pub(super) fn on_round(&mut self, from: AgentId, round: Round) -> Result<(), Error> {
        self.check_sender(
            from,
            from == self.view.initiator && !self.leads() && round.participants == self.view.parties,
        )?;
        if round.round > self.view.round && self.view.state != State::Cancelled {
            self.begin_round(
                round.round,
                round.proposal.checked()?,
                whole_second(round.deadline.time()),
            );
            self.view.last_round = round.last_round;
        }
        Ok(())
    }

    pub(super) fn on_response(
        &mut self,
        from: AgentId,
        response: Response,
        desk: &mut Desk<'_>,
    ) -> Result<(), Error> {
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
            return self.close(State::Rejected, reason, desk);
        }
        if self.view.responses.len() < self.view.parties.len() - 1 {
            return Ok(());
        }
        let all: Option<Vec<_>> = self.view.responses.values().map(Reply::choices).collect();
        let obstacle = match all.map(|all| self.view.proposal.resolve(&all)) {
            Some(Ok(terms)) => return self.call_for_signatures(terms, desk),
            Some(Err(option)) => format!("no choice of {option} suits everyone"),
            None => "there is a counter".to_owned(),
        };
        if self.view.round >= self.view.last_round {
            return self.close(
                State::Failed,
                format!("{obstacle}, and that was the last round"),
                desk,
            );
        }
        self.pause(obstacle, desk);
        Ok(())
    }

    pub(super) fn on_consensus(
        &mut self,
        from: AgentId,
        mut consensus: Consensus,
        desk: &mut Desk<'_>,
    ) -> Result<(), Error> {
        self.check_sender(from, from == self.view.initiator && !self.leads())?;
        check_size(&consensus.resolution_rationale)?;
        if consensus.round != self.view.round
            || !matches!(self.view.state, State::Open | State::Committed)
        {
            return Ok(());
        }
        // What the initiator says that this agent said counts for nothing.
        consensus.responses.retain(|party, reply| {
            *party != self.me && self.view.parties.contains(party) && check_size(reply).is_ok()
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
            return Err(out_of_turn(
                "this agent did not accept those terms, and will not sign them",
            ));
        }
        self.view.state = State::Signing;
        let signature = (desk.sign)(&self.agreement(terms))?;
        self.tell(&Signature { proposal_id: self.id(), signature }, None, desk)
    }

    pub(super) fn on_signature(
        &mut self,
        from: AgentId,
        signature: Statement,
        desk: &mut Desk<'_>,
    ) -> Result<(), Error> {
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
            return Err(Error::new(
                ErrorCode::SignatureInvalid,
                "it is not this party's signature on this round's terms",
            ));
        }
        self.signatures.insert(from, signature);
        if self.signatures.len() == self.view.parties.len() {
            let signatures: Vec<_> = std::mem::take(&mut self.signatures).into_values().collect();
            self.tell(
                &Concluded { proposal_id: self.id(), signatures: signatures.clone() },
                None,
                desk,
            )?;
            self.commit(Commitment { signatures }, agreement);
        }
        Ok(())
    }

    /// It holds this agent's own signature, so it counts even after the deadline.
    pub(super) fn on_concluded(
        &mut self,
        from: AgentId,
        commitment: Commitment,
    ) -> Result<(), Error> {
        self.check_sender(from, from == self.view.initiator)?;
        let agreement = commitment.verify()?;
        if (agreement.proposal_id, &agreement.parties) != (self.id(), &self.view.parties) {
            return Err(Error::new(
                ErrorCode::SignatureInvalid,
                "it is another negotiation's commitment",
            ));
        }
        if self.view.agreed.as_ref().is_none_or(|old| old.round < agreement.round) {
            self.commit(commitment, agreement);
        }
        Ok(())
    }

    /// Ends a round that cannot go on, because a party whose word is awaited has not taken a notice.
    pub(super) fn on_refusal(
        &mut self,
        by: AgentId,
        error: &Error,
        desk: &mut Desk<'_>,
    ) -> Result<(), Error> {
        let reason = format!("{} did not take it: {}", by.short(), error.message());
        if self.leads() && self.view.awaiting.contains(&by) {
            return self.close(State::Failed, reason, desk);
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

    fn open_round(&mut self, proposal: Proposal, desk: &mut Desk<'_>) -> Result<(), Error> {
        self.begin_round(self.view.round + 1, proposal.clone(), self.next_deadline(desk));
        let Negotiation { round, last_round, deadline, .. } = self.view;
        let nonce = self.nonce.clone();
        let participants = self.view.parties.clone();
        self.tell(
            &Round { nonce, participants, round, last_round, deadline: deadline.into(), proposal },
            None,
            desk,
        )
    }

    fn begin_round(&mut self, round: u32, proposal: Proposal, deadline: UnixTime) {
        let view = &mut self.view;
        view.state = State::Open;
        view.round = round;
        view.proposal = proposal;
        view.deadline = deadline;
        (view.responses, view.reason, self.resolution, self.signatures) = Default::default();
    }

    /// Leaves it to the initiator to decide what next.
    fn pause(&mut self, reason: String, desk: &Desk<'_>) {
        self.view.state = State::Countered;
        self.view.reason = reason;
        self.view.deadline = self.next_deadline(desk);
    }

    fn call_for_signatures(&mut self, terms: Terms, desk: &mut Desk<'_>) -> Result<(), Error> {
        self.signatures.insert(self.me, (desk.sign)(&self.agreement(terms.clone()))?);
        self.view.state = State::Signing;
        self.resolution = Some(terms);
        let rationale =
            "everyone accepts it, and it is the most wanted of those that everyone accepts";
        self.announce(State::Signing, rationale.to_owned(), desk)
    }

    fn close(&mut self, outcome: State, reason: String, desk: &mut Desk<'_>) -> Result<(), Error> {
        self.end(outcome, reason.clone());
        self.announce(outcome, reason, desk)
    }

    fn announce(
        &self,
        outcome: State,
        resolution_rationale: String,
        desk: &mut Desk<'_>,
    ) -> Result<(), Error> {
        let consensus = Consensus {
            proposal_id: self.id(),
            round: self.view.round,
            participants: self.view.parties.clone(),
            responses: self.view.responses.clone(),
            outcome,
            resolution: self.resolution.clone(),
            resolution_rationale,
        };
        self.tell(&consensus, None, desk)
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
        notice: &impl Notice,
        except: Option<AgentId>,
        desk: &mut Desk<'_>,
    ) -> Result<(), Error> {
        let (initiator, others) = self.view.parties.split_at(1);
        for party in
            if self.leads() { others } else { initiator }.iter().filter(|p| Some(**p) != except)
        {
            desk.letters.push(notice.letter(*party, self.id()).map(watched)?);
        }
        Ok(())
    }

    fn check_sender(&self, from: AgentId, has_the_part: bool) -> Result<(), Error> {
        let refusal = || {
            Error::new(
                ErrorCode::AuthorizationInsufficient,
                "that is not this agent's part in the proposal",
            )
        };
        (has_the_part && self.view.parties.contains(&from)).then_some(()).ok_or_else(refusal)
    }

    fn agreement(&self, terms: Terms) -> Agreement {
        Agreement {
            proposal_id: self.id(),
            round: self.view.round,
            parties: self.view.parties.clone(),
            terms,
        }
    }

    fn next_deadline(&self, desk: &Desk<'_>) -> UnixTime {
        whole_second(desk.now + Duration::from_secs(self.round_secs))
    }

    fn id(&self) -> ProposalId {
        self.view.proposal_id
    }

    fn leads(&self) -> bool {
        self.me == self.view.initiator
    }
}

impl Entry for Machine {
    type Id = ProposalId;
    const SPACE: &str = "xp.proposals";
    const NOUN: &str = "proposal";

    fn authors(&self) -> Vec<AgentId> {
        self.view.parties.clone()
    }

    fn payer(&self) -> Option<AgentId> {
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
