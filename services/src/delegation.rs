//! Handing a task to another agent, which has until a deadline to give its result.

use std::time::Duration;

use kith_identity::hash_id;
use kith_node::{AgentId, CorrelationId, ErrorCode, Node, Payload, Timestamp, UnixTime, XpError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::service_error;
use crate::protocol::{Message, Origin, Protocol, derive_id, protocol};
use crate::refusal::Refusal;
use crate::table::{RETENTION, Row, Table, whole_second};
use crate::{Result, check};

hash_id!(
    /// Names a delegation, at both ends.
    DelegationId,
    "a delegation id"
);

/// A task, as either end sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Delegation {
    /// The task's id.
    pub delegation_id: DelegationId,
    /// The agent that wants the task done.
    pub from: AgentId,
    /// The agent that is to do the task.
    pub to: AgentId,
    /// Whether this agent is the one to do the task.
    pub incoming: bool,
    /// What is to be done.
    pub task: String,
    /// The task's input.
    pub parameters: Payload,
    /// When the task times out.
    pub deadline: UnixTime,
    /// How the task stands.
    pub state: State,
    /// The task's result, if it is completed or the result came too late.
    pub result: Option<Payload>,
    /// Why there is no result, if the task failed or timed out.
    pub error: Option<XpError>,
    /// Why the agent that wanted the task done has not been given its outcome. The task can then be
    /// finished again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub undelivered: Option<XpError>,
}

/// How a task stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "DelegationState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub enum State {
    Pending,
    Completed,
    Failed,
    TimedOut,
}

impl Delegation {
    fn new(from: AgentId, order: Order, incoming: bool) -> Self {
        let Order { nonce, task, parameters, delegate_to, deadline, .. } = order;
        Self {
            delegation_id: derive_id(from, &nonce),
            from,
            to: delegate_to,
            incoming,
            task,
            parameters,
            deadline: whole_second(deadline.time()),
            state: State::Pending,
            result: None,
            error: None,
            undelivered: None,
        }
    }

    fn end(&mut self, Outcome { result, error, .. }: Outcome) {
        self.state = if error.is_some() { State::Failed } else { State::Completed };
        self.result = result;
        self.error = error;
        self.undelivered = None;
    }
}

impl Row for Delegation {
    type Id = DelegationId;
    const SPACE: &str = "xp.delegations";
    const NOUN: &str = "delegation";

    fn authors(&self) -> Vec<AgentId> {
        vec![self.from, self.to]
    }

    fn account(&self) -> Option<AgentId> {
        self.incoming.then_some(self.from)
    }

    fn is_over(&self) -> bool {
        self.state != State::Pending
    }

    fn due(&self) -> Option<UnixTime> {
        Some(if self.state == State::Pending { self.deadline } else { self.deadline + RETENTION })
    }

