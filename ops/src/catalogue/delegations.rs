//! Tasks that are handed to other agents, and by them.

use std::time::Duration;

use kith_node::Payload;
use kith_services::delegation::{Delegation, DelegationId};

use super::wait;
use crate::{Context, Empty, Outcome, Result};

const DEFAULT_TASK_SECS: u64 = 3600;

operations! {
    "Delegations";

    /// List the tasks.
    GET "/xp/delegations" Messages;
    ListDelegations -> Delegations =
        |_, cx| Delegations { delegations: cx.services.delegations.all().await? };

    /// Hand over a task.
    POST "/xp/delegations" Messages;
    Delegate body {
        to: String,
        task: String,
        #[serde(default = "Payload::empty")] parameters: Payload,
        /// An hour by default.
        #[serde(alias = "timeout")] timeout_secs: Option<u64>,
    } -> Delegation = delegate;

    /// Show one task.
    GET "/xp/delegations/{id}" Messages;
    GetDelegation(id: DelegationId) query { wait_ms: Option<u64> } -> Delegation =
        |op, cx| cx.services.delegations.get(op.id, wait(op.wait_ms)?).await?;

    /// Forget a task that is over.
    DELETE "/xp/delegations/{id}" Messages;
    ForgetDelegation(id: DelegationId) -> Empty =
        |op, cx| cx.services.delegations.forget(op.id).await?;

    /// Finish a task, with a `payload` or an `error`.
    POST "/xp/delegations/{id}/answer" Messages;
    FinishDelegation(id: DelegationId) body(outcome: Outcome) -> Delegation =
        |op, cx| cx.services.delegations.finish(op.id, op.outcome.into_result()?).await?;
}

shapes! {
    Delegations { delegations: Vec<Delegation> }
}

async fn delegate(op: Delegate, cx: &Context) -> Result<Delegation> {
    let to = cx.resolve(&op.to)?;
    let timeout = Duration::from_secs(op.timeout_secs.unwrap_or(DEFAULT_TASK_SECS));
    Ok(cx.services.delegations.delegate(to, op.task, op.parameters, timeout).await?)
}
