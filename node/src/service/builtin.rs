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
use crate::call::SchemaRequest;

/// What answers each of the protocol's own kinds, with that kind and the kind of its response.
const KINDS: [(Builtin, &str, &str); 13] = [
    (Builtin::MessageStatus, "xp.message.status", "xp.message.status.result"),
    (Builtin::Capabilities, "xp.agent.capabilities.request", "xp.agent.capabilities.response"),
    (Builtin::Describe, "xp.schema.describe", "xp.schema.describe.result"),
    (Builtin::Schema, "xp.schema.request", "xp.schema.response"),
    (Builtin::Refresh, "xp.schema.refresh", "xp.ack"),
    (Builtin::Endpoint, "xp.endpoint.request", "xp.endpoint.announce"),
    (Builtin::Announced, "xp.endpoint.announce", "xp.ack"),
    (Builtin::Begin, "xp.transaction.begin", "xp.transaction.result"),
    (Builtin::Prepare, "xp.transaction.prepare", "xp.transaction.result"),
    (Builtin::Settle(Verdict::Commit), "xp.transaction.commit", "xp.transaction.result"),
    (Builtin::Settle(Verdict::Rollback), "xp.transaction.rollback", "xp.transaction.result"),
    (Builtin::Present, "xp.key.present", "xp.key.present.result"),
    (Builtin::Prove, "xp.key.validity.request", "xp.key.validity.response"),
];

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
            Self::EntitySchema => {
                let entity = Some(request.kind.entity().to_owned());
                let wanted = SchemaRequest { entity, ..SchemaRequest::default() };
                describe::schemas(&host, origin, wanted).await
            }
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
                let MessageIds { ids } = payload.decode()?;
                Payload::new(&Unread { unread: host.core.store.unread(origin.sender, ids).await? })
            }
        }
    }

    /// The contract under which it answers `kind`. Not for `Subscribe`, whose contract is a
    /// service's, nor for `Store`, whose contracts are the protocol's.
    pub(super) fn contract(self, kind: Kind) -> Contract {
        let access = match self {
            Self::Refresh | Self::Announced | Self::Present | Self::Prove => Access::Public,
            _ => Access::Contacts,
        };
        let mut contract =
            Contract::new(kind, self.description()).taking(self.schema()).open_to(access);
        contract.idempotent =
            !matches!(self, Self::Batch | Self::Begin | Self::Prepare | Self::Settle(_));
        contract.one_way = matches!(self, Self::Refresh | Self::Announced);
        contract
    }

    fn description(self) -> &'static str {
        match self {
            Self::Capabilities => "Lists the kinds that the caller may use",
            Self::Describe => "Finds contracts by intent",
            Self::Schema => "Gives contracts by name",
            Self::EntitySchema => "Gives the contracts of this entity",
            Self::Endpoint => "Gives this endpoint's announcement",
            Self::Refresh => "Has each side forget its copies of the other's contracts",
            Self::Announced => "Says that the sender's contracts have changed",
            Self::Batch => "Makes several calls in turn, each allowed or refused alone",
            Self::Unsubscribe => "Ends a subscription",
            Self::Begin => "Runs steps in turn, and undoes them all if one fails",
            Self::Prepare => "Runs steps, and holds their effects back for an epoch",
            Self::Settle(Verdict::Commit) => "Makes a prepared transaction take effect",
            Self::Settle(Verdict::Rollback) => "Discards a prepared transaction",
            Self::Present => "Shows the key chains under which the caller acts",
            Self::Prove => "Gives a fresh proof that a certificate from this key still stands",
            Self::MessageStatus => "Says which of the caller's events are still unread",
            Self::Subscribe | Self::Store => unreachable!("their contracts are written elsewhere"),
        }
    }

    /// What its payload must fit.
    fn schema(self) -> Value {
        let text = json!({"type": "string"});
        let texts = |most: usize| json!({"type": "array", "items": text, "maxItems": most});
        match self {
            Self::Describe => {
                let intent = json!({
                    "intent": {"type": "string", "maxLength": 2000},
                    "domain": text,
                    "data_subjects": texts(32),
                    "intent_verbs": texts(32),
                    "limit": {"type": "integer", "minimum": 1},
                    "min_quality_score": {"type": "number"},
                });
                object(json!({"query": object(intent, &[])}), &["query"])
            }
            Self::Schema => {
                let flag = json!({"type": "boolean"});
                object(
                    json!({"kind": text, "namespace": text, "entity": text, "grammar": flag}),
                    &[],
                )
            }
            Self::Batch => batch::schema(),
            Self::Unsubscribe => object(json!({"subscription_id": text}), &["subscription_id"]),
            Self::Begin => transactions::schema(&["steps"]),
            Self::Prepare => transactions::schema(&["transaction_id", "steps"]),
            Self::Settle(_) => object(json!({"transaction_id": text}), &["transaction_id"]),
            Self::Present => {
                let chains = json!({"type": "array", "maxItems": authority::MAX_CHAINS});
                object(json!({"chains": chains}), &["chains"])
            }
            Self::Prove => object(json!({"certificate": text}), &["certificate"]),
            Self::MessageStatus => object(json!({"ids": texts(1000)}), &["ids"]),
            _ => json!({"type": "object"}),
        }
    }
}

/// What every node offers.
pub(super) fn contracts() -> impl Iterator<Item = (Contract, Role)> {
    let text = json!({"type": "string"});
    let mut message =
        Contract::new(DirectMessage::kind(), "Sends the agent a message, to read in its inbox")
            .taking(object(json!({"text": text, "data": text}), &[]))
            .about(&["send", "tell", "write", "chat"], &["message", "text", "note"])
            .open_to(Access::Public);
    message.one_way = true;
    let own = KINDS.map(|(builtin, kind, response)| {
        let mut contract = builtin.contract(Kind::new(kind));
        contract.response.kind = Some(Kind::new(response));
        (contract, Role::Builtin(builtin))
    });
    let store = kith_xprotocol::store::contracts().into_iter();
    let store = store.map(|contract| (contract, Role::Builtin(Builtin::Store)));
    [(message, Role::Inbox)].into_iter().chain(own).chain(store)
}

pub(super) fn object(properties: Value, required: &[&str]) -> Value {
    json!({"type": "object", "properties": properties, "required": required})
}
