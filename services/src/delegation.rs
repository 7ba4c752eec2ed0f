//! Handing a task to another agent, which has until a deadline to give its result.

use std::time::Duration;

use kith_identity::hash_id;
use kith_node::{
    AgentId, Contract, CorrelationId, ErrorCode, Node, Outgoing, Payload, Request, Service,
    Timestamp, UnixTime,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::ledger::{Entry, Ledger, RETENTION, out_of_turn, whole_second};
use crate::notice::watched;
use crate::notice::{
    Notice, check_contact, check_opener, check_size, check_wait, check_welcome, derive_id,
};
use crate::refusal::Refusal;

hash_id!(
    /// Names a delegation, at both ends.
    DelegationId,
    "a delegation id"
);

/// A task, as either end sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Delegation {
    /// Its id.
    pub delegation_id: DelegationId,
    /// Who wants it done.
    pub from: AgentId,
    /// Who is to do it.
    pub to: AgentId,
    /// Whether that is this agent.
    pub incoming: bool,
    /// What is to be done.
    pub task: String,
    /// With what.
    pub parameters: Payload,
    /// By when.
    pub deadline: UnixTime,
    /// How it stands.
    pub state: State,
    /// What came of it, if it is completed or the result came too late.
    pub result: Option<Payload>,
    /// Why not, if it failed or timed out.
    pub error: Option<Error>,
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
        }
    }

    fn end(&mut self, Outcome { result, error, .. }: Outcome) {
        self.state = if error.is_some() { State::Failed } else { State::Completed };
        self.result = result;
        self.error = error;
    }
}

impl Entry for Delegation {
    type Id = DelegationId;
    const SPACE: &str = "xp.delegations";
    const NOUN: &str = "delegation";

    fn authors(&self) -> Vec<AgentId> {
        vec![self.from, self.to]
    }

    fn payer(&self) -> Option<AgentId> {
        self.incoming.then_some(self.from)
    }

    fn is_over(&self) -> bool {
        self.state != State::Pending
    }

    fn due(&self) -> Option<UnixTime> {
        Some(if self.state == State::Pending { self.deadline } else { self.deadline + RETENTION })
    }

    fn lapse(self, _: UnixTime) -> Option<Self> {
        let error = Some(Error::new(ErrorCode::Timeout, "there was no result by the deadline"));
        (self.state == State::Pending).then_some(Self { state: State::TimedOut, error, ..self })
    }
}

#[derive(Serialize, Deserialize)]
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

impl Notice for Order {
    const KIND: &str = "xp.agent.delegate";
}

#[derive(Serialize, Deserialize)]
struct Outcome {
    delegation_id: DelegationId,
    result: Option<Payload>,
    error: Option<Error>,
}

impl Notice for Outcome {
    const KIND: &str = "xp.agent.delegate.result";
}

/// A node's delegations, in both directions.
#[derive(Debug, Clone)]
pub struct Delegations(Ledger<Delegation>);

impl Delegations {
    pub(crate) async fn start(node: &Node) -> Result<Self, Error> {
        let this = Self(Ledger::open(node).await?);
        node.services().offer_extension("xp.delegations", this.clone()).await.map(|()| this)
    }

    /// Asks a contact to do something within `timeout`. It need not be online.
    pub async fn delegate(
        &self,
        to: AgentId,
        task: String,
        parameters: Payload,
        timeout: Duration,
    ) -> Result<Delegation, Error> {
        check_contact(self.0.node(), to)?;
        check_wait(timeout, "timeout")?;
        check_welcome(self.0.node(), to, Order::KIND).await?;
        let order = Order {
            nonce: CorrelationId::random(),
            task,
            parameters,
            delegate_to: to,
            callback: Outcome::KIND,
            timeout: timeout.as_secs(),
            deadline: whole_second(self.0.node().core().latest_time() + timeout).into(),
        };
        check_size(&order)?;
        let from = self.0.node().agent_id();
        let id = derive_id(from, &order.nonce);
        let hand_over = |_, letters: &mut Vec<Outgoing>| {
            letters.push(order.letter(to, id).map(watched)?);
            Ok(Delegation::new(from, order, false))
        };
        self.0.put(id, hand_over).await
    }

