use std::io::{self, Read};

use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::stream;
use kith_axp::{Cart, Code, Commerce, Error, OpenCapsule, Seller, Summary, Updates, Verified};
use kith_node::{Kind, Payload, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{State, recipient};
use crate::error::ApiError;
use crate::extract::{Body, Path, Query};
use crate::guard::Bearer;
use crate::openapi::{Operation, Part};
use crate::reply::{ApiResult, Content, Created, Reply};
use crate::types::{Empty, Scope};

const TIMESTAMP: &str = "X-AXP-Timestamp";
const CHUNK: u64 = 256 * 1024;

pub(super) async fn summary(api: State) -> ApiResult<Summary> {
    Ok(Reply(commerce(&api)?.summary().await?))
}

pub(super) async fn reload(api: State) -> ApiResult<Empty> {
    commerce(&api)?.reload().await?;
    Ok(Reply(Empty {}))
}

/// A tool's output as it is, or an error in AXP's format.
pub(super) struct ToolOutput(Result<Payload, Error>);

impl IntoResponse for ToolOutput {
    fn into_response(self) -> Response {
        #[derive(Serialize)]
        struct Failed {
            error: Error,
        }

        match self.0 {
            Ok(output) => Json(output).into_response(),
            Err(error) => {
                let pause = error.details.get("retry_after").and_then(serde_json::Value::as_u64);
                let headers = pause.map(|seconds| [(header::RETRY_AFTER, seconds)]);
                (status(error.code), headers, Json(Failed { error })).into_response()
            }
        }
    }
}

impl Part for ToolOutput {
    fn describe(operation: &mut Operation<'_>) {
        operation.foreign();
        operation.header::<Timestamp>(TIMESTAMP);
    }
}

impl Part for HeaderMap {}

pub(super) async fn call(
    api: State,
    bearer: Bearer,
    Path((agent, tool)): Path<(String, String)>,
    headers: HeaderMap,
    Body(input): Body<Payload>,
) -> Result<ToolOutput, ApiError> {
    let seller = seller(&api, &bearer, &agent, None)?;
    let calling = async {
        let timestamp = headers.get(TIMESTAMP).map(|value| {
            let text = value.to_str().unwrap_or_default();
            let time = text.parse().ok().or_else(|| serde_json::from_str(text).ok());
            time.ok_or_else(|| {
                Error::new(
                    Code::Invalid,
                    format_args!("{TIMESTAMP} is in RFC 3339, or Unix seconds"),
                )
            })
        });
        seller.call(&tool, input, timestamp.transpose()?).await
    };
    Ok(ToolOutput(calling.await))
}

#[derive(Deserialize, JsonSchema)]
// A source of keys that was ignored for its spelling would leave the seller to vouch for itself.
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    /// `did:web:DOMAIN`, or the URL of a JWK set. Without it, the agent gives its own.
    keys: Option<String>,
}

pub(super) async fn brand(
    api: State,
    bearer: Bearer,
    Path(agent): Path<String>,
    Query(from): Query<Keys>,
) -> ApiResult<Verified> {
    Ok(Reply(seller(&api, &bearer, &agent, from.keys)?.brand().await?))
}

pub(super) async fn product(
    api: State,
    bearer: Bearer,
    Path((agent, id)): Path<(String, String)>,
    Query(from): Query<Keys>,
) -> ApiResult<Verified> {
    Ok(Reply(seller(&api, &bearer, &agent, from.keys)?.product(&id).await?))
}

pub(super) async fn evidence(
    api: State,
    bearer: Bearer,
    Path(agent): Path<String>,
    Query(from): Query<Keys>,
    Body(cart): Body<Cart>,
) -> ApiResult<Verified> {
    Ok(Reply(seller(&api, &bearer, &agent, from.keys)?.evidence(&cart).await?))
}

pub(super) async fn capsule(
    api: State,
    bearer: Bearer,
    Path((agent, id)): Path<(String, String)>,
    Query(from): Query<Keys>,
) -> Result<Created<OpenCapsule>, ApiError> {
    Ok(Created(seller(&api, &bearer, &agent, from.keys)?.open_capsule(&id).await?))
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Cursor {
    since: Option<u64>,
}

pub(super) async fn updates(
    api: State,
    bearer: Bearer,
    Path(agent): Path<String>,
    Query(cursor): Query<Cursor>,
) -> ApiResult<Updates> {
    Ok(Reply(seller(&api, &bearer, &agent, None)?.updates(cursor.since).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Export {
    keys: Option<String>,
    since: Option<Timestamp>,
}

pub(super) async fn export(
    api: State,
    bearer: Bearer,
    Path(agent): Path<String>,
    Query(wanted): Query<Export>,
) -> Result<Content, ApiError> {
    let file = seller(&api, &bearer, &agent, wanted.keys)?
        .export(wanted.since.map(Timestamp::time))
        .await?;
    let size = file.metadata().map_err(ApiError::storage)?.len();
    let chunks = stream::try_unfold(file, async |file| {
        let reading = tokio::task::spawn_blocking(move || {
            let mut chunk = Vec::new();
            let count = (&file).take(CHUNK).read_to_end(&mut chunk)?;
            Ok::<_, io::Error>((count > 0).then_some((chunk, file)))
        });
        reading.await?
    });
    Ok(Content { size, body: axum::body::Body::from_stream(chunks) })
}

fn seller(
    api: &State,
    bearer: &Bearer,
    name: &str,
    keys: Option<String>,
) -> Result<Seller, ApiError> {
    let agent = recipient(&api.node, name)?;
    bearer.may_send(&api.node, agent, &Kind::new("axp.health"))?;
    if keys.is_some() {
        bearer.require(Scope::Trust, "having keys fetched from the web")?;
    }
    Ok(commerce(api)?.seller(agent, keys.map(|it| it.parse()).transpose()?))
}

fn commerce(api: &State) -> Result<&Commerce, ApiError> {
    api.axp.as_ref().ok_or_else(|| ApiError::not_found("this node takes no part in AXP"))
}

fn status(code: Code) -> StatusCode {
    StatusCode::from_u16(code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        Self::new(status(error.code), error.code.as_str(), error)
    }
}
