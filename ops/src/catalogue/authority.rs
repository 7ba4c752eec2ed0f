//! Grants, key chains and revocations.

use std::borrow::Cow;
use std::sync::Arc;

use kith_node::team::{Name, TeamState};
use kith_node::{
    AgentId, Certificate, Credentials, ErrorCode, Grant, GrantId, Held, Node, Payload, Revoked,
    Signed, Statement, UnixTime, XpError,
};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

use crate::{Context, Empty, Error, Result};

operations! {
    "Authority";

    /// List the grants.
    GET "/xp/grants" Read;
    ListGrants -> Grants = grants;

    /// Make a grant. It allows `permissions` on `entities`, the calls that `capabilities` name, or
    /// both. Keys that are certified under the grantee may use it too, unless `delegable` is false.
    /// With `per_member`, a constraint's `$self` is the key that calls, and not the grantee. With
    /// `organization`, the grantee must be certified under that key. The same grant always has the
    /// same id. The grantee may be `@TEAM`, for whoever is a member at the time of a call.
    POST "/xp/grants" Trust;
    AddGrant query {
        /// Accept names that no offered service needs yet. Without this, they get 400.
        #[serde(default)] force: bool,
    } body(grant: NewGrant) -> OneGrant = grant;

    /// Revoke a grant. The reply has the grant that was revoked.
    DELETE "/xp/grants/{id}" Trust;
    RevokeGrant(id: GrantId) -> OneGrant = revoke_grant;

    /// List the key chains, certificates and revocations that this node has.
    GET "/xp/keys" Read;
    ListKeys -> Keys = keys;

    /// Certify a key, so that it can use this agent's grants. The reply has the key chain to give
    /// to that key's holder.
    POST "/xp/keys/certificates" Admin;
    Certify body {
        certificate: Certificate,
        /// The root of a key chain that this agent holds, if the certificate is to extend it.
        under: Option<AgentId>,
        /// Confirms that a certificate with no scope is to allow all that this agent may do.
        #[serde(default)] all: bool,
    } -> Chain = certify;

    /// Hold a key chain that was issued to this agent.
    POST "/xp/keys/chains" Admin;
    InstallChain query {
        // This is not in the body, since an issuer writes that.
        /// Let the chain's issuers list all that this agent sends and receives.
        #[serde(default)] share_history: bool,
    } body { chain: Credentials } -> HeldChain = install;

    /// Stop holding the key chain from a root.
    DELETE "/xp/keys/chains/{root}" Admin;
    UninstallChain(root: AgentId) -> Empty = uninstall;

    /// Revoke a key.
    POST "/xp/keys/revocations" Admin;
    RevokeKey body {
        key: AgentId,
        #[serde(default)] reason: String,
        /// Must be true if the key is this agent's own.
        #[serde(default)] own_key: bool,
    } -> KeyRevoked = revoke_key;
}

shapes! {
    /// The grants that this node has made.
    Grants { grants: Vec<OneGrant> }
    /// A grant, with its id.
    OneGrant {
        id: GrantId,
        grant: Arc<Grant>,
        /// The team that the grantee stands for, if it is one.
        #[serde(skip_serializing_if = "Option::is_none")]
        team: Option<Name>,
        /// Why the grant has no effect yet, or may not do what it says.
        #[serde(skip_serializing_if = "Option::is_none")]
        warning: Option<String>,
    }
    /// What this node knows of certified and revoked keys.
    Keys {
        /// The key chains that this agent holds.
        chains: Vec<HeldChain>,
        certificates: Vec<Signed<Certificate>>,
        revocations: Vec<Revoked>,
    }
    /// A key chain that this agent holds.
    HeldChain {
        /// The key at the top of the chain, whose grants this agent may use.
        root: AgentId,
        certificates: Vec<Certificate>,
        /// Whether its issuers may list this agent's events.
        #[serde(default)]
        shares_history: bool,
    }
    /// The signed revocation.
    KeyRevoked { event: Statement }
    /// A key chain that ends at the key that was certified.
    Chain { chain: Credentials }
}

/// A [`Grant`] as a request gives it, in which the grantee may be `@TEAM`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NewGrant(Payload);

impl NewGrant {
    fn resolve(&self, cx: &Context) -> Result<Grant> {
        let mut fields = self.0.to_value()?;
        match fields["grantee"].as_str().filter(|name| name.trim().starts_with('@')) {
            Some(team) => fields["grantee"] = cx.grantee(team)?.to_string().into(),
            None => return Ok(self.0.decode()?),
        }
        Ok(Payload::new(&fields)?.decode()?)
    }
}

