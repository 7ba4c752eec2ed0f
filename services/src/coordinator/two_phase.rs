use std::collections::BTreeSet;

use futures::future::join_all;
use kith_node::{AgentId, Call, Kind, Payload};
use serde::{Deserialize, Serialize};

use super::insist::{Fate, MEMORY, Resolve, insist};
use super::{Action, Coordinator, PlanId, State, Status, Step, Transaction};
use crate::Error;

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
) -> Result<(), Error> {
    let agents: BTreeSet<_> = plan.steps.iter().map(|step| step.to).collect();
    plan.state = match plan.state {
        State::Running if is_resumed => State::Undoing,
        State::Running => prepare(coordinator, &mut plan, &agents).await,
        State::Committing => commit(coordinator, &mut plan, &agents, is_resumed).await?,
        _ => roll_back(coordinator, &mut plan, &agents).await?,
    };
    coordinator.save(&plan).await
}

async fn prepare(
    coordinator: &Coordinator,
    plan: &mut Transaction,
    agents: &BTreeSet<AgentId>,
) -> State {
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
        coordinator.0.node().call(call).await?.payload.decode::<Prepared>()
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

async fn commit(
    coordinator: &Coordinator,
    plan: &mut Transaction,
    agents: &BTreeSet<AgentId>,
    in_doubt: bool,
) -> Result<State, Error> {
    // Past every epoch, a commit that was never handled is a rollback.
    let resolve = Resolve {
        in_doubt,
        unsent_until: plan.started_at.min(coordinator.0.node().core().earliest_time())
            + 2 * plan.timeout(),
        until: plan.started_at + MEMORY,
    };
    let calls = verdicts(plan, agents, "xp.transaction.commit")?;
    let fates =
        join_all(calls.into_iter().map(|call| insist(coordinator.0.node(), call, resolve))).await;
    for (agent, fate) in agents.iter().zip(fates) {
        for step in steps_of(plan, *agent) {
            (step.status, step.error) = match &fate {
                Fate::Done(_) => (Status::Committed, None),
                Fate::Failed(error) => (Status::RolledBack, Some(error.clone())),
                Fate::Unknown(error) => (Status::Unknown, Some(error.clone())),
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
async fn roll_back(
    coordinator: &Coordinator,
    plan: &mut Transaction,
    agents: &BTreeSet<AgentId>,
) -> Result<State, Error> {
    let calls = verdicts(plan, agents, "xp.transaction.rollback")?;
    join_all(calls.into_iter().map(|call| coordinator.0.node().call(call))).await;
    for step in plan.steps.iter_mut().filter(|step| step.status != Status::Failed) {
        step.status = Status::RolledBack;
        step.result = None;
    }
    Ok(State::RolledBack)
}

fn verdicts(
    plan: &Transaction,
    agents: &BTreeSet<AgentId>,
    kind: &'static str,
) -> Result<Vec<Call>, Error> {
    let payload = Payload::new(&Named { transaction_id: plan.transaction_id })?;
    let call = |agent: &AgentId| {
        let mut call = Call::new(*agent, Kind::new(kind), payload.clone());
        call.timeout = plan.timeout();
        call.idempotency_key = plan.key(format_args!("{kind}"));
        call
    };
    Ok(agents.iter().map(call).collect())
}

fn steps_of(plan: &mut Transaction, agent: AgentId) -> impl Iterator<Item = &mut Step> {
    plan.steps.iter_mut().filter(move |step| step.to == agent)
}
