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

    /// Ask a contact to do a task.
    POST "/xp/delegations" Messages;
    Delegate body {
        to: String,
        /// The name of the work, such as `book_table`.
        task: String,
        #[serde(default = "Payload::empty")] parameters: Payload,
        /// When the task times out: after an hour by default. It may also be named `timeout`.
        #[serde(alias = "timeout")] timeout_secs: Option<u64>,
    } -> Delegation = delegate;

    /// Show one task. With `wait_ms`, it waits until the task is over or needs this agent.
    GET "/xp/delegations/{id}" Messages;
    GetDelegation(id: DelegationId) query { wait_ms: Option<u64> } -> Delegation =
        |op, cx| cx.services.delegations.get(op.id, wait(op.wait_ms)?).await?;

    /// Forget a task that is over.
    DELETE "/xp/delegations/{id}" Messages;
    ForgetDelegation(id: DelegationId) -> Empty =
        |op, cx| cx.services.delegations.forget(op.id).await?;

    /// Finish a task that this agent was asked to do.
    POST "/xp/delegations/{id}/answer" Messages;
    FinishDelegation(id: DelegationId) body(outcome: Outcome) -> Delegation =
        |op, cx| cx.services.delegations.finish(op.id, op.outcome.into_result()?).await?;
}

shapes! {
    /// The tasks that this agent has asked for, or been asked to do.
    Delegations { delegations: Vec<Delegation> }
}

async fn delegate(op: Delegate, cx: &Context) -> Result<Delegation> {
    let to = cx.resolve(&op.to)?;
    let timeout = Duration::from_secs(op.timeout_secs.unwrap_or(DEFAULT_TASK_SECS));
    Ok(cx.services.delegations.delegate(to, op.task, op.parameters, timeout).await?)
}
