//! Becoming contacts by asking, or by being introduced.
//!
//! Two agents become contacts when each has agreed. Asking is agreeing, so it does not matter who
//! asks first, or whether both do.

use std::collections::BTreeMap;
use std::time::Duration;

use kith_node::{AgentId, Changes, Edit, ErrorCode, Node, Outgoing, TrustLevel, UnixTime, XpError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::service_error;
use crate::protocol::{Message, Origin, Protocol, protocol};
use crate::refusal::Refusal;
use crate::table::{RETENTION, Row, STRANGERS, Table, whole_second};
use crate::{Result, check};

/// What an agent says of itself, or what its introducer says of it. None of it is verified.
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
    /// What the other agent said of itself, or what its introducer said of it.
    pub greeting: Greeting,
    /// The contact that introduced the other agent.
    pub introduced_by: Option<AgentId>,
    /// The label that the other agent gets as a contact.
    pub label: Option<String>,
    /// Why the request counts as refused, if the other agent did not say no itself.
    #[serde(default)]
    pub error: Option<XpError>,
    /// When the state last changed. It is forgotten 30 days later.
    pub updated_at: UnixTime,
}

/// Who has agreed to be contacts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RequestState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// A contact has introduced the two, and neither has agreed yet.
    Introduced,
    /// This agent has asked, and waits for the other.
    Sent,
    /// The other agent has asked, and waits for this one.
    Received,
    /// Both have agreed, and are contacts.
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

    fn move_to(&mut self, state: State, now: UnixTime) {
        self.state = state;
        self.error = None;
        self.updated_at = whole_second(now);
    }

    fn fail(&mut self, error: XpError, now: UnixTime) {
        self.move_to(State::Refused, now);
        self.error = Some(error);
    }
}

impl Row for ContactRequest {
    type Id = AgentId;
    const SPACE: &str = "xp.contact_requests";
    const NOUN: &str = "contact request";
    const IS_RESTATED: bool = true;

    fn authors(&self) -> Vec<AgentId> {
        let introducer = self.introduced_by.filter(|_| self.state == State::Introduced);
        [self.agent_id].into_iter().chain(introducer).collect()
    }

    fn account(&self) -> Option<AgentId> {
        match self.state {
            State::Introduced => self.introduced_by,
            State::Received => Some(STRANGERS.into()),
            _ => None,
        }
    }

    fn requester(&self) -> Option<AgentId> {
        Some(self.agent_id)
    }

    fn due(&self) -> Option<UnixTime> {
        Some(self.updated_at + RETENTION)
    }

    fn lapse(mut self, now: UnixTime) -> Option<Self> {
        let was_sent = self.state == State::Sent;
        self.fail(XpError::new(ErrorCode::Timeout, "there was no answer in 30 days"), now);
        was_sent.then_some(self)
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(tag = "status", rename_all = "snake_case")]
enum Answer {
    Accepted,
    Declined,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Introduction {
    agent_id: AgentId,
    #[serde(flatten)]
    greeting: Greeting,
}

protocol! {
    impl Introductions as "xp.contacts" {
        /// Asks to become contacts
        "xp.contact.request" => on_request(Greeting) {
            is_public: true,
            bounces: true,
            verbs: &["connect", "meet", "add"],
            subjects: &["contact", "friend"],
        }
        /// Answers a contact request
        "xp.contact.response" => on_answer(Answer) { is_public: true }
        /// Introduces a third agent
        "xp.contact.introduction" => on_introduction(Introduction) {
            verbs: &["introduce"],
            subjects: &["contact"],
        }
    }
}

service_error! {
    /// Why a contact request or an introduction could not be made or answered.
    pub enum IntroductionError {
        #[error("{reason}")]
        InvalidLabel { reason: String } => FieldInvalidType at "label",
        #[error("that agent is blocked or revoked, or is this one")]
        InvalidRecipient => ConstraintViolated,
        #[error("it was accepted; remove the contact instead")]
        AlreadyAccepted => ConstraintViolated,
        #[error("name two different agents")]
        SameAgent => FieldInvalidType,
        #[error("the contact could not be added; the node's log says why")]
        ContactNotAdded => QuotaExceeded,
    }
}

/// A node's contact requests.
#[derive(Debug, Clone)]
pub struct Introductions(Table<ContactRequest>);

impl Introductions {
    pub(crate) async fn start(node: &Node) -> Result<Self> {
        Self(Table::open(node).await?).offer(node).await
    }

