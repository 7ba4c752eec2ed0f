//! Work across several agents that is to happen everywhere or nowhere.
//!
//! Each step is noted on disk before it is sent, and is sent under an idempotency key. So after a
//! restart the coordinator asks again, and learns the answer without causing the work twice.
//!
//! That does not hold for a backup, since the transaction went on after the backup was made. So a
//! restored coordinator sends nothing more for it, and leaves it to the operator.

use std::fmt;
use std::time::Duration;

use kith_identity::{hash_id, random};
use kith_node::{AgentId, ErrorCode, Kind, Node, Payload, UnixTime, XpError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::service_error;
use crate::table::{RETENTION, Row, Table, whole_second};
use crate::{Result, retry};

mod repeat;
mod saga;
mod two_phase;

const MAX_STEPS: usize = 100;
/// The longest epoch that a participant allows.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(300);

hash_id!(
    /// Names a transaction at its coordinator.
    PlanId,
    "a transaction id"
);

/// How steps are kept together.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "TransactionMode")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Mode {
    /// Each step takes effect in turn. If one fails, those before it are compensated, last first.
    #[default]
    Saga,
    /// Every agent holds its steps back, and they take effect only if all could.
    TwoPhase,
}

/// A call, without its recipient.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs, reason = "the fields are the event's")]
#[non_exhaustive]
pub struct Action {
    pub kind: Kind,
    pub payload: Payload,
}

impl Action {
    /// A call of this kind.
    pub fn new(kind: Kind, payload: Payload) -> Self {
        Self { kind, payload }
    }
}

/// One step, and what has come of it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Step {
    /// The agent that is to take the step.
    pub to: AgentId,
    /// The call that takes the step.
    pub action: Action,
    /// In a saga, the call that undoes the step. A value `{"$result": "/a/pointer"}` stands for that
    /// part of the step's result.
    pub compensation: Option<Action>,
    /// How the step stands.
    pub status: Status,
    /// The payload of the step's response.
    pub result: Option<Payload>,
    /// Why the step, or its compensation, failed.
    pub error: Option<XpError>,
    /// Compensations that failed cleanly. Each new one needs a new idempotency key.
    #[serde(default)]
    setbacks: u32,
}

impl Step {
    /// A step that has not been taken.
    pub fn new(to: AgentId, action: Action, compensation: Option<Action>) -> Self {
        Self {
            to,
            action,
            compensation,
            status: Status::Waiting,
            result: None,
            error: None,
            setbacks: 0,
        }
    }
}

/// How a step stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "StepStatus")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// The step has not been sent.
    Waiting,
    /// The step may have been sent.
    Running,
    /// The step's effects are held back.
    Prepared,
    /// The step took effect.
    Committed,
    /// The step did not take effect.
    Failed,
    /// The step's compensation may have been sent.
    Undoing,
    /// The step was compensated, or discarded.
    RolledBack,
    /// The step took effect, and could not be undone.
    Stuck,
    /// Nobody can say whether the step took effect.
    Unknown,
}

/// A saga or a two-phase commit.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Transaction {
    /// The transaction's id.
    pub transaction_id: PlanId,
    /// Whether the transaction is a saga or a two-phase commit.
    pub mode: Mode,
    /// How the transaction stands.
    pub state: State,
    /// The steps, in order.
    pub steps: Vec<Step>,
    /// The time for each step of a saga, or the epoch of a two-phase commit.
    pub timeout_secs: u64,
    /// When the transaction began. Once over, it is forgotten 30 days after that.
    pub started_at: UnixTime,
}

/// How a transaction stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "TransactionState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// Steps are being taken, or prepared.
    Running,
    /// All steps are prepared, and their agents are being told to commit.
    Committing,
    /// One step failed, and the others are being undone.
    Undoing,
    /// Every step took effect.
    Committed,
    /// No step stands, but for those that were given no compensation.
    RolledBack,
    /// Some steps may stand and others not. Each says whether it does.
    NeedsAttention,
}

impl State {
    /// Whether the coordinator has done all that it can.
    pub fn is_over(self) -> bool {
        matches!(self, Self::Committed | Self::RolledBack | Self::NeedsAttention)
    }
}

impl Row for Transaction {
    type Id = PlanId;
    const SPACE: &str = "xp.transactions";
    const NOUN: &str = "transaction";

    /// It is this agent's own plan, which has to run to its end whoever is blocked meanwhile.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
    }

    fn due(&self) -> Option<UnixTime> {
        matches!(self.state, State::Committed | State::RolledBack)
            .then_some(self.started_at + RETENTION)
    }
}

