//! The kinds that every node answers itself.

use std::sync::Arc;

use kith_xprotocol::contract::{Access, Contract};
use kith_xprotocol::{DirectMessage, Error, EventId, Kind, Payload};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::admission::Job;
use super::catalogue::Role;
use super::host::ServiceHost;
use super::news::ServiceNews;
use super::request::Request;
use super::transactions::Verdict;
use super::{batch, describe, store_calls, subscriptions, transactions};
use crate::authority;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Builtin {
    Capabilities,
    Describe,
    Schema,
    EntitySchema,
    Endpoint,
    Refresh,
    Announced,
    Batch,
    Subscribe,
    Unsubscribe,
    Begin,
    Prepare,
    Settle(Verdict),
    Present,
    Prove,
    MessageStatus,
    Store,
}

/// The payload of `xp.message.status`.
#[derive(Serialize, Deserialize)]
pub(crate) struct MessageIds {
    pub(crate) ids: Vec<EventId>,
}

/// The payload of its response.
#[derive(Serialize, Deserialize)]
pub(crate) struct Unread {
    pub(crate) unread: Vec<EventId>,
}

impl Builtin {
    /// Whether it only tells a caller what that caller may use.
    pub(super) fn describes(self) -> bool {
        matches!(self, Self::Capabilities | Self::Describe | Self::Schema | Self::Endpoint)
    }

    pub(super) async fn handle(
        self,
        host: Arc<ServiceHost>,
        request: Request,
        job: Job,
    ) -> Result<Payload, Error> {
        let origin = job.origin;
        let payload = &request.payload;
        match self {
            Self::Capabilities => describe::capabilities(&host, origin),
            Self::Describe => describe::describe(&host, origin, payload.decode()?),
            Self::Schema => describe::schemas(&host, origin, payload.decode()?).await,
            Self::EntitySchema => describe::entity(&host, origin, &request.kind).await,
            Self::Endpoint => describe::endpoint(&host, origin),
            Self::Refresh | Self::Announced => {
                host.caller.schemas.forget(origin.sender);
                host.tell(match self {
                    Self::Refresh => ServiceNews::RefreshAsked(origin.sender),
                    _ => ServiceNews::Changed(origin.sender),
                });
                Ok(Payload::empty())
            }
            Self::Batch => batch::run(&host, &request, job).await,
            Self::Subscribe => subscriptions::subscribe(&host, &request).await,
            Self::Unsubscribe => subscriptions::unsubscribe(&host, &request).await,
            Self::Begin => transactions::begin(&host, payload.decode()?, job).await,
            Self::Prepare => transactions::prepare(&host, payload.decode()?, job).await,
            Self::Settle(verdict) => {
                transactions::settle(&host, origin, payload.decode()?, verdict).await
            }
            Self::Present => host.authority.take_chains(origin, payload.decode()?).await,
            Self::Prove => host.authority.prove(payload.decode()?).await,
            Self::Store => store_calls::handle(&host.event_store, request, job).await,
            Self::MessageStatus => {
                let unread =
                    host.core.store.unread(origin.sender, payload.decode::<MessageIds>()?.ids);
                Payload::new(&Unread { unread: unread.await? })
            }
        }
    }
}

pub(super) fn contracts() -> impl Iterator<Item = (Contract, Role)> {
    let store = kith_xprotocol::store::contracts().into_iter();
    core().into_iter().chain(store.map(|contract| (contract, Role::Builtin(Builtin::Store))))
}

