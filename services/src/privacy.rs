//! Requests to export or erase what a node holds about a key. A person answers each, and both the
//! request and the answer are signed, so that either side can show them to a third.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::hash_id;
use kith_node::{
    AgentId, CorrelationId, ErrorCode, EventId, FileError, Kind, Node, Outgoing, Payload,
    Statement, UnixTime, XpError,
};
use kith_xprotocol::blob::FileMessage;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::erasure::Eraser;
use crate::error::service_error;
use crate::protocol::{Object, Origin, Protocol, claims, derive_id, protocol};
use crate::refusal::Refusal;
use crate::table::{Row, STRANGERS, Table, whole_second};
use crate::{Result, check};

/// After this long with no answer, the holder forgets a request and the subject gives it up.
const LIFETIME: Duration = Duration::from_secs(365 * 24 * 3600);

hash_id!(
    /// Names a request, at both ends.
    DataRequestId,
    "a request id"
);

/// A request, as either end sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DataRequest {
    /// The request's id.
    pub request_id: DataRequestId,
    /// The agent that asks, about itself.
    pub subject: AgentId,
    /// The agent that is asked.
    pub holder: AgentId,
    /// What the holder is asked to do.
    pub action: Action,
    /// When this node made the request or heard of it.
    pub asked_at: UnixTime,
    /// The answer, once there is one.
    pub outcome: Option<Outcome>,
    /// Why there will be no answer: the holder's node did not take the request, or a year has passed.
    #[serde(default)]
    pub error: Option<XpError>,
    /// The request, as the subject signed it.
    pub request: Statement,
    /// The answer, as the holder signed it.
    pub confirmation: Option<Statement>,
}

/// What is asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "DataAction")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub enum Action {
    Export,
    Erasure,
}

/// What the holder says that it did.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "DataOutcome")]
#[serde(tag = "status", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub enum Outcome {
    /// The holder has sent the subject's events in a file, which the event `file` announces.
    #[non_exhaustive]
    Exported { events: usize, file: EventId },
    #[non_exhaustive]
    Erased {
        events: usize,
        /// Group messages, entities, tasks and the like.
        #[serde(default)]
        records: usize,
        /// What still names the subject, and how many of each.
        #[serde(default)]
        remaining: BTreeMap<String, usize>,
    },
    #[non_exhaustive]
    Declined { reason: String },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Record {
    request: DataRequest,
    /// Whose quota it counts against, unless it is this agent's own.
    payer: Option<AgentId>,
}

impl Row for Record {
    type Id = DataRequestId;
    const SPACE: &str = "xp.data_requests";
    const NOUN: &str = "data request";
    const QUOTA: usize = 100;

    fn authors(&self) -> Vec<AgentId> {
        vec![self.request.subject, self.request.holder]
    }

    fn account(&self) -> Option<AgentId> {
        self.payer.filter(|_| self.request.outcome.is_none())
    }

    fn requester(&self) -> Option<AgentId> {
        Some(self.request.subject)
    }

    fn due(&self) -> Option<UnixTime> {
        self.request.is_open().then_some(self.request.asked_at + LIFETIME)
    }

    fn lapse(mut self, _: UnixTime) -> Option<Self> {
        self.request.error =
            Some(XpError::new(ErrorCode::Timeout, "there was no answer in a year"));
        self.payer.is_none().then_some(self)
    }
}

#[derive(Serialize, Deserialize)]
struct RequestClaim {
    nonce: CorrelationId,
    holder: AgentId,
    action: Action,
}

