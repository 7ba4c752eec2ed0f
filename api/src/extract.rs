//! axum's extractors, with refusals in this API's shape.

use std::sync::Arc;
use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::{self, FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use futures::StreamExt;
use kith_xprotocol::json;
use serde::de::DeserializeOwned;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use crate::error::ApiError;
use crate::server::Api;

const DRAINED: usize = 256 << 20;
/// A body this small costs less than its connection does, and never waits for room.
const SMALL_BODY: usize = 16 * 1024;
/// The bytes of large messages that may be in hand at once.
pub(crate) const ROOM: usize = 16 << 20;
const ROOM_PATIENCE: Duration = Duration::from_secs(30);

/// A message to send, read only once there is room for it in memory.
///
/// The room is taken until the second field is dropped. Routes that control the node ask for none,
/// so they answer however many messages wait.
pub(crate) struct Message<B>(pub(crate) B, pub(crate) Room);

pub(crate) type Room = Option<OwnedSemaphorePermit>;

impl<B: FromRequest<Arc<Api>, Rejection = ApiError>> FromRequest<Arc<Api>> for Message<B> {
    type Rejection = ApiError;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, ApiError> {
        let stated = request.body().size_hint().upper().and_then(|size| size.try_into().ok());
        let size = stated.unwrap_or(usize::MAX).min(body_limit(api)).min(ROOM);
        let mut room = None;
        if size > SMALL_BODY {
            let wait = api.room.clone().acquire_many_owned(size as u32);
            let Ok(Ok(permit)) = timeout(ROOM_PATIENCE, wait).await else {
                read_up_to(0, request).await?;
                let advice = "too many large messages are being sent at once; send this one again";
                return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, "CONGESTED", advice));
            };
            room = Some(permit);
        }
        Ok(Self(B::from_request(request, api).await?, room))
    }
}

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

/// Room for base64 and white space around the largest payload. The node checks the payload.
fn body_limit(api: &Api) -> usize {
    let limits = api.node.limits();
    4 * limits.event_payload.max(limits.topic_message) + 64 * 1024
}

async fn read(request: Request, api: &Api) -> Result<Vec<u8>, ApiError> {
    let (limits, limit) = (api.node.limits(), body_limit(api));
    let Some(bytes) = read_up_to(limit, request).await? else {
        return Err(ApiError::too_large(format_args!(
            "the request is over {limit} bytes; limits.event_payload is {} and limits.topic_message is {}",
            limits.event_payload, limits.topic_message
        )));
    };
    match bytes.trim_ascii() {
        [] => Ok(b"{}".into()),
        [b'{', ..] => Ok(bytes),
        _ => Err(ApiError::invalid("the body must be a JSON object")),
    }
}

/// Reads on past `limit`, since a client that is still writing would not see a refusal.
async fn read_up_to(limit: usize, request: Request) -> Result<Option<Vec<u8>>, ApiError> {
    let (mut chunks, mut bytes, mut size) = (request.into_body().into_data_stream(), Vec::new(), 0);
    while size < limit + DRAINED
        && let Some(chunk) = chunks.next().await
    {
        let chunk = chunk.map_err(|_| ApiError::invalid("the request was cut short"))?;
        size += chunk.len();
        if size <= limit {
            bytes.extend_from_slice(&chunk);
        }
    }
    Ok((size <= limit).then_some(bytes))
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
