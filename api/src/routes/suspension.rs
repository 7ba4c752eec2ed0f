//! What a restore or an upgrade has suspended.

use kith_services::group::Restored;

use super::State;
use crate::extract::Body;
use crate::reply::{ApiResult, Reply};
use crate::types::{Release, Suspended};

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

pub(super) async fn release(api: State, Body(request): Body<Release>) -> ApiResult<Suspended> {
    api.services.groups.review_restored().await?;
    api.node.restore().release(request.agents).await?;
    show(api).await
}

fn describe(found: Option<kith_node::Suspended>, groups: Vec<Restored>) -> Suspended {
    let suspended = found.is_some();
    let kith_node::Suspended {
        is_restored,
        backed_up_at,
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
        backed_up_at,
        recipients,
        grants,
        services,
        invitations,
        key_chains,
        groups,
    }
}
