//! Steps that take effect one by one, and are compensated if a later one fails.

use backon::BackoffBuilder;
use kith_node::{Call, ErrorCode, Payload, XpError};
use serde_json::Value;

use super::repeat::{Deadlines, KEY_LIFETIME, Outcome, repeat};
use super::{Action, Coordinator, State, Status, Step, Transaction};
use crate::Result;
use crate::retry::BACKOFF;

/// Takes or undoes one step.
pub(super) async fn advance(coordinator: &Coordinator, mut saga: Transaction) -> Result<()> {
    let has = |status| saga.steps.iter().any(|step| step.status == status);
    let to_undo = |step: &Step| {
        matches!(step.status, Status::Committed | Status::Undoing) && step.compensation.is_some()
    };
    if saga.state == State::Running {
        match saga.steps.iter().position(|step| step.status != Status::Committed) {
            Some(n) => take(coordinator, &mut saga, n).await?,
            None => saga.state = State::Committed,
        }
    } else {
        match saga.steps.iter().rposition(to_undo) {
            Some(n) => undo(coordinator, &mut saga, n).await?,
            None if has(Status::Stuck) || has(Status::Unknown) => {
                saga.state = State::NeedsAttention
            }
            None => saga.state = State::RolledBack,
        }
    }
    coordinator.save(&saga).await
}

async fn take(coordinator: &Coordinator, saga: &mut Transaction, n: usize) -> Result<()> {
    let node = &coordinator.0.node;
    let in_doubt = std::mem::replace(&mut saga.steps[n].status, Status::Running) == Status::Running;
    coordinator.save(saga).await?;
    let Action { kind, payload } = saga.steps[n].action.clone();
    let mut call = Call::new(saga.steps[n].to, kind, payload);
    call.timeout = saga.timeout();
    call.idempotency_key = saga.key(format_args!("step {n}"));
    let deadlines = Deadlines {
        in_doubt,
        unsent_until: node.core().earliest_time() + call.timeout,
        until: saga.started_at + KEY_LIFETIME,
    };
    let step = &mut saga.steps[n];
    (step.status, step.result, step.error) = match repeat(node, call, deadlines).await {
        Outcome::Done(result) => (Status::Committed, Some(result), None),
        Outcome::Failed(error) => (Status::Failed, None, Some(error)),
        Outcome::Unknown(error) => (Status::Unknown, None, Some(error)),
    };
    if step.status != Status::Committed {
        saga.state = State::Undoing;
    }
    Ok(())
}

async fn undo(coordinator: &Coordinator, saga: &mut Transaction, n: usize) -> Result<()> {
    let node = &coordinator.0.node;
    let in_doubt = std::mem::replace(&mut saga.steps[n].status, Status::Undoing) == Status::Undoing;
    coordinator.save(saga).await?;
    let until = saga.started_at + KEY_LIFETIME;
    let step = &saga.steps[n];
    let outcome = match compensation(step) {
        Ok(mut call) => {
            call.timeout = saga.timeout();
            call.idempotency_key = saga.key(format_args!("undo {n} {}", step.setbacks));
            repeat(node, call, Deadlines { in_doubt, unsent_until: until, until }).await
        }
        Err(error) => Outcome::Failed(error),
    };
    let step = &mut saga.steps[n];
    (step.status, step.error) = match outcome {
        Outcome::Done(_) => (Status::RolledBack, None),
        Outcome::Failed(error)
            if error.code().is_retry_eligible() && node.core().earliest_time() < until =>
        {
            let pause = BACKOFF.build().nth(step.setbacks as usize);
            step.setbacks += 1;
            tokio::time::sleep(pause.unwrap_or_default()).await;
            (Status::Committed, Some(error))
        }
        Outcome::Failed(error) => (Status::Stuck, Some(error)),
        Outcome::Unknown(error) => (Status::Unknown, Some(error)),
    };
    Ok(())
}

fn compensation(step: &Step) -> Result<Call, XpError> {
    let Action { kind, mut payload } =
        step.compensation.clone().unwrap_or_else(|| step.action.clone());
    // Left as it is otherwise, so that its numbers keep every digit.
    if payload.as_str().contains("$result") {
        let result = step.result.as_ref().map_or(Ok(Value::Null), Payload::to_value)?;
        let mut value = payload.to_value()?;
        fill(&mut value, &result)?;
        payload = Payload::new(&value)?;
    }
    Ok(Call::new(step.to, kind, payload))
}

fn fill(value: &mut Value, result: &Value) -> Result<(), XpError> {
    if let Some(pointer) = value.get("$result").and_then(Value::as_str) {
        let words = format!("the step's result has no {pointer}");
        let missing = || XpError::new(ErrorCode::FieldRequired, words);
        *value = result.pointer(pointer).ok_or_else(missing)?.clone();
        return Ok(());
    }
    match value {
        Value::Array(items) => items.iter_mut().try_for_each(|item| fill(item, result)),
        Value::Object(fields) => fields.values_mut().try_for_each(|field| fill(field, result)),
        _ => Ok(()),
    }
}
