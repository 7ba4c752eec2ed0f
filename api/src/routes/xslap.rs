//! The XSLAP hub.

use kith_ops::{Error, Result};
use kith_xslap::{SessionToken, TokenRequest};

use crate::request::Request;
use crate::router::Routes;

operations! {
    "XSLAP";

    /// Make a session token.
    POST "/xslap/tokens" Admin;
    IssueSessionToken body(claims: TokenRequest) -> SessionToken = issue;
}

pub(super) fn register_hub(routes: &mut Routes) {
    let hub = [
        ["POST", "/xslap/negotiate", "SignalR: negotiate a connection"],
        ["GET", "/xslap", "SignalR: the hub, which asks for a session token itself"],
    ];
    routes.add_foreign("XSLAP", None, &hub);
}

async fn issue(op: IssueSessionToken, request: &Request) -> Result<SessionToken> {
    let missing = || Error::not_found("this node runs no XSLAP hub");
    Ok(request.api.xslap.as_ref().ok_or_else(missing)?.issue(op.claims)?)
}