fn core() -> [(Contract, Role); 14] {
    use Access::{Contacts, Public};
    use Builtin::*;

    let own = |kind, response, access, builtin, description: &str, payload: Value| {
        let mut contract =
            Contract::new(Kind::new(kind), description).taking(payload).open_to(access);
        contract.idempotent = !matches!(builtin, Begin | Prepare | Settle(_));
        contract.one_way = matches!(builtin, Refresh | Announced);
        contract.response.kind = Some(Kind::new(response));
        (contract, Role::Builtin(builtin))
    };
    let any = || json!({"type": "object"});
    let text = || json!({"type": "string"});
    let words = || json!({"type": "array", "items": text(), "maxItems": 32});
    let intent = json!({
        "intent": {"type": "string", "maxLength": 2000},
        "domain": text(),
        "data_subjects": words(),
        "intent_verbs": words(),
        "limit": {"type": "integer", "minimum": 1},
        "min_quality_score": {"type": "number"},
    });
    let selection = json!({
        "kind": text(),
        "namespace": text(),
        "entity": text(),
        "grammar": {"type": "boolean"},
    });
    let named = || object(json!({"transaction_id": text()}), &["transaction_id"]);
    let outcome = "xp.transaction.result";

    let mut message =
        Contract::new(DirectMessage::kind(), "Sends the agent a message, to read in its inbox")
            .taking(object(json!({"text": text(), "data": text()}), &[]))
            .about(&["send", "tell", "write", "chat"], &["message", "text", "note"])
            .open_to(Public);
    message.one_way = true;
    [
        (message, Role::Inbox),
        own(
            "xp.message.status",
            "xp.message.status.result",
            Contacts,
            MessageStatus,
            "Says which of the caller's events are still unread",
            object(json!({"ids": {"type": "array", "items": text(), "maxItems": 1000}}), &["ids"]),
        ),
        own(
            "xp.agent.capabilities.request",
            "xp.agent.capabilities.response",
            Contacts,
            Capabilities,
            "Lists the kinds that the caller may use",
            any(),
        ),
        own(
            "xp.schema.describe",
            "xp.schema.describe.result",
            Contacts,
            Describe,
            "Finds contracts by intent",
            object(json!({"query": object(intent, &[])}), &["query"]),
        ),
        own(
            "xp.schema.request",
            "xp.schema.response",
            Contacts,
            Schema,
            "Gives contracts by name",
            object(selection, &[]),
        ),
        own(
            "xp.schema.refresh",
            "xp.ack",
            Public,
            Refresh,
            "Has each side forget its copies of the other's contracts",
            any(),
        ),
        own(
            "xp.endpoint.request",
            "xp.endpoint.announce",
            Contacts,
            Endpoint,
            "Gives this endpoint's announcement",
            any(),
        ),
        own(
            "xp.endpoint.announce",
            "xp.ack",
            Public,
            Announced,
            "Says that the sender's contracts have changed",
            any(),
        ),
        own(
            "xp.transaction.begin",
            outcome,
            Contacts,
            Begin,
            "Runs steps in turn, and undoes them all if one fails",
            transactions::schema(&["steps"]),
        ),
        own(
            "xp.transaction.prepare",
            outcome,
            Contacts,
            Prepare,
            "Runs steps, and holds their effects back for an epoch",
            transactions::schema(&["transaction_id", "steps"]),
        ),
        own(
            "xp.transaction.commit",
            outcome,
            Contacts,
            Settle(Verdict::Commit),
            "Makes a prepared transaction take effect",
            named(),
        ),
        own(
            "xp.transaction.rollback",
            outcome,
            Contacts,
            Settle(Verdict::Rollback),
            "Discards a prepared transaction",
            named(),
        ),
        own(
            "xp.key.present",
            "xp.key.present.result",
            Public,
            Present,
            "Shows the key chains under which the caller acts",
            object(
                json!({"chains": {"type": "array", "maxItems": authority::MAX_CHAINS}}),
                &["chains"],
            ),
        ),
        own(
            "xp.key.validity.request",
            "xp.key.validity.response",
            Public,
            Prove,
            "Gives a fresh proof that a certificate from this key still stands",
            object(json!({"certificate": text()}), &["certificate"]),
        ),
    ]
}

pub(super) fn object(properties: Value, required: &[&str]) -> Value {
    json!({"type": "object", "properties": properties, "required": required})
}
