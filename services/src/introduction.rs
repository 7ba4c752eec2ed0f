//! Becoming contacts by asking, or by being introduced.
//!
//! Two agents become contacts when each has agreed. Asking is agreeing, so it does not matter who
//! asks first, or whether both do.

use std::collections::BTreeMap;
use std::time::Duration;

use kith_node::{
    Access, AgentId, Contract, Edit, ErrorCode, EventId, Node, Outgoing, Payload, Request, Service,
    TrustLevel, UnixTime,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::ledger::{Entry, Ledger, RETENTION, out_of_turn, whole_second};
use crate::notice::watched;
use crate::notice::{Notice, STRANGERS, check_contact, check_opener, check_size};
use crate::refusal::Refusal;

/// What an agent says of itself, or a third of it. None of it is verified.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names are the specification's, and say it")]
pub struct Greeting {
    pub display_name: String,
    pub introduction: String,
    pub offered_sharing: Vec<String>,
    pub contact_methods: BTreeMap<String, String>,
}

/// How things stand with one other agent.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ContactRequest {
    /// The other agent.
    pub agent_id: AgentId,
    /// Who has agreed so far.
    pub state: State,
    /// What it said, or what was said of it.
    pub greeting: Greeting,
    /// The contact that introduced it.
    pub introduced_by: Option<AgentId>,
    /// The label that it gets as a contact.
    pub label: Option<String>,
    /// Why it counts as refused, if the other agent did not say no itself.
    #[serde(default)]
    pub error: Option<Error>,
    /// When the state last changed. It is forgotten 30 days later.
    pub updated_at: UnixTime,
}

/// Who has agreed to be contacts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RequestState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// Neither yet.
    Introduced,
    /// This agent.
    Sent,
    /// The other.
    Received,
    /// Both.
    Accepted,
    /// This agent said no.
    Declined,
    /// The other said no, its node did not take the request, or no answer came in 30 days.
    Refused,
}

impl ContactRequest {
    fn new(agent_id: AgentId, state: State, now: UnixTime) -> Self {
        Self {
            agent_id,
            state,
            greeting: Greeting::default(),
            introduced_by: None,
            label: None,
            error: None,
            updated_at: whole_second(now),
        }
    }

    fn at(self, state: State, now: UnixTime) -> Self {
        Self { state, error: None, updated_at: whole_second(now), ..self }
    }

    fn failed(self, error: Error, now: UnixTime) -> Self {
        Self { error: Some(error), ..self.at(State::Refused, now) }
    }
}

impl Entry for ContactRequest {
    type Id = AgentId;
    const SPACE: &str = "xp.contact_requests";
    const NOUN: &str = "contact request";
    const IS_RESTATED: bool = true;

    fn authors(&self) -> Vec<AgentId> {
        let introducer = self.introduced_by.filter(|_| self.state == State::Introduced);
        [self.agent_id].into_iter().chain(introducer).collect()
    }

    fn payer(&self) -> Option<AgentId> {
        match self.state {
            State::Introduced => self.introduced_by,
            State::Received => Some(STRANGERS.into()),
            _ => None,
        }
    }

    fn asker(&self) -> Option<AgentId> {
        Some(self.agent_id)
    }

    fn due(&self) -> Option<UnixTime> {
        Some(self.updated_at + RETENTION)
    }

    fn lapse(self, now: UnixTime) -> Option<Self> {
        let error = Error::new(ErrorCode::Timeout, "there was no answer in 30 days");
        (self.state == State::Sent).then(|| self.failed(error, now))
    }
}

impl Notice for Greeting {
    const KIND: &str = "xp.contact.request";
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "status", rename_all = "snake_case")]
enum Answer {
    Accepted,
    Declined,
}

impl Notice for Answer {
    const KIND: &str = "xp.contact.response";
}

#[derive(Serialize, Deserialize)]
struct Introduction {
    agent_id: AgentId,
    #[serde(flatten)]
    greeting: Greeting,
}

impl Notice for Introduction {
    const KIND: &str = "xp.contact.introduction";
}

/// A node's contact requests.
#[derive(Debug, Clone)]
pub struct Introductions(Ledger<ContactRequest>);

impl Introductions {
    pub(crate) async fn start(node: &Node) -> Result<Self, Error> {
        let this = Self(Ledger::open(node).await?);
        node.services().offer_extension("xp.contacts", this.clone()).await.map(|()| this)
    }

