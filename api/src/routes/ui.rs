//! The dashboard: its files, which hold nothing of this node's, and the way in.

use axum::http::header;
use axum::response::{IntoResponse, Response};
use kith_node::UnixTime;
use kith_ops::{Error, Result, Spec, shapes};

use super::NewToken;
use crate::openapi::Description;
use crate::reply::Reply;
use crate::request::Request;

operations! {
    "Dashboard";

    /// Give the dashboard's page.
    GET "/ui" Open;
    GetPage -> File = |_, _| file("index.html")?;

    /// Give one of the dashboard's files.
    GET "/ui/files/{name}" Open;
    GetPageFile(name: String) -> File = |op, _| file(&op.name)?;

    /// Make a link that opens the dashboard once, within five minutes.
    POST "/ui/links" Admin, created;
    LinkToDashboard -> DashboardLink = link;

    /// Exchange a dashboard link's code for a token. The token has the scopes `messages` and
    /// `trust`, and lasts 12 hours.
    POST "/ui/sessions" Open, created;
    OpenSession body { code: String } -> NewToken =
        |op, request| request.api.tokens.open_session(&op.code)?;
}

shapes! {
    /// A link that signs in to the dashboard.
    DashboardLink { url: String, expires_at: UnixTime }
}

/// With trusted types and no policy for them, no script can turn text into markup by mistake.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($media_type:literal: $($name:literal)*;)*) => {
        &[$($(($name, File($media_type, include_str!(concat!("../../ui/", $name)))),)*)*]
    };
}

const FILES: &[(&str, File)] = files! {
    "text/html; charset=utf-8": "index.html";
    "text/css; charset=utf-8": "style.css";
    "image/svg+xml": "icon.svg";
    "text/javascript; charset=utf-8":
        "api.js" "app.js" "board.js" "composer.js" "contact.js" "contacts.js" "conversation.js"
        "delegation.js" "dom.js" "drafts.js" "files.js" "group.js" "invitation.js" "invite.js"
        "kept.js" "map.js" "members.js" "membership.js" "messages.js" "names.js" "notes.js"
        "outbox.js" "overview.js" "parts.js" "proposal.js" "receipts.js" "requests.js" "room.js"
        "services.js" "session.js" "task.js" "team.js" "teams.js" "thread.js" "transfer.js"
        "unsent.js" "work.js";
};

/// A media type, and the text.
#[derive(Clone, Copy)]
pub struct File(&'static str, &'static str);

impl Reply for File {
    fn into_response(self, _: &Spec) -> Response {
        let headers = [
            (header::CONTENT_TYPE, self.0),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            (header::CACHE_CONTROL, "no-store"),
        ];
        (headers, self.1).into_response()
    }

    fn describe(description: &mut Description<'_>) {
        description.raw("*/*", "The file.");
    }
}

fn file(name: &str) -> Result<File> {
    let found = FILES.iter().find(|(listed, _)| *listed == name);
    found.map(|(_, file)| *file).ok_or_else(|| Error::not_found("the dashboard has no such file"))
}

/// The code is in the fragment, which a browser sends to no server.
async fn link(_: LinkToDashboard, Request { api, ended, .. }: &Request) -> Result<DashboardLink> {
    let (code, expires_at) = api.tokens.link(ended.clone());
    Ok(DashboardLink { url: format!("http://{}/ui#code={code}", api.endpoint.address), expires_at })
}