    /// Gives the result of a task that was handed to this agent, or says why there is none.
    pub async fn finish(
        &self,
        id: DelegationId,
        result: Result<Payload, Error>,
    ) -> Result<Delegation, Error> {
        let outcome =
            Outcome { delegation_id: id, error: result.clone().err(), result: result.ok() };
        check_size(&outcome)?;
        let finish = |task: &mut Delegation, letters: &mut Vec<Outgoing>| {
            match task.state {
                _ if !task.incoming => {
                    return Err(out_of_turn("it is for the other agent to finish"));
                }
                State::Pending => letters.push(outcome.letter(task.from, id)?),
                State::TimedOut => return Err(out_of_turn("its deadline has passed")),
                _ => return Err(out_of_turn("it is finished already")),
            }
            task.end(outcome);
            Ok(())
        };
        self.0.change(id, finish).await
    }

    /// Every delegation, until 30 days after its deadline. Of those from one agent, the ones that
    /// are over make way for new ones past 1,000.
    pub async fn all(&self) -> Result<Vec<Delegation>, Error> {
        self.0.all().await
    }

    /// One, after waiting up to `patience` for it to be over or to need this agent.
    pub async fn get(&self, id: DelegationId, patience: Duration) -> Result<Delegation, Error> {
        self.0.wait(id, patience, |task| task.incoming || task.state != State::Pending).await
    }

    /// Forgets one that is over.
    pub async fn forget(&self, id: DelegationId) -> Result<(), Error> {
        self.0.forget(id, Entry::is_over).await
    }

    /// Fails a task that the other agent has not taken.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<(), Error> {
        let fail = |task: &mut Delegation, _: &mut _| {
            if !task.incoming && task.to == refusal.by && task.state == State::Pending {
                task.state = State::Failed;
                task.error = Some(refusal.error.clone());
            }
            Ok(())
        };
        refusal.apply(&self.0, fail).await
    }

    /// Forgets the tasks between this agent and another that are over, and says how many there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize, Error> {
        self.0.erase(|task| (task.from == agent || task.to == agent) && task.is_over()).await
    }

    async fn on_order(&self, from: AgentId, order: Order) -> Result<Delegation, Error> {
        check_opener(self.0.node(), from)?;
        check_size(&order)?;
        check_wait(Duration::from_secs(order.timeout), "timeout")?;
        if order.delegate_to != self.0.node().agent_id() {
            return Err(
                Error::new(ErrorCode::KeyUnknown, "that is not this agent").at("delegate_to")
            );
        }
        let latest =
            whole_second(self.0.node().core().latest_time() + Duration::from_secs(order.timeout));
        let mut task = Delegation::new(from, order, true);
        task.deadline = task.deadline.min(latest);
        self.0.put(task.delegation_id, |known, _| Ok(known.unwrap_or(task))).await
    }

    async fn on_outcome(&self, from: AgentId, outcome: Outcome) -> Result<Delegation, Error> {
        check_size(&outcome)?;
        let id = outcome.delegation_id;
        let finish = |task: &mut Delegation, _: &mut _| {
            match task.state {
                _ if task.incoming || task.to != from => {
                    return Err(out_of_turn("it is not that agent's task"));
                }
                State::Pending => task.end(outcome),
                // It was given up on, but whoever gave up may need to know that it was done.
                State::TimedOut | State::Failed if task.result.is_none() => {
                    task.result = outcome.result;
                }
                _ => {}
            }
            Ok(())
        };
        self.0.change(id, finish).await
    }
}

impl Service for Delegations {
    fn contracts(&self) -> Vec<Contract> {
        let order = [
            ("nonce", "string"),
            ("task", "string"),
            ("delegate_to", "string"),
            ("timeout", "integer"),
            ("deadline", "string"),
        ];
        vec![
            Order::contract("Hands the agent a task, with a deadline", &order)
                .about(&["delegate", "assign", "ask"], &["task", "job"]),
            Outcome::contract(
                "Gives the result of a delegated task",
                &[("delegation_id", "string")],
            ),
        ]
    }

    async fn handle(&self, request: Request) -> Result<Payload, Error> {
        let this = Self(self.0.hearing(&request));
        let Request { sender, kind, payload, .. } = request;
        match kind.as_str() {
            Order::KIND => this.on_order(sender, payload.decode()?).await,
            _ => this.on_outcome(sender, payload.decode()?).await,
        }
        .map(|_| Payload::empty())
    }
}
