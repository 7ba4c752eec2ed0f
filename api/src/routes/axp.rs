//! Buying by AXP, and this node's own catalogue.

use std::io::{self, Read};

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::stream;
use kith_axp::{Cart, Commerce, OpenCapsule, Seller, Summary, Updates, Verified};
use kith_node::{Kind, Payload, Timestamp};
use kith_ops::{Code, Empty, Error, Result, Scope, Spec};
use serde::Serialize;

use crate::openapi::Description;
use crate::reply::{Content, Reply};
use crate::request::Request;

const TIMESTAMP: &str = "X-AXP-Timestamp";
const CHUNK: u64 = 256 * 1024;

// A source of keys that was ignored for its spelling would leave the seller to vouch for itself. So
// each query that has one refuses unknown fields.
operations! {
    "AXP";

    /// Show what this node's catalogue holds.
    GET "/axp" Read;
    GetCatalogue -> Summary = |_, request| commerce(request)?.summary().await.map_err(coded)?;

    /// Load the changes to this node's catalogue. `kith axp` calls this after changing it.
    POST "/axp/reload" Admin;
    ReloadCatalogue -> Empty = |_, request| commerce(request)?.reload().await.map_err(coded)?;

    /// Call any of a seller's tools, such as `searchCatalog`. The body is the tool's input. The
    /// reply is its bare output, or `{"error": …}` with AXP's code and status. `X-AXP-Timestamp`
    /// gives a write's `timestamp`, and the daemon solves any proof of work.
    POST "/axp/sellers/{agent}/tools/{tool}" Messages;
    CallTool(agent: String, tool: String) body(input: Payload) -> ToolOutput = call;

    /// Fetch and verify a seller's brand profile. An unknown parameter is refused, here and on each
    /// other route that takes `keys`.
    GET "/axp/sellers/{agent}/brand" Messages;
    GetBrand(agent: String) query #[serde(deny_unknown_fields)] {
        /// Where to get the seller's keys: `did:web:DOMAIN`, or the URL of a JWK set. This needs
        /// `trust`. By default, the seller gives its own.
        keys: Option<String>,
    } -> Verified =
        |op, request| seller(request, &op.agent, op.keys)?.brand().await.map_err(coded)?;

    /// Fetch and verify a product. `keys` is as for the brand profile.
    GET "/axp/sellers/{agent}/products/{id}" Messages;
    GetProduct(agent: String, id: String)
        query #[serde(deny_unknown_fields)] { keys: Option<String> } -> Verified =
        |op, request| seller(request, &op.agent, op.keys)?.product(&op.id).await.map_err(coded)?;

    /// Fetch a seller's updates after the `seq` given as `since`, and verify their hash chains.
    GET "/axp/sellers/{agent}/updates" Messages;
    GetUpdates(agent: String) query { since: Option<u64> } -> Updates =
        |op, request| seller(request, &op.agent, None)?.updates(op.since).await.map_err(coded)?;

    /// Fetch and verify a seller's bundle. `keys` is as for the brand profile.
    GET "/axp/sellers/{agent}/export" Messages;
    Export(agent: String) query #[serde(deny_unknown_fields)] {
        keys: Option<String>,
        /// Export only what has changed since then.
        since: Option<Timestamp>,
    } -> Content = export;

    /// Fetch and verify AP2 evidence for a cart. `keys` is as for the brand profile.
    POST "/axp/sellers/{agent}/evidence" Messages;
    GetEvidence(agent: String)
        query #[serde(deny_unknown_fields)] { keys: Option<String> } body(cart: Cart) -> Verified =
        |op, request| seller(request, &op.agent, op.keys)?.evidence(&op.cart).await.map_err(coded)?;

    /// Verify a capsule, and serve it on loopback. `keys` is as for the brand profile.
    POST "/axp/sellers/{agent}/capsules/{id}" Messages, created;
    ServeCapsule(agent: String, id: String)
        query #[serde(deny_unknown_fields)] { keys: Option<String> } -> OpenCapsule =
        |op, request| seller(request, &op.agent, op.keys)?.open_capsule(&op.id).await.map_err(coded)?;
}

/// A tool's output as it is, or an error in AXP's format.
pub struct ToolOutput(Result<Payload, kith_axp::Error>);

impl Reply for ToolOutput {
    fn into_response(self, _: &Spec) -> Response {
        #[derive(Serialize)]
        struct Failed {
            error: kith_axp::Error,
        }

        match self.0 {
            Ok(output) => Json(output).into_response(),
            Err(error) => {
                let status = StatusCode::from_u16(error.code.status());
                let status = status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
                let pause = error.details.get("retry_after").and_then(serde_json::Value::as_u64);
                let headers = pause.map(|seconds| [(header::RETRY_AFTER, seconds)]);
                (status, headers, Json(Failed { error })).into_response()
            }
        }
    }

    fn describe(description: &mut Description<'_>) {
        description.foreign();
        description.header::<Timestamp>(TIMESTAMP);
    }
}

async fn call(op: CallTool, request: &Request) -> Result<ToolOutput> {
    let seller = seller(request, &op.agent, None)?;
    let timestamp = request.headers.get(TIMESTAMP).map(|value| {
        let text = value.to_str().unwrap_or_default();
        let time = text.parse().ok().or_else(|| serde_json::from_str(text).ok());
        let words = format_args!("{TIMESTAMP} is in RFC 3339, or Unix seconds");
        time.ok_or_else(|| kith_axp::Error::new(kith_axp::Code::Invalid, words))
    });
    Ok(ToolOutput(async { seller.call(&op.tool, op.input, timestamp.transpose()?).await }.await))
}

async fn export(op: Export, request: &Request) -> Result<Content> {
    let seller = seller(request, &op.agent, op.keys)?;
    let file = seller.export(op.since.map(Timestamp::time)).await.map_err(coded)?;
    let size = file.metadata().map_err(|cause| Error::new(Code::STORAGE_FAILED, cause))?.len();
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

fn seller(request: &Request, name: &str, keys: Option<String>) -> Result<Seller> {
    let agent = request.cx.resolve(name)?;
    request.cx.may_send(agent, &Kind::new("axp.health"))?;
    if keys.is_some() {
        request.cx.scopes.require(Scope::Trust, "having keys fetched from the web")?;
    }
    Ok(commerce(request)?.seller(agent, keys.map(|it| it.parse()).transpose().map_err(coded)?))
}

fn commerce(request: &Request) -> Result<&Commerce> {
    request.api.axp.as_ref().ok_or_else(|| Error::not_found("this node takes no part in AXP"))
}

/// AXP has statuses and codes of its own.
fn coded(error: kith_axp::Error) -> Error {
    let code = Code { status: error.code.status(), name: error.code.as_str(), ..Code::REFUSED };
    Error::new(code, error)
}
