//! Moving to a new key.

use std::fmt;

use kith_node::AgentId;
use kith_services::lock::Span;
use kith_services::recovery::{Arrangement, Attempt, Heir, Kept, Setup, Succession};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::wait;
use crate::{Context, Empty, Result};

operations! {
    "Recovery";

    /// Show the own plan, contacts' plans, successions and attempts. It first asks contacts that
    /// are at hand to confirm the plan.
    GET "/xp/recovery" Admin;
    GetRecovery -> Recovery = all;

    /// Make or replace the own plan.
    PUT "/xp/recovery" Admin;
    PlanRecovery body #[derive(Default)] #[serde(default, deny_unknown_fields)] {
        passphrase: Option<Passphrase>,
        current_passphrase: Option<Passphrase>,
        guardians: Vec<String>,
        threshold: Option<u8>,
        organization: Option<String>,
        heir: Option<NameHeir>,
    } -> Arrangement = plan;

    /// Begin to take another key's place.
    POST "/xp/recovery/attempts" Admin;
    BeginRecovery body {
        old_key: AgentId,
        from: String,
        passphrase: Option<Passphrase>,
    } -> Attempt = begin;

    /// Show the attempt on an old key. It can wait until that is recovered.
    GET "/xp/recovery/attempts/{id}" Admin;
    GetAttempt(id: AgentId) query { wait_ms: Option<u64> } -> Attempt =
        |op, cx| cx.services.recovery.successor.get(op.id, wait(op.wait_ms)?).await?;

    /// Give up an attempt.
    DELETE "/xp/recovery/attempts/{id}" Admin;
    AbandonAttempt(id: AgentId) -> Empty =
        |op, cx| cx.services.recovery.successor.abandon(op.id).await?;

    /// Tell one more contact of the new key.
    POST "/xp/recovery/attempts/{id}/announce" Admin;
    AnnounceSuccession(id: AgentId) body { to: String } -> Empty =
        |op, cx| cx.services.recovery.successor.announce(op.id, cx.resolve(&op.to)?).await?;

    /// Decide on the changes to the old key's contacts.
    POST "/xp/recovery/attempts/{id}/review" Admin;
    ReviewContacts(id: AgentId) body #[serde(deny_unknown_fields)] {
        /// The agents whose changes are made. The other changes are discarded.
        accept: Vec<AgentId>,
    } -> Attempt =
        |op, cx| cx.services.recovery.successor.review(op.id, &op.accept.into_iter().collect()).await?;

    /// Confirm a contact's plan. The caller answers for a person having checked the key.
    POST "/xp/recovery/kept/{id}/confirm" Admin;
    ConfirmPlan(id: AgentId) body { recovery_key: AgentId } -> Kept =
        |op, cx| cx.services.recovery.keeper.confirm(op.id, op.recovery_key).await?;

    /// Drop a contact's plan.
    DELETE "/xp/recovery/kept/{id}" Admin;
    ForgetPlan(id: AgentId) -> Empty = |op, cx| cx.services.recovery.keeper.forget(op.id).await?;

    /// As a guardian, give up a share. The caller answers for a person having checked the new key.
    POST "/xp/recovery/kept/{id}/release" Admin;
    ReleaseShare(id: AgentId) body { new_key: AgentId } -> Empty =
        |op, cx| cx.services.recovery.keeper.release(op.id, op.new_key).await?;

    /// As an organisation or heir, name a successor. The caller answers for a person having checked
    /// the new key.
    POST "/xp/recovery/kept/{id}/issue" Admin;
    IssueSuccession(id: AgentId) body { new_key: AgentId } -> Empty =
        |op, cx| cx.services.recovery.keeper.issue(op.id, op.new_key).await?;

    /// Accept a pending succession. The caller answers for a person having checked the new key.
    POST "/xp/recovery/kept/{id}/accept" Admin;
    AcceptSuccession(id: AgentId) body { new_key: AgentId } -> Succession =
        |op, cx| cx.services.recovery.keeper.accept(op.id, op.new_key).await?;
}

shapes! {
    Recovery {
        own: Option<Arrangement>,
        kept: Vec<Kept>,
        successions: Vec<Succession>,
        attempts: Vec<Attempt>,
    }
    NameHeir { agent: String, silence: Span }
}

/// Text that `Debug` does not show.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Passphrase(pub String);

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Passphrase(..)")
    }
}

async fn all(_: GetRecovery, cx: &Context) -> Result<Recovery> {
    let recovery = &cx.services.recovery;
    Ok(Recovery {
        own: recovery.owner.get().await?,
        kept: recovery.keeper.all().await?,
        successions: recovery.keeper.successions().await?,
        attempts: recovery.successor.all().await?,
    })
}

async fn plan(op: PlanRecovery, cx: &Context) -> Result<Arrangement> {
    let heir = |it: NameHeir| cx.resolve(&it.agent).map(|agent| Heir::new(agent, it.silence));
    let mut setup = Setup::default();
    setup.passphrase = op.passphrase.map(|it| it.0);
    setup.current_passphrase = op.current_passphrase.map(|it| it.0);
    setup.guardians = cx.resolve_all(&op.guardians)?.into_iter().collect();
    setup.threshold = op.threshold;
    setup.organization = op.organization.map(|name| cx.resolve(&name)).transpose()?;
    setup.heir = op.heir.map(heir).transpose()?;
    Ok(cx.services.recovery.owner.set_up(setup).await?)
}

async fn begin(op: BeginRecovery, cx: &Context) -> Result<Attempt> {
    let successor = &cx.services.recovery.successor;
    let from = cx.resolve(&op.from)?;
    Ok(match op.passphrase {
        Some(passphrase) => successor.with_passphrase(op.old_key, passphrase.0, from).await?,
        None => successor.begin(op.old_key, from).await?,
    })
}
