//! Repeating a call until it is known what came of it.

use std::time::Duration;

use kith_node::{Answer, Call, ErrorCode, Node, Payload, UnixTime};
use serde::Deserialize;

use crate::Error;

/// A little less than a callee remembers an idempotency key. After that, a repeat could run again.
pub(super) const MEMORY: Duration = Duration::from_secs(23 * 3600);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub(super) enum Fate {
    Done(Payload),
    Failed(Error),
    Unknown(Error),
}

/// How long to try.
#[derive(Clone, Copy)]
pub(super) struct Resolve {
    /// Whether it may have been sent before.
    pub(super) in_doubt: bool,
    /// When to give up if it has surely not been handled, and when in any case.
    pub(super) unsent_until: UnixTime,
    pub(super) until: UnixTime,
}

pub(super) async fn insist(node: &Node, call: Call, mut resolve: Resolve) -> Fate {
    let mut pause = FIRST_PAUSE;
    let mut error = Error::new(ErrorCode::Timeout, "too long has passed to ask what came of it");
    while !resolve.in_doubt || node.core().earliest_time() < resolve.until {
        // It may be too late to repeat the call, or the clock may have leapt. A link shows which.
        if resolve.in_doubt && node.core().latest_time() >= resolve.until {
            let _ = node.mesh().ping(call.to).await;
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
            continue;
        }
        error = match node.call(call.clone()).await {
            Ok(answer) => return fate_of(answer),
            Err(error) => error,
        };
        match error.executed() {
            Some(true) if is_inconclusive(&error) => return Fate::Unknown(error),
            Some(true) => return Fate::Failed(error),
            Some(false) => {}
            None => resolve.in_doubt = true,
        }
        if !error.code().is_retry_eligible()
            || !resolve.in_doubt && node.core().earliest_time() >= resolve.unsent_until
        {
            break;
        }
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
    if resolve.in_doubt { Fate::Unknown(error) } else { Fate::Failed(error) }
}

/// A transaction that is itself a step reports its failure in its result.
fn fate_of(answer: Answer) -> Fate {
    #[derive(Deserialize)]
    struct Report {
        error: Error,
        steps: Vec<Step>,
    }
    #[derive(Deserialize)]
    struct Step {
        status: String,
    }

    let is_report = answer.kind.as_str() == "xp.transaction.result";
    match is_report.then(|| answer.payload.decode::<Report>()) {
        Some(Ok(report)) if report.steps.iter().any(|step| step.status == "committed") => {
            Fate::Unknown(report.error)
        }
        Some(Ok(report)) => Fate::Failed(report.error),
        _ => Fate::Done(answer.payload),
    }
}

/// The handler ran, and it was not the handler that said that it failed.
fn is_inconclusive(error: &Error) -> bool {
    matches!(
        error.code(),
        ErrorCode::Timeout | ErrorCode::InternalError | ErrorCode::EventDuplicate
    ) || error.field().is_some_and(|field| field.split(['.', '[']).next() == Some("response"))
}
