use std::sync::Arc;

use kith_node::{AgentId, ErrorCode, Grant, GrantId, Held, Node, UnixTime, XpError};
use schemars::JsonSchema;
use serde::Deserialize;

use super::State;
use crate::extract::{Body, Path, Query};
use crate::reply::{ApiResult, Reply};
use crate::types::{
    Certify, Chain, Empty, Grants, HeldChain, KeyRevoked, Keys, OneGrant, RevokeKey,
};

pub(super) async fn grants(api: State) -> Reply<Grants> {
    let grants =
        api.node.authority().grants().into_iter().map(|(id, grant)| describe(&api.node, id, grant));
    Reply(Grants { grants: grants.collect() })
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Force {
    /// Also take names that nothing offered here needs yet.
    #[serde(default)]
    pub(super) force: bool,
}

pub(super) async fn grant(
    api: State,
    Query(Force { force }): Query<Force>,
    Body(grant): Body<Grant>,
) -> ApiResult<OneGrant> {
    grant.check()?;
    if !force {
        api.node.services().check_scope(&grant.scope)?;
    }
    let id = api.node.authority().grant(grant.clone()).await?;
    Ok(Reply(describe(&api.node, id, Arc::new(grant))))
}

pub(super) async fn revoke_grant(api: State, Path(id): Path<GrantId>) -> ApiResult<OneGrant> {
    let grant = api
        .node
        .authority()
        .revoke_grant(id)
        .await?
        .ok_or_else(|| missing("there is no such grant"))?;
    Ok(Reply(OneGrant { id, grant, warning: None }))
}

fn describe(node: &Node, id: GrantId, grant: Arc<Grant>) -> OneGrant {
    let is_contact = |agent| node.gate().accepts(agent);
    let is_usable = is_contact(grant.grantee) || grant.organization.is_some_and(is_contact);
    let warnings = [
        (
            node.gate().is_revoked(grant.grantee),
            "it allows nothing and never will, since the grantee's key is revoked",
        ),
        (
            node.authority().is_grant_suspended(id),
            "it came from a backup or an earlier version, and is suspended; see `kith suspended`",
        ),
        (!is_usable, "it has no effect until the grantee is a known or trusted contact"),
        (
            grant.valid_until.is_some_and(|until| until.time() <= UnixTime::now()),
            "it has ended already",
        ),
    ];
    let warning = warnings.into_iter().find_map(|(holds, words)| holds.then(|| words.to_owned()));
    let warning = warning.or_else(|| {
        let fault = grant
            .scope
            .check()
            .and_then(|()| node.services().check_constraints(&grant.scope))
            .err()?;
        Some(format!("it may not do what it says: {}", fault.message()))
    });
    OneGrant { id, grant, warning }
}

pub(super) async fn keys(api: State) -> ApiResult<Keys> {
    let chains = api.node.authority().held().iter().map(held).collect();
    Ok(Reply(Keys {
        chains,
        certificates: api.node.authority().certificates().await?,
        revocations: api.node.authority().revoked_keys(),
    }))
}

pub(super) async fn certify(api: State, Body(request): Body<Certify>) -> ApiResult<Chain> {
    if request.certificate.scope.is_none() && !request.all {
        let words =
            "give the certificate a scope, or set `all` to let the key do all that this agent may";
        return Err(XpError::new(ErrorCode::FieldRequired, words).at("certificate.scope").into());
    }
    Ok(Reply(Chain {
        chain: api.node.authority().certify(request.certificate, request.under).await?,
    }))
}

/// This is not in the body, since an issuer writes that.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Installation {
    /// Let the chain's issuers list all that this agent sends and receives.
    #[serde(default)]
    share_history: bool,
}

pub(super) async fn install(
    api: State,
    Query(options): Query<Installation>,
    Body(request): Body<Chain>,
) -> ApiResult<HeldChain> {
    let installed = match options.share_history {
        true => api.node.authority().install_sharing_history(request.chain).await?,
        false => api.node.authority().install(request.chain).await?,
    };
    Ok(Reply(held(&installed)))
}

pub(super) async fn uninstall(api: State, Path(root): Path<AgentId>) -> ApiResult<Empty> {
    match api.node.authority().uninstall(root).await? {
        true => Ok(Reply(Empty {})),
        false => Err(missing("this agent holds no chain from that root").into()),
    }
}

pub(super) async fn revoke_key(
    api: State,
    Body(request): Body<RevokeKey>,
) -> ApiResult<KeyRevoked> {
    if request.key == api.node.agent_id() && !request.own_key {
        let words = "that is this agent's own key, which every node will then refuse for good; set this to confirm";
        return Err(XpError::new(ErrorCode::FieldRequired, words).at("own_key").into());
    }
    Ok(Reply(KeyRevoked {
        event: api.node.authority().revoke_key(request.key, &request.reason).await?,
    }))
}

fn held(held: &Held) -> HeldChain {
    HeldChain {
        root: held.root,
        certificates: held.chain.certificates().cloned().collect(),
        shares_history: held.credentials.shares_history,
    }
}

fn missing(words: &str) -> XpError {
    XpError::new(ErrorCode::EntityNotFound, words)
}
