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

    /// Show this agent's recovery plan, its contacts' plans, and any successions and attempts. It
    /// first asks the contacts that are at hand to confirm this agent's plan.
    GET "/xp/recovery" Admin;
    GetRecovery -> Recovery = all;

    /// Make or replace this agent's recovery plan.
    PUT "/xp/recovery" Admin;
    PlanRecovery body #[derive(Default)] #[serde(default, deny_unknown_fields)] {
        /// Whoever knows this can name the successor. A plan without one can never be replaced.
        passphrase: Option<Passphrase>,
        /// The passphrase of the plan that this one replaces.
        current_passphrase: Option<Passphrase>,
        /// The contacts that each keep a share of the recovery key.
        guardians: Vec<String>,
        /// How many guardians are enough: by default, more than half.
        threshold: Option<u8>,
        /// A contact that may name the successor at any time.
        organization: Option<String>,
        heir: Option<NameHeir>,
    } -> Arrangement = plan;

    /// Begin an attempt to become another key's successor.
    POST "/xp/recovery/attempts" Admin;
    BeginRecovery body {
        old_key: AgentId,
        /// With a passphrase, one of the old key's mailboxes. Otherwise its organisation, its heir,
        /// or a guardian that will give a share.
        from: String,
        /// The passphrase of the old key's plan.
        passphrase: Option<Passphrase>,
    } -> Attempt = begin;

    /// Show the attempt on an old key. With `wait_ms`, it waits until the attempt is `recovered`.
    GET "/xp/recovery/attempts/{id}" Admin;
    GetAttempt(id: AgentId) query { wait_ms: Option<u64> } -> Attempt =
        |op, cx| cx.services.recovery.successor.get(op.id, wait(op.wait_ms)?).await?;

    /// Give up the attempt on an old key.
    DELETE "/xp/recovery/attempts/{id}" Admin;
    AbandonAttempt(id: AgentId) -> Empty =
        |op, cx| cx.services.recovery.successor.abandon(op.id).await?;

    /// Tell one more contact of the new key.
    POST "/xp/recovery/attempts/{id}/announce" Admin;
    AnnounceSuccession(id: AgentId) body { to: String } -> Empty =
        |op, cx| cx.services.recovery.successor.announce(op.id, cx.resolve(&op.to)?).await?;

    /// Decide on the waiting `changes` to the old key's contacts.
    POST "/xp/recovery/attempts/{id}/review" Admin;
    ReviewContacts(id: AgentId) body #[serde(deny_unknown_fields)] {
        /// The agents whose changes are made. The other changes are discarded.
        accept: Vec<AgentId>,
    } -> Attempt =
        |op, cx| cx.services.recovery.successor.review(op.id, &op.accept.into_iter().collect()).await?;

    /// Confirm a contact's plan. Call this only once a person has checked the recovery key.
    POST "/xp/recovery/kept/{id}/confirm" Admin;
    ConfirmPlan(id: AgentId) body { recovery_key: AgentId } -> Kept =
        |op, cx| cx.services.recovery.keeper.confirm(op.id, op.recovery_key).await?;

    /// Drop a contact's plan.
    DELETE "/xp/recovery/kept/{id}" Admin;
    ForgetPlan(id: AgentId) -> Empty = |op, cx| cx.services.recovery.keeper.forget(op.id).await?;

    /// As a guardian, give an old key's share to a new key.
    /// Call this only once a person has checked the new key.
    POST "/xp/recovery/kept/{id}/release" Admin;
    ReleaseShare(id: AgentId) body { new_key: AgentId } -> Empty =
        |op, cx| cx.services.recovery.keeper.release(op.id, op.new_key).await?;

    /// As an organisation or heir, name an old key's successor.
    /// Call this only once a person has checked the new key.
    POST "/xp/recovery/kept/{id}/issue" Admin;
    IssueSuccession(id: AgentId) body { new_key: AgentId } -> Empty =
        |op, cx| cx.services.recovery.keeper.issue(op.id, op.new_key).await?;

    /// Accept an old key's pending succession.
    /// Call this only once a person has checked the new key.
    POST "/xp/recovery/kept/{id}/accept" Admin;
    AcceptSuccession(id: AgentId) body { new_key: AgentId } -> Succession =
        |op, cx| cx.services.recovery.keeper.accept(op.id, op.new_key).await?;
}

shapes! {
    /// All that this node keeps for recovery.
    Recovery {
        own: Option<Arrangement>,
        kept: Vec<Kept>,
        successions: Vec<Succession>,
        attempts: Vec<Attempt>,
    }
    /// A contact that may name the successor, once this agent has gone unheard for `silence`.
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
