//! What a restore or an upgrade has suspended.

use kith_services::group::Restored;

use super::State;
use crate::reply::{ApiResult, Reply};
use crate::types::Suspended;

pub(super) async fn show(api: State) -> ApiResult<Suspended> {
    Ok(Reply(describe(
        api.node.restore().suspended().await?,
        api.services.groups.restored().await?,
    )))
}

pub(super) async fn confirm(api: State) -> ApiResult<Suspended> {
    let groups = api.services.groups.review_restored().await?;
    Ok(Reply(describe(api.node.restore().confirm().await?, groups)))
}

fn describe(found: Option<kith_node::Suspended>, groups: Vec<Restored>) -> Suspended {
    let suspended = found.is_some();
    let kith_node::Suspended {
        is_restored,
        recipients,
        grants,
        services,
        invitations,
        key_chains,
        ..
    } = found.unwrap_or_default();
    Suspended {
        suspended,
        restored: is_restored,
        recipients,
        grants,
        services,
        invitations,
        key_chains,
        groups,
    }
}