impl From<Grant> for NewGrant {
    fn from(grant: Grant) -> Self {
        Self(Payload::new(&grant).expect("a grant is JSON"))
    }
}

impl JsonSchema for NewGrant {
    fn schema_name() -> Cow<'static, str> {
        "NewGrant".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        Grant::json_schema(generator)
    }
}

async fn grants(_: ListGrants, cx: &Context) -> Result<Grants> {
    let grants = cx.node.authority().grants().into_iter();
    Ok(Grants { grants: grants.map(|(id, grant)| describe(&cx.node, id, grant)).collect() })
}

async fn grant(AddGrant { force, grant }: AddGrant, cx: &Context) -> Result<OneGrant> {
    let grant = grant.resolve(cx)?;
    grant.check()?;
    if !force {
        cx.node.services().check_scope(&grant.scope)?;
    }
    let id = cx.node.authority().grant(grant.clone()).await?;
    Ok(describe(&cx.node, id, Arc::new(grant)))
}

async fn revoke_grant(RevokeGrant { id }: RevokeGrant, cx: &Context) -> Result<OneGrant> {
    let grant = cx.node.authority().revoke_grant(id).await?;
    let grant = grant.ok_or_else(|| Error::not_found("there is no such grant"))?;
    Ok(OneGrant { warning: None, ..describe(&cx.node, id, grant) })
}

fn describe(node: &Node, id: GrantId, grant: Arc<Grant>) -> OneGrant {
    let team = node.teams().of_party(grant.grantee).map(|team| team.name().clone());
    OneGrant { id, team, warning: warning(node, id, &grant), grant }
}

/// Why a grant does not do what it says, if it does not.
fn warning(node: &Node, id: GrantId, grant: &Grant) -> Option<String> {
    let is_contact = |agent| node.gate().accepts(agent);
    let team = node.teams().of_party(grant.grantee);
    let words = if node.gate().is_revoked(grant.grantee) {
        "it allows nothing and never will, since the grantee's key is revoked"
    } else if node.authority().is_grant_suspended(id) {
        "it came from a backup or an earlier version, and is suspended; see `kith suspended`"
    } else if team.as_ref().is_some_and(|team| team.state() != TeamState::Member) {
        "it has no effect while this agent takes no part in the team"
    } else if team.is_none()
        && !is_contact(grant.grantee)
        && !grant.organization.is_some_and(is_contact)
    {
        "it has no effect until the grantee is a known or trusted contact"
    } else if grant.valid_until.is_some_and(|until| until.time() <= UnixTime::now()) {
        "it has ended already"
    } else {
        let checked = grant.scope.check().and(node.services().check_constraints(&grant.scope));
        return Some(format!("it may not do what it says: {}", checked.err()?.message()));
    };
    Some(words.to_owned())
}

async fn keys(_: ListKeys, cx: &Context) -> Result<Keys> {
    let authority = cx.node.authority();
    let chains = authority.held().iter().map(held).collect();
    let certificates = authority.certificates().await?;
    Ok(Keys { chains, certificates, revocations: authority.revoked_keys() })
}

async fn certify(op: Certify, cx: &Context) -> Result<Chain> {
    if op.certificate.scope.is_none() && !op.all {
        let words =
            "give the certificate a scope, or set `all` to let the key do all that this agent may";
        return Err(XpError::new(ErrorCode::FieldRequired, words).at("certificate.scope").into());
    }
    Ok(Chain { chain: cx.node.authority().certify(op.certificate, op.under).await? })
}

async fn install(op: InstallChain, cx: &Context) -> Result<HeldChain> {
    Ok(held(&match op.share_history {
        true => cx.node.authority().install_sharing_history(op.chain).await?,
        false => cx.node.authority().install(op.chain).await?,
    }))
}

async fn uninstall(op: UninstallChain, cx: &Context) -> Result<Empty> {
    let missing = || Error::not_found("this agent holds no chain from that root");
    cx.node.authority().uninstall(op.root).await?.then_some(Empty {}).ok_or_else(missing)
}

async fn revoke_key(op: RevokeKey, cx: &Context) -> Result<KeyRevoked> {
    if op.key == cx.node.agent_id() && !op.own_key {
        let words = "that is this agent's own key, which every node will then refuse for good; set this to confirm";
        return Err(XpError::new(ErrorCode::FieldRequired, words).at("own_key").into());
    }
    Ok(KeyRevoked { event: cx.node.authority().revoke_key(op.key, &op.reason).await? })
}

fn held(held: &Held) -> HeldChain {
    HeldChain {
        root: held.root,
        certificates: held.chain.certificates().cloned().collect(),
        shares_history: held.credentials.shares_history,
    }
}
