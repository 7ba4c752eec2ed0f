//! Sagas and two-phase commits.

use std::time::Duration;

use kith_node::{Kind, Payload};
use kith_services::coordinator::{Action, Mode, PlanId, Step, Transaction};

use super::wait;
use crate::{Context, Empty, Result};

const DEFAULT_STEP_SECS: u64 = 30;

operations! {
    "Transactions";

    /// List the transactions.
    GET "/xp/transactions" Messages;
    ListTransactions -> Transactions =
        |_, cx| Transactions { transactions: cx.services.transactions.all().await? };

    /// Start a transaction. The daemon carries it on by itself, even after a restart.
    POST "/xp/transactions" Messages;
    BeginTransaction body(plan: Begin) -> Transaction = begin;

    /// Show one transaction. With `wait_ms`, it waits until the transaction is over.
    GET "/xp/transactions/{id}" Messages;
    GetTransaction(id: PlanId) query { wait_ms: Option<u64> } -> Transaction =
        |op, cx| cx.services.transactions.get(op.id, wait(op.wait_ms)?).await?;

    /// Forget a transaction that is over.
    DELETE "/xp/transactions/{id}" Messages;
    ForgetTransaction(id: PlanId) -> Empty = |op, cx| cx.services.transactions.forget(op.id).await?;
}

shapes! {
    /// The transactions that this node has run, or is running.
    Transactions { transactions: Vec<Transaction> }
    /// The plan of a transaction.
    Begin {
        #[serde(default)]
        mode: Mode,
        /// From 1 to 100 calls, in order.
        steps: Vec<PlannedStep>,
        /// The time for each step of a saga, or the epoch of a two-phase commit: 30 by default, and
        /// at most 300. It may also be named `timeout`.
        #[serde(alias = "timeout")]
        timeout_secs: Option<u64>,
    }
    /// A call in a transaction. In a saga, its `compensation` undoes it if a later step fails.
    // A compensation that was ignored for its spelling would leave its step standing.
    #[serde(deny_unknown_fields)]
    PlannedStep { to: String, kind: Kind, payload: Payload, compensation: Option<Action> }
}

async fn begin(BeginTransaction { plan }: BeginTransaction, cx: &Context) -> Result<Transaction> {
    let step = |PlannedStep { to, kind, payload, compensation }| {
        let to = cx.resolve(&to)?;
        cx.may_send(to, &kind)?;
        compensation.iter().try_for_each(|undo| cx.may_send(to, &undo.kind))?;
        Ok(Step::new(to, Action::new(kind, payload), compensation))
    };
    let steps = plan.steps.into_iter().map(step).collect::<Result<_>>()?;
    let timeout = Duration::from_secs(plan.timeout_secs.unwrap_or(DEFAULT_STEP_SECS));
    Ok(cx.services.transactions.begin(plan.mode, steps, timeout).await?)
}
