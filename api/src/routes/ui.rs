//! The dashboard: its files, which hold nothing of this node's, and the way in.

use axum::http::header;
use axum::response::{IntoResponse, Response};

use super::State;
use crate::error::ApiError;
use crate::extract::{Path, SmallBody};
use crate::guard::Bearer;
use crate::openapi::{Operation, Part};
use crate::reply::Created;
use crate::types::{DashboardLink, NewToken, OpenSession};

/// With trusted types and no policy for them, a script cannot turn text into markup even by mistake.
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
    "text/javascript; charset=utf-8": "app.js" "api.js" "dom.js" "parts.js" "map.js" "unsent.js" "outbox.js"
        "overview.js" "contacts.js" "contact.js" "requests.js" "messages.js" "services.js" "invite.js";
};

/// A media type, and the text.
#[derive(Clone, Copy)]
pub(super) struct File(&'static str, &'static str);

impl IntoResponse for File {
    fn into_response(self) -> Response {
        let headers = [
            (header::CONTENT_TYPE, self.0),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            (header::CACHE_CONTROL, "no-store"),
        ];
        (headers, self.1).into_response()
    }
}

impl Part for File {
    fn describe(operation: &mut Operation<'_>) {
        operation.raw("*/*", "The file.");
    }
}

pub(super) async fn page() -> Result<File, ApiError> {
    file(Path("index.html".to_owned())).await
}

pub(super) async fn file(Path(name): Path<String>) -> Result<File, ApiError> {
    let found = FILES.iter().find(|(listed, _)| *listed == name);
    found
        .map(|(_, file)| *file)
        .ok_or_else(|| ApiError::not_found("the dashboard has no such file"))
}

/// The code is in the fragment, which a browser sends to no server.
pub(super) async fn link(api: State, bearer: Bearer) -> Created<DashboardLink> {
    let (code, expires_at) = api.tokens.link(bearer.ended());
    Created(DashboardLink {
        url: format!("http://{}/ui#code={code}", api.endpoint.address),
        expires_at,
    })
}

pub(super) async fn open_session(
    api: State,
    SmallBody(request): SmallBody<OpenSession>,
) -> Result<Created<NewToken>, ApiError> {
    api.tokens.open_session(&request.code).map(Created)
}