#[derive(Serialize, Deserialize)]
struct AnswerClaim {
    request_id: DataRequestId,
    subject: AgentId,
    action: Action,
    #[serde(flatten)]
    outcome: Outcome,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Export {
    #[schemars(with = "Object")]
    request: Statement,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Erase {
    #[schemars(with = "Object")]
    request: Statement,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Confirm {
    #[schemars(with = "Object")]
    confirmation: Statement,
}

claims! {
    "xp.data.request" => RequestClaim,
    "xp.data.confirmation" => AnswerClaim,
}

protocol! {
    impl Privacy as "xp.data" {
        /// Asks for what is held about the sender
        "xp.data.export-request" => on_export(Export) {
            is_public: true, is_transient: true, bounces: true,
        }
        /// Asks for what is held about the sender to be erased
        "xp.data.erasure-request" => on_erase(Erase) {
            is_public: true, is_transient: true, bounces: true,
        }
        /// Says what was done about a request for data
        "xp.data.response" => on_confirm(Confirm) { is_public: true, is_transient: true }
    }
}

service_error! {
    /// Why a data request could not be made or answered.
    pub enum PrivacyError {
        #[error("that agent is blocked or revoked, or is this one")]
        InvalidRecipient => ConstraintViolated,
        #[error("it is this agent's own request, which the other answers")]
        OwnRequest => ConstraintViolated,
        #[error("it has been answered already")]
        Answered => ConstraintViolated,
        #[error("{reason}")]
        ExportFailed { reason: String } => InternalError,
        #[error("it was signed by another agent, or for another purpose")]
        ForeignRequest => SignatureInvalid at "request",
        #[error("an earlier such request from this key still waits for a person to answer it")]
        AlreadyAsked => EntityAlreadyExists,
        #[error("it does not answer that request")]
        ForeignAnswer => SignatureInvalid at "confirmation",
    }
}

impl DataRequest {
    fn read(request: Statement, now: UnixTime) -> Result<Self> {
        let signed = request.verify::<RequestClaim>().map_err(|error| error.at("request"))?;
        let subject = signed.author;
        let RequestClaim { nonce, holder, action } = signed.claim;
        let asked_at = whole_second(now);
        Ok(Self {
            request_id: derive_id(subject, &nonce),
            subject,
            holder,
            action,
            asked_at,
            outcome: None,
            error: None,
            request,
            confirmation: None,
        })
    }

    fn is_open(&self) -> bool {
        self.outcome.is_none() && self.error.is_none()
    }
}

/// The requests that a node has made, and been made.
#[derive(Debug, Clone)]
pub struct Privacy {
    requests: Table<Record>,
    eraser: Eraser,
    /// Held from the search for an open request until a new one is filed.
    filing: Arc<Mutex<()>>,
}

impl Privacy {
    pub(crate) async fn start(node: &Node, eraser: Eraser) -> Result<Self> {
        Self { requests: Table::open(node).await?, eraser, filing: Arc::default() }
            .offer(node)
            .await
    }

    /// Asks an agent, which need not be a contact, to export or erase what it holds about this one.
    ///
    /// If the same request is still open, that one is sent again.
    pub async fn ask(&self, holder: AgentId, action: Action) -> Result<DataRequest, PrivacyError> {
        let node = self.node();
        if node.core().is_own(holder) || node.gate().check_recipient(holder).is_err() {
            return Err(PrivacyError::InvalidRecipient);
        }
        let _filing = self.filing.lock().await;
        let request = match self.find_open(node.agent_id(), holder, action).await? {
            Some(open) => open,
            None => {
                let claim = RequestClaim { nonce: CorrelationId::random(), holder, action };
                DataRequest::read(node.core().sign(&claim)?, node.core().latest_time())?
            }
        };
        let mut entry = self.requests.entry(request.request_id).await?;
        match action {
            Action::Export => entry.send(holder, &Export { request: request.request.clone() })?,
            Action::Erasure => entry.send(holder, &Erase { request: request.request.clone() })?,
        }
        Ok(entry.or_insert(Record { request, payer: None }).commit().await?.request)
    }

    /// Does what a request asks, and signs that it has.
    pub async fn approve(&self, id: DataRequestId) -> Result<DataRequest, PrivacyError> {
        let request = self.requests.get(id).await?.request;
        self.check_open(&request)?;
        self.node().gate().check_recipient(request.subject)?;
        let outcome = match request.action {
            Action::Export => self.export(&request).await?,
            Action::Erasure => self.eraser.erase(self.node(), request.subject).await?,
        };
        self.answer(id, outcome).await
    }

    /// Signs that this agent declines a request. A subject whose key has been revoked or succeeded is not told.
    pub async fn decline(
        &self,
        id: DataRequestId,
        reason: String,
    ) -> Result<DataRequest, PrivacyError> {
        check::size(&reason)?;
        self.answer(id, Outcome::Declined { reason }).await
    }

    /// Every request that this agent has made or been made.
    pub async fn all(&self) -> Result<Vec<DataRequest>> {
        self.requests.list(|record| record.request).await
    }

    /// One request, after waiting up to `timeout` for its answer.
    pub async fn get(&self, id: DataRequestId, timeout: Duration) -> Result<DataRequest> {
        Ok(self.requests.wait(id, timeout, |record| !record.request.is_open()).await?.request)
    }

    /// Ends a request that the holder's node has not taken.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<()> {
        let end = |Record { request, .. }: &mut Record| {
            if request.holder == refusal.by && request.is_open() {
                request.error = Some(refusal.error.clone());
            }
        };
        refusal.apply(&self.requests, end).await
    }

    async fn find_open(
        &self,
        subject: AgentId,
        holder: AgentId,
        action: Action,
    ) -> Result<Option<DataRequest>> {
        let is_alike =
            |it: &DataRequest| it.subject == subject && it.holder == holder && it.action == action;
        Ok(self.all().await?.into_iter().find(|it| it.is_open() && is_alike(it)))
    }

    fn node(&self) -> &Node {
        &self.requests.node
    }

    fn check_open(&self, request: &DataRequest) -> Result<(), PrivacyError> {
        if request.holder != self.node().agent_id() {
            return Err(PrivacyError::OwnRequest);
        }
        if request.outcome.is_some() {
            return Err(PrivacyError::Answered);
        }
        Ok(())
    }

    async fn answer(
        &self,
        request_id: DataRequestId,
        outcome: Outcome,
    ) -> Result<DataRequest, PrivacyError> {
        let mut record = self.requests.edit(request_id).await?;
        self.check_open(&record.request)?;
        let DataRequest { subject, action, .. } = record.request;
        let claim = AnswerClaim { request_id, subject, action, outcome };
        let confirmation = self.node().core().sign(&claim)?;
        record.request.outcome = Some(claim.outcome);
        record.request.confirmation = Some(confirmation.clone());
        if self.node().gate().check_recipient(subject).is_ok() {
            record.send(subject, &Confirm { confirmation })?;
        }
        Ok(record.commit().await?.request)
    }

    /// The protocol's own events are left out: they hold tokens that may since have been taken back.
    async fn export(&self, request: &DataRequest) -> Result<Outcome, PrivacyError> {
        #[derive(Serialize)]
        struct Line<'a> {
            payload: Option<Payload>,
            event: &'a serde_json::value::RawValue,
        }

        let unwritten = |error: FileError| PrivacyError::ExportFailed { reason: error.to_string() };
        let node = self.node();
        let mut file = node.files().upload();
        let mut events = 0;
        let mut cursor = None;
        loop {
            let page = node.history().conversation(request.subject, cursor).await?;
            for entry in page.entries {
                let line =
                    Payload::new(&Line { event: &entry.event.to_json()?, payload: entry.payload })?;
                file.write(format!("{}\n", line.as_str()).into()).await.map_err(unwritten)?;
                events += 1;
            }
            cursor = page.next_cursor;
            if cursor.is_none() {
                break;
            }
        }
        let attachment = file.finish("export.jsonl".to_owned(), "application/jsonl".to_owned());
        let payload = Payload::new(&FileMessage::new(attachment.await.map_err(unwritten)?, None))?;
        let mut outgoing = Outgoing::new(request.subject, Kind::new(FileMessage::KIND), payload);
        outgoing.correlation_id = request.request_id.to_string().parse().ok();
        outgoing.is_turn = false;
        Ok(Outcome::Exported { events, file: node.send(outgoing).await?.id() })
    }

    async fn on_export(&self, from: Origin, export: Export) -> Result<(), PrivacyError> {
        self.on_request(from, export.request, Action::Export).await
    }

    async fn on_erase(&self, from: Origin, erase: Erase) -> Result<(), PrivacyError> {
        self.on_request(from, erase.request, Action::Erasure).await
    }

    async fn on_request(
        &self,
        from: Origin,
        signed: Statement,
        action: Action,
    ) -> Result<(), PrivacyError> {
        let node = self.node();
        let request = DataRequest::read(signed, node.core().latest_time())?;
        let DataRequest { request_id, subject, holder, .. } = request;
        check::size(&request.request)?;
        if subject != from.agent || holder != node.agent_id() || request.action != action {
            return Err(PrivacyError::ForeignRequest);
        }
        let _filing = self.filing.lock().await;
        if self
            .find_open(subject, holder, action)
            .await?
            .is_some_and(|it| it.request_id != request_id)
        {
            return Err(PrivacyError::AlreadyAsked);
        }
        let payer = Some(check::contact(node, subject).map_or(STRANGERS.into(), |()| subject));
        let record = self.requests.entry(request_id).await?.or_insert(Record { request, payer });
        Ok(record.commit_from(from).await?)
    }

    async fn on_confirm(
        &self,
        from: Origin,
        Confirm { confirmation }: Confirm,
    ) -> Result<(), PrivacyError> {
        let signed =
            confirmation.verify::<AnswerClaim>().map_err(|error| error.at("confirmation"))?;
        check::size(&signed.claim)?;
        let AnswerClaim { request_id, subject, action, outcome } = signed.claim;
        let mut record = self.requests.edit(request_id).await?;
        let request = &mut record.request;
        let is_holders = request.holder == from.agent && request.holder == signed.author;
        if !is_holders || request.subject != subject || request.action != action {
            return Err(PrivacyError::ForeignAnswer);
        }
        if request.outcome.is_none() {
            request.outcome = Some(outcome);
            request.confirmation = Some(confirmation);
            request.error = None;
        }
        Ok(record.commit_from(from).await?)
    }
}
