//! This node's part in a transaction.
//!
//! Each has a task, which runs the steps, waits for the verdict until the epoch ends, and settles
//! with every service that saw a step. Nothing here is on disk: a restart is a rollback.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::{AgentId, hash_id, random};
use kith_store::Origin;
use kith_xprotocol::{Error, ErrorCode, Kind, Payload};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::admission::{Admitted, Job, guarded};
use super::batch::admit_step;
use super::builtin::object;
use super::catalogue::Offer;
use super::host::ServiceHost;
use super::quota::Account;

const MAX_STEPS: usize = 100;
const DEFAULT_EPOCH_SECS: u64 = 30;
const LONGEST_EPOCH_SECS: u64 = 300;
const MAX_OPEN_PER_ACCOUNT: usize = 64;
const SETTLING_TIME: Duration = Duration::from_secs(30);

hash_id!(
    /// Names a transaction on this node. No two callers have the same.
    TransactionId,
    "a transaction id"
);

/// How a transaction ends. There will be no third way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// What was held back takes effect.
    Commit,
    /// What the transaction held back is discarded.
    Rollback,
}

#[derive(Default)]
pub(super) struct Transactions(Mutex<HashMap<TransactionId, Open>>);

struct Open {
    account: Account,
    /// Taken by the first verdict.
    orders: Option<oneshot::Sender<Order>>,
}

type Order = (Verdict, oneshot::Sender<Result<(), Error>>);

pub(super) fn schema(required: &[&str]) -> Value {
    let text = json!({"type": "string"});
    let step =
        object(json!({"kind": text, "payload": {}, "schema_version": text}), &["kind", "payload"]);
    let properties = json!({
        "transaction_id": text,
        "steps": {"type": "array", "items": step, "minItems": 1, "maxItems": MAX_STEPS},
        "rollback_on_failure": {"type": "boolean"},
        "max_epoch_seconds": {"type": "integer", "minimum": 1, "maximum": LONGEST_EPOCH_SECS},
        "on_epoch_expiry": {"const": "rollback"},
    });
    object(properties, required)
}

#[derive(Deserialize)]
pub(super) struct Plan {
    #[serde(default)]
    transaction_id: String,
    steps: Vec<Step>,
    rollback_on_failure: Option<bool>,
    max_epoch_seconds: Option<u64>,
}