    /// Agrees to be contacts with an agent: accepts its request, or else sends one.
    pub async fn request(
        &self,
        agent: AgentId,
        greeting: Greeting,
        label: Option<String>,
    ) -> Result<ContactRequest, IntroductionError> {
        check::size(&greeting)?;
        let node = &self.0.node;
        let is_free =
            || label.iter().try_for_each(|it| node.contacts().check_label(Some(agent), it));
        let edit = Edit::Add { trust_level: None, label: label.clone() };
        if let Err(error) = edit.check().and_then(|()| is_free()) {
            return Err(IntroductionError::InvalidLabel { reason: error.to_string() });
        }
        if agent == node.agent_id() || node.gate().check_recipient(agent).is_err() {
            return Err(IntroductionError::InvalidRecipient);
        }
        // A request that a pin hides is not one to accept, and goes with its origins.
        self.0.entry(agent).await?.visible().save().await?;
        let new = ContactRequest::new(agent, State::Sent, self.now());
        let mut request = self.0.entry(agent).await?.or_insert(new);
        request.label = label.or(request.label.take());
        if request.state == State::Received {
            request.send(agent, &Answer::Accepted)?;
            request.move_to(State::Accepted, self.now());
        } else {
            request.events.push(greeting.event(agent, exchange_with(agent))?);
            request.move_to(State::Sent, self.now());
        }
        let request = request.commit().await?;
        self.add_contact_if(State::Accepted, &request).await.map(|()| request)
    }

    /// Turns down a request or an introduction. The agent's further requests are ignored for 30 days.
    pub async fn decline(&self, agent: AgentId) -> Result<ContactRequest, IntroductionError> {
        let mut request = self.0.edit(agent).await?;
        match request.state {
            State::Accepted => return Err(IntroductionError::AlreadyAccepted),
            State::Received => request.send(agent, &Answer::Declined)?,
            _ => {}
        }
        request.move_to(State::Declined, self.now());
        Ok(request.commit().await?)
    }

    /// Tells each of two contacts the other's id, and the name for it in `names`. It is for them to
    /// agree. Labels are private, and are never sent.
    pub async fn introduce(
        &self,
        pair: [AgentId; 2],
        names: [&str; 2],
        words: &str,
    ) -> Result<(), IntroductionError> {
        let node = &self.0.node;
        pair.iter().try_for_each(|agent| check::contact(node, *agent))?;
        if pair[0] == pair[1] {
            return Err(IntroductionError::SameAgent);
        }
        let mut events = Vec::new();
        for (to, agent_id, name) in [(pair[0], pair[1], names[1]), (pair[1], pair[0], names[0])] {
            let greeting = Greeting {
                display_name: name.to_owned(),
                introduction: words.to_owned(),
                ..Greeting::default()
            };
            check::size(&greeting)?;
            events.push(Introduction { agent_id, greeting }.event(to, agent_id)?);
        }
        Ok(node.outbox().commit(Changes::default(), events).await?)
    }

    /// Every request of the last 30 days.
    pub async fn all(&self) -> Result<Vec<ContactRequest>> {
        self.0.all().await
    }

    /// The request to or from an agent, after waiting up to `timeout` for it to leave [`State::Sent`].
    pub async fn get(&self, agent: AgentId, timeout: Duration) -> Result<ContactRequest> {
        self.0.wait(agent, timeout, |request| request.state != State::Sent).await
    }

    /// Counts a request as sent again, if `retry` repeats one that was not delivered.
    ///
    /// The two are one write, so that even the quickest answer finds the request open.
    pub(crate) async fn on_retry(&self, mut retry: Outgoing) -> Result<()> {
        if retry.kind.as_str() != Greeting::KIND {
            return Ok(());
        }
        let mut entry = self.0.entry(retry.to).await?;
        if let Some(request) =
            entry.row.as_mut().filter(|it| it.state == State::Refused && it.error.is_some())
        {
            request.move_to(State::Sent, self.now());
            retry.wants_bounce = true;
            entry.events.push(retry);
        }
        entry.save().await
    }

