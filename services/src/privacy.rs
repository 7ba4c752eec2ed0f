//! Requests to export or erase what a node holds about a key. A person answers each, and both the
//! request and the answer are signed, so that either side can show them to a third.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::hash_id;
use kith_node::{
    Access, AgentId, Claim, Contract, CorrelationId, ErrorCode, EventId, FileError, Kind, Node,
    Outgoing, Payload, Request, Service, Statement, UnixTime,
};
use kith_xprotocol::blob::FileMessage;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::Error;
use crate::erasure::Eraser;
use crate::ledger::{Entry, Ledger, out_of_turn, whole_second};
use crate::notice::watched;
use crate::notice::{Notice, STRANGERS, check_contact, check_size, derive_id, kinds};
use crate::refusal::Refusal;

/// After this long with no answer, the holder forgets a request and the subject gives it up.
const PATIENCE: Duration = Duration::from_secs(365 * 24 * 3600);

hash_id!(
    /// Names a request, at both ends.
    DataRequestId,
    "a request id"
);

/// A request, as either end sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DataRequest {
    /// Its id.
    pub request_id: DataRequestId,
    /// Who asks, about itself.
    pub subject: AgentId,
    /// Who is asked.
    pub holder: AgentId,
    /// For what.
    pub action: Action,
    /// When this node made it or heard of it.
    pub asked_at: UnixTime,
    /// The answer, once there is one.
    pub outcome: Option<Outcome>,
    /// Why there will be no answer: the holder's node did not take the request, or a year has passed.
    #[serde(default)]
    pub error: Option<Error>,
    /// The subject's signed event.
    pub request: Statement,
    /// The holder's.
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
    /// `file` is the event that announces them.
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
    payer: Option<AgentId>,
}

impl Entry for Record {
    type Id = DataRequestId;
    const SPACE: &str = "xp.data_requests";
    const NOUN: &str = "data request";
    const MAX_PER_PAYER: usize = 100;

    fn authors(&self) -> Vec<AgentId> {
        vec![self.request.subject, self.request.holder]
    }

    fn payer(&self) -> Option<AgentId> {
        self.payer.filter(|_| self.request.outcome.is_none())
    }

    fn asker(&self) -> Option<AgentId> {
        Some(self.request.subject)
    }

    fn due(&self) -> Option<UnixTime> {
        self.request.is_open().then_some(self.request.asked_at + PATIENCE)
    }

    fn lapse(mut self, _: UnixTime) -> Option<Self> {
        self.request.error = Some(Error::new(ErrorCode::Timeout, "there was no answer in a year"));
        self.payer.is_none().then_some(self)
    }
}

#[derive(Serialize, Deserialize)]
struct Wish {
    nonce: CorrelationId,
    holder: AgentId,
    action: Action,
}

#[derive(Serialize, Deserialize)]
struct Word {
    request_id: DataRequestId,
    subject: AgentId,
    action: Action,
    #[serde(flatten)]
    outcome: Outcome,
}

#[derive(Serialize, Deserialize)]
struct Export {
    request: Statement,
}

#[derive(Serialize, Deserialize)]
struct Erase {
    request: Statement,
}

#[derive(Serialize, Deserialize)]
struct Confirm {
    confirmation: Statement,
}

kinds! {
    Claim:
    Wish = "xp.data.request";
    Word = "xp.data.confirmation";
}
kinds! {
    Notice:
    Export = "xp.data.export-request";
    Erase = "xp.data.erasure-request";
    Confirm = "xp.data.response";
}

impl DataRequest {
    fn read(request: Statement, now: UnixTime) -> Result<Self, Error> {
        let signed = request.verify::<Wish>().map_err(|error| error.at("request"))?;
        let subject = signed.author;
        let Wish { nonce, holder, action } = signed.claim;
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

    fn letter(&self) -> Result<Outgoing, Error> {
        let request = self.request.clone();
        let letter = match self.action {
            Action::Export => Export { request }.letter(self.holder, self.request_id),
            Action::Erasure => Erase { request }.letter(self.holder, self.request_id),
        };
        Ok(watched(letter?))
    }
}

/// The requests that a node has made, and been made.
#[derive(Debug, Clone)]
pub struct Privacy {
    requests: Ledger<Record>,
    eraser: Eraser,
    /// Held from the search for an open request until a new one is filed.
    filing: Arc<Mutex<()>>,
}

impl Privacy {
    pub(crate) async fn start(node: &Node, eraser: Eraser) -> Result<Self, Error> {
        let this = Self { requests: Ledger::open(node).await?, eraser, filing: Arc::default() };
        node.services().offer_extension("xp.data", this.clone()).await.map(|()| this)
    }

