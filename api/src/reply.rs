//! What a route answers with. The type says which statuses and bodies the OpenAPI document lists.

use axum::Json;
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::error::ApiError;
use crate::types::{DeliveryState, Sent};

pub(crate) type ApiResult<T> = Result<Reply<T>, ApiError>;

/// A reply's fields, beside `"ok": true`.
pub(crate) struct Reply<T>(pub(crate) T);

#[derive(Serialize)]
pub(crate) struct Flat<T> {
    pub(crate) ok: bool,
    #[serde(flatten)]
    pub(crate) fields: T,
}

impl<T: Serialize> IntoResponse for Reply<T> {
    fn into_response(self) -> Response {
        Json(Flat { ok: true, fields: self.0 }).into_response()
    }
}

/// The same, as 201.
pub(crate) struct Created<T>(pub(crate) T);

impl<T: Serialize> IntoResponse for Created<T> {
    fn into_response(self) -> Response {
        (StatusCode::CREATED, Reply(self.0)).into_response()
    }
}

/// 200 for an event that is delivered, and 202 for one that is on its way.
pub(crate) struct Accepted(pub(crate) Sent);

impl IntoResponse for Accepted {
    fn into_response(self) -> Response {
        let is_done = self.0.state == DeliveryState::Delivered;
        (if is_done { StatusCode::OK } else { StatusCode::ACCEPTED }, Reply(self.0)).into_response()
    }
}

/// A file. Its sender's name and type for it stay out of the headers.
pub(crate) struct Content {
    pub(crate) size: u64,
    pub(crate) body: Body,
}

impl Content {
    pub(crate) const MEDIA_TYPE: &str = "application/octet-stream";
}

impl IntoResponse for Content {
    fn into_response(self) -> Response {
        let headers = [
            (header::CONTENT_TYPE, Self::MEDIA_TYPE.to_owned()),
            (header::CONTENT_LENGTH, self.size.to_string()),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff".to_owned()),
        ];
        (headers, self.body).into_response()
    }
}