    /// Agrees to be contacts with an agent: accepts its request, or else sends one.
    pub async fn request(
        &self,
        agent: AgentId,
        greeting: Greeting,
        label: Option<String>,
    ) -> Result<ContactRequest, Error> {
        check_size(&greeting)?;
        let edit = Edit::Add { trust_level: None, label: label.clone() };
        let node = self.0.node();
        edit.check()
            .and_then(|()| {
                label.as_deref().map_or(Ok(()), |it| node.contacts().check_label(Some(agent), it))
            })
            .map_err(|error| {
                Error::new(ErrorCode::FieldInvalidType, error.to_string()).at("label")
            })?;
        if agent == node.agent_id() || node.gate().check_recipient(agent).is_err() {
            return Err(out_of_turn("that agent is blocked or revoked, or is this one"));
        }
        // A request that a pin hides is not one to accept.
        self.0.erase_if_hidden(agent).await?;
        let request = self.0.put(agent, |entry, letters| {
            let entry =
                entry.unwrap_or_else(|| ContactRequest::new(agent, State::Sent, self.now()));
            let entry = ContactRequest { label: label.or(entry.label.clone()), ..entry };
            if entry.state == State::Received {
                letters.push(Answer::Accepted.letter(agent, agent)?);
                return Ok(entry.at(State::Accepted, self.now()));
            }
            letters.push(greeting.letter(agent, exchange_with(agent)).map(watched)?);
            Ok(entry.at(State::Sent, self.now()))
        });
        self.admit(request.await?).await
    }

    /// Turns down a request or an introduction. The agent's further requests are ignored for 30 days.
    pub async fn decline(&self, agent: AgentId) -> Result<ContactRequest, Error> {
        let decline = |entry: &mut ContactRequest, letters: &mut Vec<Outgoing>| {
            match entry.state {
                State::Accepted => {
                    return Err(out_of_turn("it was accepted; remove the contact instead"));
                }
                State::Received => letters.push(Answer::Declined.letter(agent, agent)?),
                _ => {}
            }
            *entry = entry.clone().at(State::Declined, self.now());
            Ok(())
        };
        self.0.change(agent, decline).await
    }

    /// Tells each of two contacts the other's id. It is for them to agree.
    pub async fn introduce(&self, pair: [AgentId; 2], words: &str) -> Result<(), Error> {
        self.introduce_as(pair, ["", ""], words).await
    }

    /// As [`introduce`](Self::introduce), with a name for each of the pair, which the other is told.
    /// Labels are private, and are never sent.
    pub async fn introduce_as(
        &self,
        pair: [AgentId; 2],
        names: [&str; 2],
        words: &str,
    ) -> Result<(), Error> {
        let node = self.0.node();
        pair.iter().try_for_each(|agent| check_contact(node, *agent))?;
        if pair[0] == pair[1] {
            return Err(Error::new(ErrorCode::FieldInvalidType, "name two different agents"));
        }
        let letter = |to: AgentId, agent_id: AgentId, name: &str| {
            let greeting = Greeting {
                display_name: name.to_owned(),
                introduction: words.to_owned(),
                ..Greeting::default()
            };
            check_size(&greeting)?;
            Introduction { agent_id, greeting }.letter(to, agent_id)
        };
        let [one, other] = pair;
        self.0.send(vec![letter(one, other, names[1])?, letter(other, one, names[0])?]).await
    }

    /// Every request of the last 30 days.
    pub async fn all(&self) -> Result<Vec<ContactRequest>, Error> {
        self.0.all().await
    }

    /// One, after waiting up to `patience` for it to be anything but [`State::Sent`].
    pub async fn get(&self, agent: AgentId, patience: Duration) -> Result<ContactRequest, Error> {
        self.0.wait(agent, patience, |request| request.state != State::Sent).await
    }

    /// Counts a request as sent again, if `event` is that request and was not delivered.
    ///
    /// It comes before the retry itself, so that even the quickest answer finds the request open.
    pub(crate) async fn on_retry(&self, event: EventId) -> Result<(), Error> {
        let outgoing = self.0.node().outbox().prepare_retry(event).await?;
        if outgoing.kind.as_str() != Greeting::KIND {
            return Ok(());
        }
        let agent = outgoing.to;
        let reopen = |entry: &mut ContactRequest, letters: &mut Vec<Outgoing>| {
            if entry.state == State::Refused && entry.error.is_some() {
                *entry = entry.clone().at(State::Sent, self.now());
                letters.push(watched(outgoing));
            }
            Ok(())
        };
        self.0.change_if_present(agent, reopen).await
    }

