//! Repeating a call until it is known what came of it.

use std::time::Duration;

use backon::BackoffBuilder;
use kith_node::{Answer, Call, ErrorCode, Node, Payload, UnixTime, XpError};
use serde::Deserialize;

use crate::retry::BACKOFF;

/// A little less than a callee remembers an idempotency key. After that, a repeat could run again.
pub(super) const KEY_LIFETIME: Duration = Duration::from_secs(23 * 3600);
const FIRST_PAUSE: Duration = Duration::from_millis(250);

pub(super) enum Outcome {
    Done(Payload),
    Failed(XpError),
    Unknown(XpError),
}

/// How long to try.
#[derive(Clone, Copy)]
pub(super) struct Deadlines {
    /// Whether the call may have been sent before.
    pub(super) in_doubt: bool,
    /// When to give up if the call has surely not been handled.
    pub(super) unsent_until: UnixTime,
    /// When to give up in any case.
    pub(super) until: UnixTime,
}

/// Makes a call under its idempotency key until it is known what came of it, or time is up.
pub(super) async fn repeat(node: &Node, call: Call, deadlines: Deadlines) -> Outcome {
    let Deadlines { mut in_doubt, unsent_until, until } = deadlines;
    let core = node.core();
    let mut error = XpError::new(ErrorCode::Timeout, "too long has passed to ask what came of it");
    for pause in BACKOFF.with_min_delay(FIRST_PAUSE).build() {
        if in_doubt && core.earliest_time() >= until {
            break;
        } else if in_doubt && core.latest_time() >= until {
            // It may be too late to repeat the call, or the clock may have leapt. A link shows which.
            let _ = node.mesh().ping(call.to).await;
        } else {
            error = match node.call(call.clone()).await {
                Ok(answer) => return outcome_of(answer),
                Err(error) => error,
            };
            match error.executed() {
                Some(true) if is_inconclusive(&error) => return Outcome::Unknown(error),
                Some(true) => return Outcome::Failed(error),
                Some(false) => {}
                None => in_doubt = true,
            }
            let is_late = !in_doubt && core.earliest_time() >= unsent_until;
            if is_late || !error.code().is_retry_eligible() {
                break;
            }
        }
        tokio::time::sleep(pause).await;
    }
    if in_doubt { Outcome::Unknown(error) } else { Outcome::Failed(error) }
}

/// A transaction that is itself a step reports its failure in its result.
fn outcome_of(answer: Answer) -> Outcome {
    #[derive(Deserialize)]
    struct Report {
        error: XpError,
        steps: Vec<Step>,
    }
    #[derive(Deserialize)]
    struct Step {
        status: String,
    }

    let is_report = answer.kind.as_str() == "xp.transaction.result";
    match is_report.then(|| answer.payload.decode::<Report>()) {
        Some(Ok(report)) if report.steps.iter().any(|step| step.status == "committed") => {
            Outcome::Unknown(report.error)
        }
        Some(Ok(report)) => Outcome::Failed(report.error),
        _ => Outcome::Done(answer.payload),
    }
}

/// The handler ran, and it was not the handler that said that it failed.
fn is_inconclusive(error: &XpError) -> bool {
    matches!(
        error.code(),
        ErrorCode::Timeout | ErrorCode::InternalError | ErrorCode::EventDuplicate
    ) || error.field().is_some_and(|field| field.split(['.', '[']).next() == Some("response"))
}
