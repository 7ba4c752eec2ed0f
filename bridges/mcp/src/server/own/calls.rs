use std::time::Duration;

use kith_node::{AgentId, Call, Contract, Kind, Payload, XpError};
use kith_ops::CallRequest;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{Author, Tools, Watcher, failed, marked, ordinary, reply, result, wait_ms};
use crate::remote::Target;

const DESCRIBE_TIME: Duration = Duration::from_secs(15);
const USUAL_CALL_SECS: u64 = 55;
const MAX_SUMMARY_LEN: usize = 300;

/// Shows the services that another agent lets you use. Give an intent to find the right one, and
/// then its kind, for the exact payload that kith_call needs.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Describe {
    /// A name or an id.
    agent: String,
    /// What you mean to do, such as "read a file".
    intent: Option<String>,
    /// One kind, for its whole contract.
    kind: Option<String>,
}

/// Calls a service of another agent, which must be online, and gives its answer. Find the kind and
/// its payload with kith_describe. After an error, call again only if details.executed is false.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct MakeCall {
    /// A name or an id.
    agent: String,
    /// Such as acme.order.create.
    kind: String,
    /// What the contract asks for, which is nearly always an object.
    #[schemars(with = "Option<Map<String, Value>>")]
    payload: Option<Value>,
    /// How long to wait: 55 by default.
    timeout_seconds: Option<u64>,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Said {
    Services(Vec<Summary>),
    Contracts(Vec<Contract>),
    Answer(Payload),
    Error(XpError),
    /// It follows, as the result's other items.
    ContentFollows(bool),
}

#[derive(Serialize, Deserialize)]
struct Summary {
    kind: Kind,
    #[serde(default)]
    description: String,
}

#[derive(Serialize)]
struct From {
    #[serde(flatten)]
    from: Author,
    #[serde(flatten)]
    said: Said,
}

impl Tools<'_> {
    pub(super) async fn describe(&self, request: Describe) -> Result<Value, XpError> {
        #[derive(Deserialize)]
        struct Found<T> {
            #[serde(alias = "matches")]
            schemas: Vec<T>,
        }

        let agent = self.cx.resolve(&request.agent)?;
        let is_whole = request.kind.is_some();
        let (kind, payload) = match (request.kind, request.intent) {
            (Some(kind), _) => ("xp.schema.request", json!({"kind": kind, "grammar": false})),
            (_, Some(intent)) => ("xp.schema.describe", json!({"query": {"intent": intent}})),
            _ => ("xp.schema.request", json!({"grammar": false})),
        };
        let payload = Payload::new(&payload)?;
        let asking =
            Target::live(agent).call(&self.cx.node, Kind::new(kind), payload, DESCRIBE_TIME, None);
        let said = asking.await.and_then(|answer| {
            if is_whole {
                return Ok(Said::Contracts(answer.decode::<Found<_>>()?.schemas));
            }
            let mut all = answer.decode::<Found<Summary>>()?.schemas;
            all.retain(|it| !it.kind.is_reserved());
            for Summary { description, .. } in &mut all {
                description.truncate(description.floor_char_boundary(MAX_SUMMARY_LEN));
            }
            Ok(Said::Services(all))
        });
        said.map_or_else(
            |error| Ok(self.refusal(agent, error)),
            |said| reply(marked(From { from: self.author(agent), said })),
        )
    }

    pub(super) async fn make_call(
        &self,
        request: MakeCall,
        progress: Watcher,
    ) -> Result<Value, XpError> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct ToolResult {
            content: Vec<rmcp::model::ContentBlock>,
            #[serde(default)]
            is_error: bool,
        }

        let payload = request.payload.map_or(Ok(Payload::empty()), |it| Payload::new(&it))?;
        let mut call = CallRequest::new(request.agent, ordinary(&request.kind)?, payload);
        call.timeout_ms = wait_ms(request.timeout_seconds.unwrap_or(USUAL_CALL_SECS));
        let (Call { to: agent, kind, payload, timeout, .. }, _) = call.admit(&self.cx).await?;
        let calling = Target::live(agent).call(&self.cx.node, kind, payload, timeout, progress);
        let answer = match calling.await {
            Ok(answer) => answer,
            Err(error) => return Ok(self.refusal(agent, error)),
        };
        let from = self.author(agent);
        // A shared tool's pictures are of use to a model only as themselves.
        let Some(ToolResult { content, is_error }) =
            answer.decode::<ToolResult>().ok().filter(|it| !it.content.is_empty())
        else {
            return reply(marked(From { from, said: Said::Answer(answer) }));
        };
        let mut marked = result(json!(marked(From { from, said: Said::ContentFollows(true) })));
        let blocks =
            [marked["content"][0].take()].into_iter().chain(content.iter().map(|it| json!(it)));
        Ok(json!({"content": Vec::from_iter(blocks), "isError": is_error}))
    }

    /// An error whose words may be another agent's.
    pub(super) fn refusal(&self, agent: AgentId, error: XpError) -> Value {
        failed(json!(marked(From { from: self.author(agent), said: Said::Error(error) })))
    }
}
