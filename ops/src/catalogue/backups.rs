//! What a restore or an upgrade has suspended.

use kith_node::{AgentId, GrantId, UnixTime};
use kith_services::group::Restored;

use crate::{Context, Result};

operations! {
    "Backups";

    /// Show what a restore or an upgrade has suspended.
    GET "/suspended" Read;
    GetSuspended -> Suspended = show;

    /// Put all that is suspended back in force. The reply lists it.
    POST "/suspended/confirm" Admin;
    ConfirmSuspended -> Suspended = confirm;

    /// Release only some agents' mail and files. The reply lists what is still suspended.
    POST "/suspended/release" Admin;
    Release body {
        /// The agents whose mail and files may leave.
        agents: Vec<AgentId>,
    } -> Suspended = release;
}

shapes! {
    /// What a restore or an upgrade has suspended.
    Suspended {
        /// Whether anything waits, or until this request waited, to be confirmed.
        suspended: bool,
        /// Whether a restore is the cause. If not, an upgrade has suspended some grants.
        restored: bool,
        /// When the backup was made, if it says.
        backed_up_at: Option<UnixTime>,
        /// The keys whose mail and files are held back.
        recipients: Vec<AgentId>,
        grants: Vec<GrantId>,
        /// The names of the suspended services.
        services: Vec<String>,
        /// How many of the backup's invitations would still be good.
        invitations: usize,
        /// How many key chains the backup had issued, held or been shown.
        key_chains: usize,
        /// The backup's groups, and what their members have said of them since.
        groups: Vec<kith_services::group::Restored>,
    }
}

async fn show(_: GetSuspended, cx: &Context) -> Result<Suspended> {
    Ok(describe(cx.node.restore().suspended().await?, cx.services.groups.restored().await?))
}

async fn confirm(_: ConfirmSuspended, cx: &Context) -> Result<Suspended> {
    let groups = cx.services.groups.review_restored().await?;
    Ok(describe(cx.node.restore().confirm().await?, groups))
}

async fn release(op: Release, cx: &Context) -> Result<Suspended> {
    cx.services.groups.review_restored().await?;
    cx.node.restore().release(op.agents).await?;
    show(GetSuspended {}, cx).await
}

fn describe(found: Option<kith_node::Suspended>, groups: Vec<Restored>) -> Suspended {
    let suspended = found.is_some();
    let found = found.unwrap_or_default();
    Suspended {
        suspended,
        restored: found.is_restored,
        backed_up_at: found.backed_up_at,
        recipients: found.recipients,
        grants: found.grants,
        services: found.services,
        invitations: found.invitations,
        key_chains: found.key_chains,
        groups,
    }
}