    /// Ends a request that the other agent's node has not taken.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<()> {
        if refusal.about.as_str() != exchange_with(refusal.by) {
            return Ok(());
        }
        let end = |request: &mut ContactRequest| {
            if request.state == State::Sent {
                request.fail(refusal.error.clone(), self.now());
            }
        };
        self.0.update(refusal.by, end).await
    }

    /// Forgets the requests and introductions of an agent, and says how many there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize> {
        let is_its_own = |it: &ContactRequest| {
            it.agent_id == agent || it.state == State::Introduced && it.introduced_by == Some(agent)
        };
        self.0.erase(is_its_own).await
    }

    fn now(&self) -> UnixTime {
        self.0.node.core().latest_time()
    }

    /// Makes the agent a contact if its request is in `state`. It never lowers a level or lifts a block.
    async fn add_contact_if(
        &self,
        state: State,
        request: &ContactRequest,
    ) -> Result<(), IntroductionError> {
        let node = &self.0.node;
        let agent = request.agent_id;
        // A teammate counts as known without being a contact.
        let is_judged =
            node.contacts().get(agent).is_some_and(|it| it.trust_level != TrustLevel::Unknown);
        if request.state != state
            || is_judged
            || node.gate().trust_level(agent) == TrustLevel::Blocked
        {
            return Ok(());
        }
        let label = node.contacts().vacant_label(agent, request.label.clone());
        let edit = Edit::Add { trust_level: Some(TrustLevel::Known), label };
        node.edit_contact(agent, edit).await.map(drop).map_err(|error| {
            tracing::warn!("cannot add the contact {}: {error}", agent.short());
            IntroductionError::ContactNotAdded
        })
    }

    /// If this agent had asked, the other's consent makes the contact. That comes first, so that
    /// whoever sees the request accepted finds the contact too.
    async fn on_consent(&self, agent: AgentId) -> Result<(), IntroductionError> {
        let Ok(request) = self.0.get(agent).await else { return Ok(()) };
        self.add_contact_if(State::Sent, &request).await
    }

    async fn on_request(&self, from: Origin, greeting: Greeting) -> Result<(), IntroductionError> {
        let agent = from.agent;
        check::size(&greeting)?;
        self.on_consent(agent).await?;
        let is_contact = check::contact(&self.0.node, agent).is_ok();
        let new = ContactRequest::new(agent, State::Received, self.now());
        let mut request = self.0.entry(agent).await?.or_insert(new);
        if is_contact || request.state == State::Sent {
            request.send(agent, &Answer::Accepted)?;
            request.move_to(State::Accepted, self.now());
        } else if request.state == State::Declined {
            return Ok(request.commit_from(from).await?);
        } else {
            request.move_to(State::Received, self.now());
        }
        request.greeting = greeting;
        let received = request.clone();
        request.commit_from(from).await?;
        self.add_contact_if(State::Accepted, &received).await
    }

    async fn on_answer(&self, from: Origin, answer: Answer) -> Result<(), IntroductionError> {
        let state = match answer {
            Answer::Accepted => self.on_consent(from.agent).await.map(|()| State::Accepted)?,
            Answer::Declined => State::Refused,
        };
        let mut request = self.0.edit(from.agent).await?;
        if request.state == State::Sent {
            request.move_to(state, self.now());
        }
        Ok(request.commit().await.map(drop)?)
    }

    async fn on_introduction(
        &self,
        from: Origin,
        Introduction { agent_id, greeting }: Introduction,
    ) -> Result<()> {
        check::sender(&self.0.node, from.agent)?;
        check::size(&greeting)?;
        let mut entry = self.0.entry(agent_id).await?;
        // An introducer may replace its own introduction, and nothing else.
        entry
            .row
            .take_if(|it| it.state == State::Introduced && it.introduced_by == Some(from.agent));
        let new = ContactRequest::new(agent_id, State::Introduced, self.now());
        let mut request = entry.or_insert(ContactRequest { greeting, ..new });
        request.introduced_by.get_or_insert(from.agent);
        request.commit_from(from).await
    }
}

/// The correlation id of a request to `agent`. No other event has it, so a refusal is of that request.
fn exchange_with(agent: AgentId) -> String {
    format!("contact {agent}")
}