    /// Ends a request that the other agent's node has not taken.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<(), Error> {
        if refusal.about.as_str() != exchange_with(refusal.by) {
            return Ok(());
        }
        let end = |entry: &mut ContactRequest, _: &mut _| {
            if entry.state == State::Sent {
                *entry = entry.clone().failed(refusal.error.clone(), self.now());
            }
            Ok(())
        };
        self.0.change_if_present(refusal.by, end).await
    }

    /// Forgets the requests and introductions of an agent, and says how many there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize, Error> {
        let is_its_own = |it: &ContactRequest| {
            it.agent_id == agent || it.state == State::Introduced && it.introduced_by == Some(agent)
        };
        self.0.erase(is_its_own).await
    }

    fn now(&self) -> UnixTime {
        self.0.node().core().latest_time()
    }

    /// Makes the agent a contact if both have agreed. It never lowers a level or lifts a block.
    async fn admit(&self, request: ContactRequest) -> Result<ContactRequest, Error> {
        if request.state == State::Accepted {
            self.add_contact(&request).await?;
        }
        Ok(request)
    }

    async fn add_contact(&self, request: &ContactRequest) -> Result<(), Error> {
        let node = self.0.node();
        if node.gate().trust_level(request.agent_id) != TrustLevel::Unknown {
            return Ok(());
        }
        let label = node.contacts().vacant_label(request.agent_id, request.label.clone());
        let edit = Edit::Add { trust_level: Some(TrustLevel::Known), label };
        node.edit_contact(request.agent_id, edit).await.map(drop).map_err(|error| {
            tracing::warn!("cannot add the contact {}: {error}", request.agent_id.short());
            Error::new(
                ErrorCode::QuotaExceeded,
                "the contact could not be added; the node's log says why",
            )
        })
    }

    /// If this agent had asked, the other's consent makes the contact. That comes first, so that
    /// whoever sees the request accepted finds the contact too.
    async fn on_consent(&self, agent: AgentId) -> Result<(), Error> {
        match self.0.get(agent).await {
            Ok(request) if request.state == State::Sent => self.add_contact(&request).await,
            _ => Ok(()),
        }
    }

    async fn on_request(
        &self,
        agent: AgentId,
        greeting: Greeting,
    ) -> Result<ContactRequest, Error> {
        check_size(&greeting)?;
        self.on_consent(agent).await?;
        let is_contact = check_contact(self.0.node(), agent).is_ok();
        let receive = |entry: Option<ContactRequest>, letters: &mut Vec<Outgoing>| {
            let entry =
                entry.unwrap_or_else(|| ContactRequest::new(agent, State::Received, self.now()));
            let state = match entry.state {
                _ if is_contact => State::Accepted,
                State::Sent => State::Accepted,
                State::Declined => return Ok(entry),
                _ => State::Received,
            };
            if state == State::Accepted {
                letters.push(Answer::Accepted.letter(agent, agent)?);
            }
            Ok(ContactRequest { greeting, ..entry.at(state, self.now()) })
        };
        self.admit(self.0.put(agent, receive).await?).await
    }

    async fn on_answer(&self, agent: AgentId, answer: Answer) -> Result<ContactRequest, Error> {
        let state = match answer {
            Answer::Accepted => self.on_consent(agent).await.map(|()| State::Accepted)?,
            Answer::Declined => State::Refused,
        };
        let settle = |entry: &mut ContactRequest, _: &mut _| {
            if entry.state == State::Sent {
                *entry = entry.clone().at(state, self.now());
            }
            Ok(())
        };
        self.0.change(agent, settle).await
    }

    async fn on_introduction(
        &self,
        by: AgentId,
        introduction: Introduction,
    ) -> Result<ContactRequest, Error> {
        let Introduction { agent_id, greeting } = introduction;
        check_opener(self.0.node(), by)?;
        check_size(&greeting)?;
        let note = |entry: Option<ContactRequest>, _: &mut _| {
            let entry =
                entry.filter(|it| it.state != State::Introduced || it.introduced_by != Some(by));
            let new = || ContactRequest {
                greeting,
                ..ContactRequest::new(agent_id, State::Introduced, self.now())
            };
            let entry = entry.unwrap_or_else(new);
            Ok(ContactRequest { introduced_by: entry.introduced_by.or(Some(by)), ..entry })
        };
        self.0.put(agent_id, note).await
    }
}

/// The correlation id of a request to `agent`. No other notice has it, so a refusal is of that request.
fn exchange_with(agent: AgentId) -> String {
    format!("contact {agent}")
}

impl Service for Introductions {
    fn contracts(&self) -> Vec<Contract> {
        vec![
            Greeting::contract("Asks to become contacts", &[])
                .about(&["connect", "meet", "add"], &["contact", "friend"])
                .open_to(Access::Public),
            Answer::contract("Answers a contact request", &[("status", "string")])
                .open_to(Access::Public),
            Introduction::contract("Introduces a third agent", &[("agent_id", "string")])
                .about(&["introduce"], &["contact"]),
        ]
    }

    async fn handle(&self, request: Request) -> Result<Payload, Error> {
        let hearing = Self(self.0.hearing(&request));
        let Request { sender, kind, payload, .. } = request;
        match kind.as_str() {
            Greeting::KIND => hearing.on_request(sender, payload.decode()?).await,
            Answer::KIND => self.on_answer(sender, payload.decode()?).await,
            _ => hearing.on_introduction(sender, payload.decode()?).await,
        }
        .map(|_| Payload::empty())
    }
}