#[derive(Deserialize)]
struct Step {
    kind: Kind,
    payload: Payload,
    schema_version: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Named {
    transaction_id: String,
}

/// The payload of `xp.transaction.result`.
#[derive(Serialize)]
struct Report {
    status: Status,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    steps: Vec<StepReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Error>,
}

#[derive(Serialize)]
struct StepReport {
    step: usize,
    status: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<Payload>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Error>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Success,
    Prepared,
    Committed,
    RolledBack,
    NotHeld,
    Failed,
    Skipped,
}

pub(super) async fn begin(host: &Arc<ServiceHost>, plan: Plan, job: Job) -> Result<Payload, Error> {
    let report = if plan.rollback_on_failure == Some(false) {
        let steps = plan.admit(host, &job, false)?;
        run(host, steps, Job { log: None, ..job }, &mut Vec::new()).await
    } else {
        let id = random().into();
        match open(host, id, plan, job).await? {
            report if report.error.is_some() => report,
            report => order(host, id, Verdict::Commit).await.map(|()| report)?,
        }
    };
    let status = if report.error.is_some() { Status::Failed } else { Status::Success };
    Payload::new(&Report { status, ..report.with_prepared_as(Status::Committed) })
}

pub(super) async fn prepare(
    host: &Arc<ServiceHost>,
    plan: Plan,
    job: Job,
) -> Result<Payload, Error> {
    let id = name(job.origin.sender, &plan.transaction_id);
    match open(host, id, plan, job).await? {
        Report { error: Some(error), .. } => Err(error),
        report => Payload::new(&report),
    }
}

pub(super) async fn settle(
    host: &ServiceHost,
    origin: Origin,
    named: Named,
    verdict: Verdict,
) -> Result<Payload, Error> {
    let settled = order(host, name(origin.sender, &named.transaction_id), verdict).await;
    let status = match verdict {
        Verdict::Commit => settled.map(|()| Status::Committed)?,
        Verdict::Rollback => settled.map_or(Status::NotHeld, |()| Status::RolledBack),
    };
    Payload::new(&Report { status, steps: Vec::new(), error: None })
}

fn name(sender: AgentId, own_name: &str) -> TransactionId {
    <[u8; 32]>::from(blake3::keyed_hash(sender.as_bytes(), own_name.as_bytes())).into()
}

impl Plan {
    /// Checks every step before any is run.
    fn admit(self, host: &ServiceHost, job: &Job, is_atomic: bool) -> Result<Vec<Admitted>, Error> {
        let admit = |Step { kind, payload, schema_version }| {
            let admitted = admit_step(host, job, &kind, schema_version.as_deref(), payload)?;
            if is_atomic && !admitted.offer.contract.transactional {
                let words = format!(
                    "{kind} cannot be rolled back; use a saga, or rollback_on_failure: false"
                );
                return Err(Error::new(ErrorCode::FieldInvalidType, words).at("kind"));
            }
            Ok(admitted)
        };
        let steps = self.steps.into_iter().map(admit).enumerate();
        steps.map(|(n, step)| step.map_err(|error| error.at(format!("steps[{n}]")))).collect()
    }
}

/// Starts a transaction's task, and waits until its steps are prepared or rolled back.
async fn open(
    host: &Arc<ServiceHost>,
    id: TransactionId,
    plan: Plan,
    job: Job,
) -> Result<Report, Error> {
    let end =
        Instant::now() + Duration::from_secs(plan.max_epoch_seconds.unwrap_or(DEFAULT_EPOCH_SECS));
    let steps = plan.admit(host, &job, true)?;
    let (orders, verdict) = oneshot::channel();
    let (tell, report) = oneshot::channel();
    host.transactions
        .insert(id, Open { account: Account::of(host, job.origin), orders: Some(orders) })?;
    let transaction = Some((id, host.core.now() + end.saturating_duration_since(Instant::now())));
    let job = Job { log: None, transaction, deadline: job.deadline.min(end), ..job };
    let host = host.clone();
    host.core.clone().spawn(async move {
        let mut touched = Vec::new();
        let report = run(&host, steps, job.clone(), &mut touched).await;
        if report.error.is_some() {
            let _ = conclude(&host, id, &touched, Verdict::Rollback).await;
            let _ = tell.send(report.with_prepared_as(Status::RolledBack));
        } else if tell.send(report).is_ok()
            && let Ok(Ok((verdict, reply))) = timeout_at(end, verdict).await
        {
            let outcome = match job.clearances.check(&host, job.origin) {
                Err(refusal) if verdict == Verdict::Commit => {
                    let _ = conclude(&host, id, &touched, Verdict::Rollback).await;
                    let words = format!("a step is no longer allowed: {}", refusal.message());
                    Err(Error::new(ErrorCode::TransactionRollback, words))
                }
                _ => conclude(&host, id, &touched, verdict).await,
            };
            let _ = reply.send(outcome);
        } else {
            let _ = conclude(&host, id, &touched, Verdict::Rollback).await;
        }
    });
    report.await.map_err(|_| rolled_back())
}

impl Transactions {
    fn insert(&self, id: TransactionId, open: Open) -> Result<(), Error> {
        let mut all = self.0.lock();
        if all.contains_key(&id) {
            let words = "a transaction with that id is open; settle it, or use another";
            return Err(Error::new(ErrorCode::TransactionConflict, words).at("transaction_id"));
        }
        let count = all.values().filter(|other| other.account == open.account).count();
        if count >= MAX_OPEN_PER_ACCOUNT {
            let words = format!("a caller has at most {MAX_OPEN_PER_ACCOUNT} transactions open");
            return Err(Error::new(ErrorCode::RateLimitExceeded, words));
        }
        all.insert(id, open);
        Ok(())
    }
}

/// Runs steps until one fails, and notes one offer of each service that saw any.
async fn run(
    host: &Arc<ServiceHost>,
    steps: Vec<Admitted>,
    job: Job,
    touched: &mut Vec<Arc<Offer>>,
) -> Report {
    let mut report = Report { status: Status::Prepared, steps: Vec::new(), error: None };
    for (step, admitted) in steps.into_iter().enumerate() {
        let skipped = StepReport { step, status: Status::Skipped, result: None, error: None };
        let entry = report.steps.push_mut(skipped);
        if report.error.is_some() {
            continue;
        }
        if touched.iter().all(|offer| offer.provider != admitted.offer.provider) {
            touched.push(admitted.offer.clone());
        }
        host.quotas.pace(Account::of(host, job.origin)).await;
        let outcome = match admitted.clearance.check(host, job.origin) {
            Ok(()) => admitted.run(host, job.clone()).await,
            Err(refusal) => Err(refusal),
        };
        match outcome {
            Ok(response) => {
                entry.status = Status::Prepared;
                entry.result = Some(response.payload);
            }
            Err(error) => {
                let failure =
                    Error::new(ErrorCode::StepFailed, format!("step {step} failed: {error}"));
                report.error =
                    Some(failure.with("step", step).with("cause", error.code().as_str()));
                entry.status = Status::Failed;
                entry.error = Some(error);
            }
        }
    }
    report
}

impl Report {
    fn with_prepared_as(mut self, status: Status) -> Self {
        for step in self.steps.iter_mut().filter(|step| step.status == Status::Prepared) {
            step.status = status;
            step.result.take_if(|_| status == Status::RolledBack);
        }
        self
    }
}

/// Settles with every service, even after one has failed to.
async fn conclude(
    host: &ServiceHost,
    id: TransactionId,
    touched: &[Arc<Offer>],
    verdict: Verdict,
) -> Result<(), Error> {
    let mut outcome = Ok(());
    for offer in touched {
        let Some(handler) = offer.handler() else { continue };
        let settling = handler.clone().settle(id, verdict);
        outcome = outcome.and(guarded(host, offer, Instant::now() + SETTLING_TIME, settling).await);
    }
    host.transactions.0.lock().remove(&id);
    outcome.map_err(|error| {
        let words = format!("a service failed to commit, and others may have: {error}");
        Error::new(ErrorCode::InternalError, words)
    })
}

async fn order(host: &ServiceHost, id: TransactionId, verdict: Verdict) -> Result<(), Error> {
    let orders = host.transactions.0.lock().get_mut(&id).and_then(|open| open.orders.take());
    let (reply, settled) = oneshot::channel();
    orders.ok_or_else(rolled_back)?.send((verdict, reply)).map_err(|_| rolled_back())?;
    settled.await.map_err(|_| rolled_back())?
}

fn rolled_back() -> Error {
    let words = "no such transaction is prepared: its epoch ended, the node restarted, or it was \
        settled before";
    Error::new(ErrorCode::TransactionRollback, words)
}