service_error! {
    /// Why a transaction was not begun.
    pub enum TransactionError {
        #[error("a transaction has from 1 to {MAX_STEPS}")]
        StepCount => FieldOutOfRange at "steps",
        #[error("it is from 1 to 300 seconds")]
        InvalidTimeout => FieldOutOfRange at "timeout_secs",
        #[error("only the steps of a saga have compensations")]
        CompensationInTwoPhase => FieldOutOfRange at "steps",
    }
}

/// The transactions that a node coordinates.
#[derive(Debug, Clone)]
pub struct Coordinator(Table<Transaction>);

impl Coordinator {
    pub(crate) async fn start(node: &Node) -> Result<Self> {
        let this = Self(Table::open(node).await?);
        this.0.after_restore(this.abandon_unfinished()).await?;
        for unfinished in this.all().await?.iter().filter(|t| !t.state.is_over()) {
            node.spawn(this.clone().drive(unfinished.transaction_id, true));
        }
        Ok(this)
    }

    /// Puts a transaction on disk and starts it. It goes on by itself, across restarts.
    pub async fn begin(
        &self,
        mode: Mode,
        steps: Vec<Step>,
        timeout: Duration,
    ) -> Result<Transaction, TransactionError> {
        if !(1..=MAX_STEPS).contains(&steps.len()) {
            return Err(TransactionError::StepCount);
        }
        if !(Duration::from_secs(1)..=LONGEST_TIMEOUT).contains(&timeout) {
            return Err(TransactionError::InvalidTimeout);
        }
        if mode == Mode::TwoPhase && steps.iter().any(|step| step.compensation.is_some()) {
            return Err(TransactionError::CompensationInTwoPhase);
        }
        let transaction = Transaction {
            transaction_id: random().into(),
            mode,
            state: State::Running,
            steps: steps
                .into_iter()
                .map(|step| Step::new(step.to, step.action, step.compensation))
                .collect(),
            timeout_secs: timeout.as_secs(),
            started_at: whole_second(self.0.node.core().now()),
        };
        let this = self.clone();

        let beginning = async move {
            this.save(&transaction).await?;
            this.0.node.spawn(this.clone().drive(transaction.transaction_id, false));
            Ok(transaction)
        };
        self.0.node.core().finish(beginning).await
    }

    /// Every transaction.
    pub async fn all(&self) -> Result<Vec<Transaction>> {
        self.0.all().await
    }

    /// One transaction, after waiting up to `timeout` for it to be over.
    pub async fn get(&self, id: PlanId, timeout: Duration) -> Result<Transaction> {
        self.0.wait(id, timeout, |transaction| transaction.state.is_over()).await
    }

    /// Forgets a transaction that is over.
    pub async fn forget(&self, id: PlanId) -> Result<()> {
        self.0.forget(id, |transaction| transaction.state.is_over()).await
    }

    async fn abandon_unfinished(&self) -> Result<()> {
        for mut unfinished in self.all().await?.into_iter().filter(|t| !t.state.is_over()) {
            unfinished.abandon();
            self.save(&unfinished).await?;
        }
        Ok(())
    }

    /// After a failure of the disk it goes on from what is written there, as after a restart.
    async fn drive(self, id: PlanId, mut is_resumed: bool) {
        retry::until_done(|| self.advance(id, std::mem::replace(&mut is_resumed, true))).await;
    }

    async fn advance(&self, id: PlanId, is_resumed: bool) -> Result<()> {
        while let Some(transaction) = self.0.find(id).await?.filter(|it| !it.state.is_over()) {
            match transaction.mode {
                Mode::Saga => saga::advance(self, transaction).await?,
                Mode::TwoPhase => two_phase::advance(self, transaction, is_resumed).await?,
            }
        }
        Ok(())
    }

    async fn save(&self, transaction: &Transaction) -> Result<()> {
        self.0.entry(transaction.transaction_id).await?.set(Some(transaction.clone())).save().await
    }
}

impl Transaction {
    /// Ends one that came from a backup. Each step that it could have gone on to is unknown.
    fn abandon(&mut self) {
        let words = "the coordinator was restored from a backup that was made during the \
                     transaction; ask the step's agent what came of it";
        let is_undoing = self.state == State::Undoing;
        for step in &mut self.steps {
            let is_open = match step.status {
                Status::Running | Status::Prepared | Status::Undoing => true,
                Status::Waiting => !is_undoing,
                Status::Committed => is_undoing && step.compensation.is_some(),
                Status::Failed | Status::RolledBack | Status::Stuck | Status::Unknown => false,
            };
            if is_open {
                step.status = Status::Unknown;
                step.error = Some(XpError::new(ErrorCode::EndpointUnavailable, words));
            }
        }
        self.state = State::NeedsAttention;
    }

    fn key(&self, what: fmt::Arguments<'_>) -> Option<String> {
        Some(format!("{} {what}", self.transaction_id))
    }

    fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_secs)
    }
}