    fn lapse(self, _: UnixTime) -> Option<Self> {
        let error = Some(XpError::new(ErrorCode::Timeout, "there was no result by the deadline"));
        (self.state == State::Pending).then_some(Self { state: State::TimedOut, error, ..self })
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Order {
    nonce: CorrelationId,
    task: String,
    parameters: Payload,
    delegate_to: AgentId,
    #[serde(skip_deserializing)]
    callback: &'static str,
    timeout: u64,
    deadline: Timestamp,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Outcome {
    delegation_id: DelegationId,
    result: Option<Payload>,
    error: Option<XpError>,
}

protocol! {
    impl Delegations as "xp.delegations" {
        /// Hands the agent a task, with a deadline
        "xp.agent.delegate" => on_order(Order) {
            bounces: true,
            verbs: &["delegate", "assign", "ask"],
            subjects: &["task", "job"],
        }
        /// Gives the result of a delegated task
        "xp.agent.delegate.result" => on_outcome(Outcome) { bounces: true }
    }
}

service_error! {
    /// Why a task could not be handed over or finished.
    pub enum DelegationError {
        #[error("it is for the other agent to finish")]
        NotIncoming => ConstraintViolated,
        #[error("its deadline has passed")]
        TimedOut => ConstraintViolated,
        #[error("it is finished already")]
        Finished => ConstraintViolated,
        #[error("it is not that agent's task")]
        WrongSender => ConstraintViolated,
        #[error("that is not this agent")]
        WrongRecipient => KeyUnknown at "delegate_to",
    }
}

/// A node's delegations, in both directions.
#[derive(Debug, Clone)]
pub struct Delegations(Table<Delegation>);

impl Delegations {
    pub(crate) async fn start(node: &Node) -> Result<Self> {
        Self(Table::open(node).await?).offer(node).await
    }

    /// Asks a contact to do something within `timeout`. It need not be online.
    pub async fn delegate(
        &self,
        to: AgentId,
        task: String,
        parameters: Payload,
        timeout: Duration,
    ) -> Result<Delegation> {
        let node = &self.0.node;
        check::contact(node, to)?;
        check::duration(timeout, "timeout")?;
        check::welcome(node, to, Order::KIND).await?;
        let order = Order {
            nonce: CorrelationId::random(),
            task,
            parameters,
            delegate_to: to,
            callback: Outcome::KIND,
            timeout: timeout.as_secs(),
            deadline: whole_second(node.core().latest_time() + timeout).into(),
        };
        check::size(&order)?;
        let from = node.agent_id();
        let mut entry = self.0.entry(derive_id(from, &order.nonce)).await?;
        entry.send(to, &order)?;
        entry.set(Delegation::new(from, order, false)).commit().await
    }

    /// Gives the result of a task that was handed to this agent, or says why there is none.
    pub async fn finish(
        &self,
        id: DelegationId,
        result: Result<Payload, XpError>,
    ) -> Result<Delegation, DelegationError> {
        let outcome =
            Outcome { delegation_id: id, error: result.clone().err(), result: result.ok() };
        check::size(&outcome)?;
        let mut task = self.0.edit(id).await?;
        match task.state {
            _ if !task.incoming => return Err(DelegationError::NotIncoming),
            State::TimedOut => return Err(DelegationError::TimedOut),
            State::Completed | State::Failed if task.undelivered.is_none() => {
                return Err(DelegationError::Finished);
            }
            _ => task.send(task.from, &outcome)?,
        }
        task.end(outcome);
        Ok(task.commit().await?)
    }

    /// Every delegation, until 30 days after its deadline. Of those from one agent, the ones that
    /// are over make way for new ones past 1,000.
    pub async fn all(&self) -> Result<Vec<Delegation>> {
        self.0.all().await
    }

    /// One delegation, after waiting up to `timeout` for it to be over or to need this agent.
    pub async fn get(&self, id: DelegationId, timeout: Duration) -> Result<Delegation> {
        self.0.wait(id, timeout, |task| task.incoming || task.state != State::Pending).await
    }

    /// Forgets a delegation that is over.
    pub async fn forget(&self, id: DelegationId) -> Result<()> {
        self.0.forget(id, Row::is_over).await
    }

    /// Fails a task that the other agent has not taken, or marks one whose outcome it has not.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<()> {
        let note = |task: &mut Delegation| {
            if !task.incoming && task.to == refusal.by && task.state == State::Pending {
                task.state = State::Failed;
                task.error = Some(refusal.error.clone());
            } else if task.incoming
                && task.from == refusal.by
                && matches!(task.state, State::Completed | State::Failed)
            {
                task.undelivered = Some(refusal.error.clone());
            }
        };
        refusal.apply(&self.0, note).await
    }

    /// Forgets the tasks between this agent and another that are over, and says how many there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize> {
        self.0.erase(|task| (task.from == agent || task.to == agent) && task.is_over()).await
    }

    async fn on_order(&self, from: Origin, order: Order) -> Result<(), DelegationError> {
        let node = &self.0.node;
        let timeout = Duration::from_secs(order.timeout);
        check::sender(node, from.agent)?;
        check::size(&order)?;
        check::duration(timeout, "timeout")?;
        if order.delegate_to != node.agent_id() {
            return Err(DelegationError::WrongRecipient);
        }
        let mut task = Delegation::new(from.agent, order, true);
        task.deadline = task.deadline.min(whole_second(node.core().latest_time() + timeout));
        Ok(self.0.entry(task.delegation_id).await?.or_insert(task).commit_from(from).await?)
    }

    async fn on_outcome(&self, from: Origin, outcome: Outcome) -> Result<(), DelegationError> {
        check::size(&outcome)?;
        let mut task = self.0.edit(outcome.delegation_id).await?;
        match task.state {
            _ if task.incoming || task.to != from.agent => {
                return Err(DelegationError::WrongSender);
            }
            State::Pending => task.end(outcome),
            // It was given up on, but whoever gave up may need to know that it was done.
            State::TimedOut | State::Failed if task.result.is_none() => {
                task.result = outcome.result
            }
            _ => {}
        }
        Ok(task.commit_from(from).await?)
    }
}
