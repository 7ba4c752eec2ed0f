//! Several operations on one entity in one request.

use std::sync::Arc;

use kith_xprotocol::{Error, ErrorCode, Kind, Payload};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::admission::{Admitted, Job};
use super::admit;
use super::builtin::object;
use super::catalogue::Role;
use super::host::ServiceHost;
use super::quota::Account;
use super::request::Request;
use crate::call::Response;

const MAX_OPERATIONS: usize = 1000;

pub(super) fn schema() -> Value {
    let text = json!({"type": "string"});
    let operation = json!({"operation": text, "payload": {}, "schema_version": text});
    let operations = json!({
        "type": "array",
        "items": object(operation, &["operation", "payload"]),
        "maxItems": MAX_OPERATIONS,
    });
    object(json!({"operations": operations}), &["operations"])
}

#[derive(Deserialize)]
struct Batch {
    operations: Vec<Operation>,
}

#[derive(Deserialize)]
struct Operation {
    operation: String,
    payload: Payload,
    schema_version: Option<String>,
}

#[derive(Serialize)]
struct Results {
    results: Vec<Response>,
}

pub(super) async fn run(
    host: &Arc<ServiceHost>,
    request: &Request,
    job: Job,
) -> Result<Payload, Error> {
    let job = Job { log: None, ..job };
    let mut results = Vec::new();
    let mut bytes = 0;
    let Batch { operations } = request.payload.decode()?;
    for Operation { operation, payload, schema_version } in operations {
        host.quotas.pace(Account::of(host, job.origin)).await;
        let admitted = if bytes > host.core.limits().event_payload_bytes / 2 {
            let words = "the results so far nearly fill a response; send the rest in another batch";
            Err(Error::new(ErrorCode::FieldOutOfRange, words))
        } else {
            let kind = request.kind.sibling(&operation).map_err(|error| error.at("operation"));
            kind.and_then(|kind| admit_step(host, &job, &kind, schema_version.as_deref(), payload))
        };
        let result = match admitted {
            Ok(admitted) => {
                admitted.run(host, job.clone()).await.map_err(|e| e.with_executed(true))
            }
            Err(refusal) => Err(refusal.with_executed(false)),
        };
        bytes += results.push_mut(result.unwrap_or_else(Response::from)).payload.as_str().len();
    }
    Payload::new(&Results { results })
}

/// As a call is admitted, but only to a service that is there. So steps do not nest.
pub(super) fn admit_step(
    host: &ServiceHost,
    job: &Job,
    kind: &Kind,
    version: Option<&str>,
    payload: Payload,
) -> Result<Admitted, Error> {
    let admitted = admit(host, job.origin, kind, version, payload)?;
    if !matches!(admitted.offer.role, Role::Service(_)) {
        return Err(Error::new(ErrorCode::FieldInvalidType, format!("{kind} cannot be a step")));
    }
    admitted.check_available().map(|()| admitted)
}
