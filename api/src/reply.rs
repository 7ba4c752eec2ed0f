//! An operation's reply or refusal, as an HTTP response.

use std::any::Any;

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use kith_ops::{DeliveryState, Error, Sent, Spec};
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;

use crate::openapi::Description;

/// What a route can answer with.
pub(crate) trait Reply {
    fn into_response(self, spec: &Spec) -> Response;

    /// Adds its statuses and bodies to the OpenAPI document.
    fn describe(description: &mut Description<'_>);
}

/// Data is sent as its fields, beside `"ok": true`.
impl<T: Serialize + JsonSchema + 'static> Reply for T {
    fn into_response(self, spec: &Spec) -> Response {
        match status(spec, &self) {
            status @ StatusCode::NO_CONTENT => status.into_response(),
            status => json(status, serde_json::to_vec(&Flat { ok: true, fields: self })),
        }
    }

    fn describe(description: &mut Description<'_>) {
        description.data(SchemaGenerator::subschema_for::<T>);
    }
}

#[derive(Serialize)]
struct Flat<T> {
    ok: bool,
    #[serde(flatten)]
    fields: T,
}

fn status(spec: &Spec, reply: &dyn Any) -> StatusCode {
    match reply.downcast_ref::<Sent>() {
        Some(sent) if sent.state != DeliveryState::Delivered => StatusCode::ACCEPTED,
        _ if spec.created => StatusCode::CREATED,
        _ if spec.no_content => StatusCode::NO_CONTENT,
        _ => StatusCode::OK,
    }
}

fn json(status: StatusCode, body: serde_json::Result<Vec<u8>>) -> Response {
    let headers = [(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))];
    match body {
        Ok(body) => (status, headers, body).into_response(),
        Err(cause) => (StatusCode::INTERNAL_SERVER_ERROR, cause.to_string()).into_response(),
    }
}

/// A file. Its sender's name and type for it stay out of the headers.
pub struct Content {
    pub(crate) size: u64,
    pub(crate) body: Body,
}

impl Content {
    pub(crate) const MEDIA_TYPE: &str = "application/octet-stream";
}

impl Reply for Content {
    fn into_response(self, _: &Spec) -> Response {
        let headers = [
            (header::CONTENT_TYPE, Self::MEDIA_TYPE.to_owned()),
            (header::CONTENT_LENGTH, self.size.to_string()),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff".to_owned()),
        ];
        (headers, self.body).into_response()
    }

    fn describe(description: &mut Description<'_>) {
        description.raw(Self::MEDIA_TYPE, "The file.");
    }
}

/// An error, as a response.
pub(crate) struct Refusal(pub(crate) Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.0.status());
        let status = status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let challenge = [(header::WWW_AUTHENTICATE, "Bearer")];
        let challenge = (status == StatusCode::UNAUTHORIZED).then_some(challenge);
        (status, challenge, Json(Flat { ok: false, fields: self.0.failure() })).into_response()
    }
}
