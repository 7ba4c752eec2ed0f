//! Keeps out web pages and other accounts, and holds each token to its scopes.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequestParts, MatchedPath, Request, State};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use futures::StreamExt;
use kith_mcp::Pass;
use kith_node::{AgentId, Kind, Node};
use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;

use crate::error::ApiError;
use crate::server::Api;
use crate::tokens::Token;
use crate::types::Scope;

/// The guard of one listener.
#[derive(Clone)]
pub(crate) struct Guard {
    pub(crate) api: Arc<Api>,
    /// What a request needs if it is for no listed route.
    pub(crate) otherwise: Scope,
}

pub(crate) async fn check(
    State(guard): State<Guard>,
    mut request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    if !is_local(request.headers()) {
        let advice = "the Host or Origin is not this API's; call it as localhost or 127.0.0.1, and not from a web page";
        return Err(ApiError::new(StatusCode::FORBIDDEN, "FOREIGN_ORIGIN", advice));
    }
    let secret = secret(request.headers()).unwrap_or_default();
    if bool::from(secret.as_bytes().ct_eq(guard.api.endpoint.token.as_bytes())) {
        request.extensions_mut().insert(Pass::new(false, CancellationToken::new()));
        request.extensions_mut().insert(Bearer::Owner);
        return Ok(next.run(request).await);
    }
    let Some(scope) = guard.needed(&request) else { return Ok(next.run(request).await) };
    let token = guard.api.tokens.find(secret).ok_or_else(|| {
        ApiError::unauthorized(
            "send `Authorization: Bearer TOKEN`, with the token from the api-token file in the daemon's home, \
             or one from `kith tokens create` that has not been revoked or expired. For the dashboard, run `kith ui`",
        )
    })?;
    let ended = token.ended.clone();
    let bearer = Bearer::Scoped(token);
    bearer.require(scope, "this route")?;
    request.extensions_mut().insert(Pass::new(!bearer.has(Scope::Admin), ended.clone()));
    request.extensions_mut().insert(bearer);

    let response = ended.run_until_cancelled(next.run(request)).await;
    let response = response
        .ok_or_else(|| ApiError::unauthorized("the token has been revoked, or has expired"))?;
    Ok(response.map(|body| match body.size_hint().exact() {
        Some(_) => body,
        None => Body::from_stream(body.into_data_stream().take_until(ended.cancelled_owned())),
    }))
}

impl Guard {
    fn needed(&self, request: &Request) -> Option<Scope> {
        let Some(path) = request.extensions().get::<MatchedPath>() else {
            return Some(Scope::Read);
        };
        let method = if request.method() == Method::HEAD { &Method::GET } else { request.method() };
        let at_path = || self.api.routes.iter().filter(|route| route.path == path.as_str());
        match (at_path().find(|route| route.method == method), at_path().next()) {
            (Some(route), _) => route.scope,
            // The router has nothing for it but a refusal.
            (_, Some(other)) if other.handling.is_own() => Some(Scope::Read),
            _ => Some(self.otherwise),
        }
    }
}

/// Whoever made a request.
#[derive(Clone, Default)]
pub(crate) enum Bearer {
    /// No token was checked, so nothing that needs a scope is allowed.
    #[default]
    Anonymous,
    /// The holder of a scoped token.
    Scoped(Arc<Token>),
    /// The holder of `api-token`.
    Owner,
}

impl Bearer {
    /// Refuses an event or a call that would do what the token's routes cannot.
    pub(crate) fn may_send(&self, node: &Node, to: AgentId, kind: &Kind) -> Result<(), ApiError> {
        node.core().privilege(to, kind).map_or(Ok(()), |what| self.require(Scope::Admin, what))
    }

    /// Cancelled once the token is of no more use.
    pub(crate) fn ended(&self) -> CancellationToken {
        match self {
            Self::Scoped(token) => token.ended.clone(),
            Self::Anonymous | Self::Owner => CancellationToken::new(),
        }
    }

    pub(crate) fn has(&self, scope: Scope) -> bool {
        match self {
            Self::Anonymous => false,
            Self::Scoped(token) => {
                [scope, Scope::Admin].iter().any(|it| token.info.scopes.contains(it))
            }
            Self::Owner => true,
        }
    }

    pub(crate) fn require(&self, scope: Scope, what: &str) -> Result<(), ApiError> {
        self.has(scope).then_some(()).ok_or_else(|| {
            let advice = format_args!(
                "{what} needs a token with the scope `{scope}`; `kith tokens create` makes one"
            );
            ApiError::new(StatusCode::FORBIDDEN, "SCOPE_REQUIRED", advice)
        })
    }
}

impl<S: Sync> FromRequestParts<S> for Bearer {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(parts.extensions.get().cloned().unwrap_or_default())
    }
}

/// A page can reach loopback through a DNS name of its own, but its `Host` then gives it away.
fn is_local(headers: &HeaderMap) -> bool {
    let Some(host) = text(headers, header::HOST) else { return false };
    let is_loopback = host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    });
    let same_origin = !headers.contains_key(header::ORIGIN)
        || text(headers, header::ORIGIN).and_then(|origin| origin.strip_prefix("http://"))
            == Some(host);
    is_loopback && same_origin
}

fn secret(headers: &HeaderMap) -> Option<&str> {
    let (scheme, secret) = text(headers, header::AUTHORIZATION)?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| secret.trim())
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_request_whose_token_was_not_checked_has_no_scope() {
        let (mut parts, ()) = axum::http::Request::new(()).into_parts();
        let Ok(bearer) = Bearer::from_request_parts(&mut parts, &()).now_or_never().unwrap();
        assert!(!bearer.has(Scope::Read) && !bearer.has(Scope::Admin));
    }
}
