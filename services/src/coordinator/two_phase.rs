//! Steps that every agent holds back until all have been prepared.

use std::collections::BTreeSet;

use futures::future::join_all;
use kith_node::{AgentId, Call, Kind, Node, Payload};
use serde::{Deserialize, Serialize};

use super::repeat::{Deadlines, KEY_LIFETIME, Outcome, repeat};
use super::{Action, Coordinator, PlanId, State, Status, Step, Transaction};
use crate::Result;

#[derive(Serialize)]
struct Prepare<'a> {
    transaction_id: PlanId,
    steps: Vec<&'a Action>,
    max_epoch_seconds: u64,
}

#[derive(Deserialize)]
struct Prepared {
    steps: Vec<PreparedStep>,
}

#[derive(Deserialize)]
struct PreparedStep {
    result: Option<Payload>,
}

#[derive(Serialize)]
struct Named {
    transaction_id: PlanId,
}

/// Carries out one phase. A decision is on disk before anyone hears of it, and with none there, the
/// decision after a restart is to roll back.
pub(super) async fn advance(
    coordinator: &Coordinator,
    mut plan: Transaction,
    is_resumed: bool,
) -> Result<()> {
    let node = &coordinator.0.node;
    plan.state = match plan.state {
        State::Running if is_resumed => State::Undoing,
        State::Running => prepare(node, &mut plan).await,
        State::Committing => commit(node, &mut plan, is_resumed).await?,
        _ => roll_back(node, &mut plan).await?,
    };
    coordinator.save(&plan).await
}

async fn prepare(node: &Node, plan: &mut Transaction) -> State {
    let agents = agents_of(plan);
    let ask = async |agent: &AgentId| {
        let steps =
            plan.steps.iter().filter(|step| step.to == *agent).map(|step| &step.action).collect();
        let request = Prepare {
            transaction_id: plan.transaction_id,
            steps,
            max_epoch_seconds: plan.timeout_secs,
        };
        let mut call =
            Call::new(*agent, Kind::new("xp.transaction.prepare"), Payload::new(&request)?);
        // The other half of the epoch is for the verdict to arrive in.
        call.timeout = plan.timeout() / 2;
        node.call(call).await?.payload.decode::<Prepared>()
    };
    let answers = join_all(agents.iter().map(ask)).await;
    let state = if answers.iter().all(Result::is_ok) { State::Committing } else { State::Undoing };
    for (agent, answer) in agents.iter().zip(answers) {
        for (n, step) in steps_of(plan, *agent).enumerate() {
            (step.status, step.result, step.error) = match &answer {
                Ok(prepared) => {
                    (Status::Prepared, prepared.steps.get(n).and_then(|s| s.result.clone()), None)
                }
                Err(error) => (Status::Failed, None, Some(error.clone())),
            };
        }
    }
    state
}

async fn commit(node: &Node, plan: &mut Transaction, in_doubt: bool) -> Result<State> {
    // Past every epoch, a commit that was never handled is a rollback.
    let deadlines = Deadlines {
        in_doubt,
        unsent_until: plan.started_at.min(node.core().earliest_time()) + 2 * plan.timeout(),
        until: plan.started_at + KEY_LIFETIME,
    };
    let calls = verdicts(plan, "xp.transaction.commit")?;
    let outcomes = join_all(calls.into_iter().map(|call| repeat(node, call, deadlines))).await;
    for (agent, outcome) in agents_of(plan).iter().zip(outcomes) {
        for step in steps_of(plan, *agent) {
            (step.status, step.error) = match &outcome {
                Outcome::Done(_) => (Status::Committed, None),
                Outcome::Failed(error) => (Status::RolledBack, Some(error.clone())),
                Outcome::Unknown(error) => (Status::Unknown, Some(error.clone())),
            };
            step.result.take_if(|_| step.status == Status::RolledBack);
        }
    }
    let all = |status| plan.steps.iter().all(|step| step.status == status);
    Ok(match (all(Status::Committed), all(Status::RolledBack)) {
        (true, _) => State::Committed,
        (_, true) => State::RolledBack,
        _ => State::NeedsAttention,
    })
}

/// Each agent is told once. For one that does not hear, the epoch does the same.
async fn roll_back(node: &Node, plan: &mut Transaction) -> Result<State> {
    let calls = verdicts(plan, "xp.transaction.rollback")?;
    join_all(calls.into_iter().map(|call| node.call(call))).await;
    for step in plan.steps.iter_mut().filter(|step| step.status != Status::Failed) {
        step.status = Status::RolledBack;
        step.result = None;
    }
    Ok(State::RolledBack)
}

fn verdicts(plan: &Transaction, kind: &'static str) -> Result<Vec<Call>> {
    let payload = Payload::new(&Named { transaction_id: plan.transaction_id })?;
    let call = |agent: &AgentId| {
        let mut call = Call::new(*agent, Kind::new(kind), payload.clone());
        call.timeout = plan.timeout();
        call.idempotency_key = plan.key(format_args!("{kind}"));
        call
    };
    Ok(agents_of(plan).iter().map(call).collect())
}

fn agents_of(plan: &Transaction) -> BTreeSet<AgentId> {
    plan.steps.iter().map(|step| step.to).collect()
}

fn steps_of(plan: &mut Transaction, agent: AgentId) -> impl Iterator<Item = &mut Step> {
    plan.steps.iter_mut().filter(move |step| step.to == agent)
}