    /// Asks an agent, which need not be a contact, to export or erase what it holds about this one.
    ///
    /// If the same request is still open, that one is sent again.
    pub async fn ask(&self, holder: AgentId, action: Action) -> Result<DataRequest, Error> {
        if self.node().core().is_own(holder) || self.node().gate().check_recipient(holder).is_err()
        {
            return Err(out_of_turn("that agent is blocked or revoked, or is this one"));
        }
        let _filing = self.filing.lock().await;
        let request = match self.find_open(self.node().agent_id(), holder, action).await? {
            Some(open) => open,
            None => {
                let wish = Wish { nonce: CorrelationId::random(), holder, action };
                DataRequest::read(
                    self.node().core().sign(&wish)?,
                    self.node().core().latest_time(),
                )?
            }
        };
        let id = request.request_id;
        let ask = |old: Option<Record>, letters: &mut Vec<_>| {
            letters.push(request.letter()?);
            Ok(old.unwrap_or(Record { request, payer: None }))
        };
        Ok(self.requests.put(id, ask).await?.request)
    }

    /// Does what was asked, and signs that it has.
    pub async fn approve(&self, id: DataRequestId) -> Result<DataRequest, Error> {
        let request = self.requests.get(id).await?.request;
        self.check_open(&request)?;
        self.node().gate().check_recipient(request.subject)?;
        let outcome = match request.action {
            Action::Export => self.export(&request).await?,
            Action::Erasure => self.eraser.erase(self.node(), request.subject).await?,
        };
        self.answer(id, outcome).await
    }

    /// Signs that it will not. A subject whose key has been revoked or succeeded is not told.
    pub async fn decline(&self, id: DataRequestId, reason: String) -> Result<DataRequest, Error> {
        check_size(&reason)?;
        self.answer(id, Outcome::Declined { reason }).await
    }

    /// Every request.
    pub async fn all(&self) -> Result<Vec<DataRequest>, Error> {
        Ok(self.requests.all().await?.into_iter().map(|record| record.request).collect())
    }

    /// One, after waiting up to `patience` for its answer.
    pub async fn get(&self, id: DataRequestId, patience: Duration) -> Result<DataRequest, Error> {
        Ok(self.requests.wait(id, patience, |record| !record.request.is_open()).await?.request)
    }

    /// Ends a request that the holder's node has not taken.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<(), Error> {
        let end = |Record { request, .. }: &mut Record, _: &mut _| {
            if request.holder == refusal.by && request.is_open() {
                request.error = Some(refusal.error.clone());
            }
            Ok(())
        };
        refusal.apply(&self.requests, end).await
    }

    async fn find_open(
        &self,
        subject: AgentId,
        holder: AgentId,
        action: Action,
    ) -> Result<Option<DataRequest>, Error> {
        let is_alike =
            |it: &DataRequest| it.subject == subject && it.holder == holder && it.action == action;
        Ok(self.all().await?.into_iter().find(|it| it.is_open() && is_alike(it)))
    }

    fn node(&self) -> &Node {
        self.requests.node()
    }

    fn check_open(&self, request: &DataRequest) -> Result<(), Error> {
        if request.holder != self.node().agent_id() {
            return Err(out_of_turn("it is this agent's own request, which the other answers"));
        }
        if request.outcome.is_some() {
            return Err(out_of_turn("it has been answered already"));
        }
        Ok(())
    }

    async fn answer(
        &self,
        request_id: DataRequestId,
        outcome: Outcome,
    ) -> Result<DataRequest, Error> {
        let answer = |Record { request, .. }: &mut Record, letters: &mut Vec<_>| {
            self.check_open(request)?;
            let word =
                Word { request_id, subject: request.subject, action: request.action, outcome };
            let confirmation = self.node().core().sign(&word)?;
            request.outcome = Some(word.outcome);
            request.confirmation = Some(confirmation.clone());
            if self.node().gate().check_recipient(request.subject).is_ok() {
                letters.push(Confirm { confirmation }.letter(request.subject, request_id)?);
            }
            Ok(())
        };
        Ok(self.requests.change(request_id, answer).await?.request)
    }

