//! Keeps out web pages and other accounts, and holds each token to its scopes.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{MatchedPath, Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use futures::StreamExt;
use kith_ops::{Code, Error, Pass, Scope, Scopes};
use subtle::ConstantTimeEq;

use crate::reply::Refusal;
use crate::server::Api;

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
) -> Result<Response, Refusal> {
    if !is_local(request.headers()) {
        let advice = "the Host or Origin is not this API's; call it as localhost or 127.0.0.1, and not from a web page";
        return Err(Error::new(Code::FOREIGN_ORIGIN, advice).into());
    }
    let secret = secret(request.headers()).unwrap_or_default();
    if bool::from(secret.as_bytes().ct_eq(guard.api.endpoint.token.as_bytes())) {
        request.extensions_mut().insert(Pass { scopes: Scopes::ALL, ..Pass::default() });
        return Ok(next.run(request).await);
    }
    let Some(scope) = guard.needed(&request) else { return Ok(next.run(request).await) };
    let advice = "send `Authorization: Bearer TOKEN`, with the token from the api-token file in the \
        daemon's home, or one from `kith tokens create` that has not been revoked or expired. For the \
        dashboard, run `kith ui`";
    let token =
        guard.api.tokens.find(secret).ok_or_else(|| Error::new(Code::UNAUTHORIZED, advice))?;
    let ended = token.ended.clone();
    let scopes = Scopes::from_iter(token.info.scopes.iter().copied());
    scopes.require(scope, "this route")?;
    request.extensions_mut().insert(Pass { scopes, ended: ended.clone() });

    let response = ended.run_until_cancelled(next.run(request)).await;
    let response = response.ok_or_else(|| {
        Error::new(Code::UNAUTHORIZED, "the token has been revoked, or has expired")
    })?;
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
        let at_path = || self.api.routes.0.iter().filter(|route| route.spec.path == path.as_str());
        match (at_path().find(|route| route.spec.method == method), at_path().next()) {
            (Some(route), _) => route.spec.scope,
            // The router has nothing for it but a refusal.
            (_, Some(other)) if other.handler.is_some() => Some(Scope::Read),
            _ => Some(self.otherwise),
        }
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
