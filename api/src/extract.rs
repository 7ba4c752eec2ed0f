//! axum's extractors, with refusals in this API's shape.

use std::sync::Arc;

use axum::extract::{self, FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use kith_xprotocol::json;
use serde::de::DeserializeOwned;

use crate::error::ApiError;
use crate::room::Place;
use crate::server::Api;

/// Defines an extractor for a JSON object, in which an empty body counts as `{}`.
macro_rules! body {
    ($(#[$doc:meta])* $name:ident($($place:ident: $Place:ty)?), $room:ident) => {
        $(#[$doc])*
        pub(crate) struct $name<T>(pub(crate) T $(, pub(crate) $Place)?);

        impl<T: DeserializeOwned> FromRequest<Arc<Api>> for $name<T> {
            type Rejection = ApiError;

            async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, ApiError> {
                let read = api.rooms.$room.read(request, api.node.limits()).await?;
                let value = parse(&read.0)?;
                $(let $place = read.1;)?
                Ok(Self(value $(, $place)?))
            }
        }
    };
}

body! {
    /// A JSON body.
    Body(), others
}
body! {
    /// A message, with the place in memory that it keeps until the node has accepted it.
    MessageBody(place: Place), messages
}
body! {
    /// A call, with the place in memory that it keeps until it has a share of its service's.
    CallBody(place: Place), calls
}

/// A body from anyone at all, which must not take up the room that holders of a token need.
pub(crate) struct SmallBody<T>(pub(crate) T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for SmallBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let body = axum::body::to_bytes(request.into_body(), 1024).await;
        parse(&body.map_err(|_| ApiError::too_large("the body is over 1 KiB"))?).map(Self)
    }
}

/// A refusal has XProtocol's code for the fault, and the path to the field.
fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, ApiError> {
    let text = str::from_utf8(body).map_err(|_| ApiError::invalid("the body must be UTF-8"))?;
    match text.trim_ascii() {
        "" => Ok(json::decode("{}")?),
        object if object.starts_with('{') => Ok(json::decode(text)?),
        _ => Err(ApiError::invalid("the body must be a JSON object")),
    }
}

/// Defines an extractor that differs from axum's only in its refusal.
macro_rules! from_parts {
    ($name:ident) => {
        pub(crate) struct $name<T>(pub(crate) T);

        impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for $name<T> {
            type Rejection = ApiError;

            async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
                let extracted = extract::$name::from_request_parts(parts, state).await;
                extracted
                    .map(|value| Self(value.0))
                    .map_err(|cause| ApiError::invalid(cause.body_text()))
            }
        }
    };
}

from_parts!(Path);
from_parts!(Query);

/// The place in the inbox at which a stream broke off.
pub(crate) struct LastEventId(pub(crate) Option<u64>);

impl LastEventId {
    pub(crate) const HEADER: &str = "Last-Event-ID";
}

impl<S: Sync> FromRequestParts<S> for LastEventId {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let seq = parts.headers.get(Self::HEADER).map(|value| {
            let seq = value.to_str().ok().and_then(|text| text.parse().ok());
            seq.ok_or_else(|| {
                ApiError::invalid("Last-Event-ID is the seq of the last item that was read")
            })
        });
        seq.transpose().map(Self)
    }
}