    /// The protocol's own events are left out: they hold tokens that may since have been taken back.
    async fn export(&self, request: &DataRequest) -> Result<Outcome, Error> {
        #[derive(Serialize)]
        struct Line<'a> {
            payload: Option<Payload>,
            event: &'a serde_json::value::RawValue,
        }

        let unwritten = |error: FileError| Error::new(ErrorCode::InternalError, error.to_string());
        let node = self.node();
        let mut file = self.node().files().upload();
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
        let attachment = file
            .finish("export.jsonl".to_owned(), "application/jsonl".to_owned())
            .await
            .map_err(unwritten)?;
        let mut outgoing = Outgoing::new(
            request.subject,
            Kind::new(FileMessage::KIND),
            Payload::new(&FileMessage::new(attachment, None))?,
        );
        outgoing.correlation_id = request.request_id.to_string().parse().ok();
        outgoing.is_turn = false;
        Ok(Outcome::Exported { events, file: node.send(outgoing).await?.id() })
    }

    async fn on_request(
        &self,
        sender: AgentId,
        signed: Statement,
        action: Action,
    ) -> Result<(), Error> {
        let request = DataRequest::read(signed, self.node().core().latest_time())?;
        check_size(&request.request)?;
        if (request.subject, request.holder, request.action)
            != (sender, self.node().agent_id(), action)
        {
            return Err(Error::new(
                ErrorCode::SignatureInvalid,
                "it was signed by another agent, or for another purpose",
            )
            .at("request"));
        }
        let _filing = self.filing.lock().await;
        let open = self.find_open(sender, request.holder, action).await?;
        if open.is_some_and(|it| it.request_id != request.request_id) {
            let words =
                "an earlier such request from this key still waits for a person to answer it";
            return Err(Error::new(ErrorCode::EntityAlreadyExists, words));
        }
        let payer = Some(check_contact(self.node(), sender).map_or(STRANGERS.into(), |()| sender));
        self.requests
            .put(request.request_id, |old, _| Ok(old.unwrap_or(Record { request, payer })))
            .await
            .map(drop)
    }

    async fn on_confirm(
        &self,
        sender: AgentId,
        Confirm { confirmation }: Confirm,
    ) -> Result<(), Error> {
        let signed = confirmation.verify::<Word>().map_err(|error| error.at("confirmation"))?;
        check_size(&signed.claim)?;
        let author = signed.author;
        let word = signed.claim;
        let settle = |Record { request, .. }: &mut Record, _: &mut _| {
            if (request.holder, request.holder, request.subject, request.action)
                != (sender, author, word.subject, word.action)
            {
                return Err(Error::new(
                    ErrorCode::SignatureInvalid,
                    "it does not answer that request",
                )
                .at("confirmation"));
            }
            if request.outcome.is_none() {
                request.outcome = Some(word.outcome);
                request.confirmation = Some(confirmation);
                request.error = None;
            }
            Ok(())
        };
        self.requests.change(word.request_id, settle).await.map(drop)
    }
}

impl Service for Privacy {
    fn contracts(&self) -> Vec<Contract> {
        let all = [
            Export::transient("Asks for what is held about the sender", &[("request", "object")]),
            Erase::transient("Asks for that to be erased", &[("request", "object")]),
            Confirm::transient("Says what was done about it", &[("confirmation", "object")]),
        ];
        all.map(|contract| contract.open_to(Access::Public)).into()
    }

    async fn handle(&self, request: Request) -> Result<Payload, Error> {
        let this = Self { requests: self.requests.hearing(&request), ..self.clone() };
        let Request { sender, kind, payload, .. } = request;
        match kind.as_str() {
            Export::KIND => {
                this.on_request(sender, payload.decode::<Export>()?.request, Action::Export).await
            }
            Erase::KIND => {
                this.on_request(sender, payload.decode::<Erase>()?.request, Action::Erasure).await
            }
            _ => this.on_confirm(sender, payload.decode()?).await,
        }
        .map(|()| Payload::empty())
    }
}
