//! Keeps out web pages and other accounts.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;

use crate::error::ApiError;
use crate::server::Api;

pub(crate) async fn check(
    State(api): State<Arc<Api>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    if !is_local(request.headers()) {
        let advice = "the Host or Origin is not this API's; call it as localhost or 127.0.0.1, and not from a web page";
        return Err(ApiError::new(StatusCode::FORBIDDEN, "FOREIGN_ORIGIN", advice));
    }
    if request.uri().path() != "/health" && !has_token(request.headers(), &api.endpoint.token) {
        let advice = "send `Authorization: Bearer TOKEN`, with the token from the api-token file in the daemon's home";
        return Err(ApiError::new(StatusCode::UNAUTHORIZED, "UNAUTHORIZED", advice));
    }
    Ok(next.run(request).await)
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

fn has_token(headers: &HeaderMap, token: &str) -> bool {
    text(headers, header::AUTHORIZATION).and_then(|value| value.split_once(' ')).is_some_and(
        |(scheme, given)| {
            scheme.eq_ignore_ascii_case("bearer")
                && bool::from(given.trim().as_bytes().ct_eq(token.as_bytes()))
        },
    )
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}
