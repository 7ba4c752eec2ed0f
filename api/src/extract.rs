//! axum's extractors, with refusals in this API's shape.

use std::sync::Arc;

use axum::extract::{self, FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use futures::StreamExt;
use kith_xprotocol::json;
use serde::de::DeserializeOwned;

use crate::error::ApiError;
use crate::server::Api;

const DRAINED: usize = 256 << 20;

/// A JSON body. An empty one counts as `{}`.
pub(crate) struct Body<T>(pub(crate) T);

impl<T: DeserializeOwned> FromRequest<Arc<Api>> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, ApiError> {
        serde_json::from_slice(&read(request, api).await?)
            .map(Self)
            .map_err(|cause| ApiError::invalid(format_args!("in the body: {cause}")))
    }
}

/// The same, refused with XProtocol's code for the fault and the path to the field.
pub(crate) struct XpBody<T>(pub(crate) T);

impl<T: DeserializeOwned> FromRequest<Arc<Api>> for XpBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, ApiError> {
        let text = String::from_utf8(read(request, api).await?);
        let text = text.map_err(|_| ApiError::invalid("the body must be UTF-8"))?;
        Ok(Self(json::decode(&text)?))
    }
}

async fn read(request: Request, api: &Api) -> Result<Vec<u8>, ApiError> {
    // Room for base64 and white space around the largest payload. The node checks the payload.
    let limits = api.node.limits();
    let limit = 4 * limits.event_payload.max(limits.topic_message) + 64 * 1024;
    let (mut chunks, mut bytes, mut size) = (request.into_body().into_data_stream(), Vec::new(), 0);
    // Read on past the limit, since a client that is still writing would not see the refusal.
    while size < limit + DRAINED
        && let Some(chunk) = chunks.next().await
    {
        let chunk = chunk.map_err(|_| ApiError::invalid("the request was cut short"))?;
        size += chunk.len();
        if size <= limit {
            bytes.extend_from_slice(&chunk);
        }
    }
    if size > limit {
        return Err(ApiError::too_large(format_args!(
            "the request is over {limit} bytes; limits.event_payload is {} and limits.topic_message is {}",
            limits.event_payload, limits.topic_message
        )));
    }
    match bytes.trim_ascii() {
        [] => Ok(b"{}".into()),
        [b'{', ..] => Ok(bytes),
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
