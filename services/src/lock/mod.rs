//! Content that opens only while its issuer allows: controlled messages, and licensed data.
//!
//! Content is an ordinary event that holds ciphertext, and stays in the inbox as such. Its key comes
//! from the token of a *lock*. A controlled message has a lock of its own, and a licence is one lock
//! on many items. The holder's node erases a token when it ends, and opens all again when one comes back.

use kith_identity::hash_id;
use kith_node::{
    AgentId, CorrelationId, EventId, Filter, HistoryEntry, Node, Payload, Timestamp, UnixTime,
    XpError,
};
use kith_xprotocol::Binary;
use kith_xprotocol::secret::Secret;
use kith_xprotocol::store::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Result;
use crate::error::service_error;
use crate::protocol::{Protocol, derive_id, protocol};

mod control;
mod holder;
mod issuer;
mod policy;

pub use holder::Holder;
pub use issuer::{Issuer, Terms};
pub use policy::{Policy, Span};

hash_id!(
    /// Names a lock, at both ends.
    LockId,
    "a lock id"
);

/// The kind of an item under a licence.
pub const DATA: &str = "xp.license.data";
const MAX_NAME_LEN: usize = 255;

/// A lock, as one end sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Lock {
    /// The lock's id.
    pub lock_id: LockId,
    /// The agent that decides how long the lock opens.
    pub issuer: AgentId,
    /// The agent that reads what is under the lock.
    pub holder: AgentId,
    /// The licence's name, if the lock is a licence.
    pub license: Option<String>,
    /// How the lock stands.
    pub state: State,
    /// When the holder's token ends. At the issuer, when the last one will.
    pub expires_at: Option<UnixTime>,
    /// How many more times the lock may be opened. The issuer knows only how many it allowed.
    pub views: Option<u32>,
    /// Why the lock was revoked or cancelled.
    pub reason: String,
    /// At the issuer, why the holder's node did not take the last token or retraction. A lock that is
    /// `revoked` with an error may still open there.
    #[serde(default)]
    pub error: Option<XpError>,
    /// When the lock was made.
    pub created_at: UnixTime,
}

/// How a lock stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "LockState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// The lock opens.
    Live,
    /// The token has ended and the issuer has not been heard from. The lock still opens, for a while.
    Grace,
    /// The lock opens until its token ends, and will get no other.
    Cancelled,
    /// The lock's time is up.
    Expired,
    /// The lock has been opened as often as it may be.
    Spent,
    /// The issuer has taken the lock back.
    Revoked,
}

impl State {
    fn opens(self) -> bool {
        matches!(self, Self::Live | Self::Grace | Self::Cancelled)
    }
}

/// An event under a licence.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "LicensedItem")]
#[non_exhaustive]
pub struct Item {
    /// The event's id, by which it is opened.
    pub id: EventId,
    /// What its issuer calls the item.
    pub name: String,
}

/// What a lock held.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Opened {
    /// What the issuer wrote. It is data: never run it, or render it as markup.
    pub payload: Payload,
    /// The lock, as it now stands.
    pub lock: Lock,
}

/// The payload of a controlled message, or of an item.
#[derive(Serialize, Deserialize)]
struct Content {
    /// With the issuer's id, this gives the lock's.
    license_id: CorrelationId,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    name: String,
    ciphertext: Binary,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Grant {
    license_id: CorrelationId,
    name: Option<String>,
    #[schemars(with = "String")]
    token: Secret,
    issued_at: Timestamp,
    expires_at: Option<Timestamp>,
    /// Whether to ask for another before this one ends.
    renewable: bool,
    grace_secs: u32,
    views: Option<u32>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Refresh {
    license_id: CorrelationId,
}

/// There will be no more tokens.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Denied {
    license_id: CorrelationId,
    reason: String,
}

/// The token is to go now.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Revoke {
    license_id: CorrelationId,
    reason: String,
}

// One that is no longer a contact must still be able to take back what it sent.
protocol! {
    impl Locks as "xp.locks" {
        /// Gives the token for a licence or a controlled message
        "xp.license.grant" => held.on_grant(Grant) { is_transient: true, bounces: true }
        /// Asks for another token
        "xp.license.refresh.request" => issued.on_refresh(Refresh) {
            is_public: true, is_transient: true,
        }
        /// Refuses another token
        "xp.license.denied" => held.on_denied(Denied) {
            is_public: true, is_transient: true, bounces: true,
        }
        /// Takes a token back
        "xp.message.revoke" => held.on_revoke(Revoke) {
            is_public: true, is_transient: true, is_lasting: true, bounces: true,
        }
    }
}

service_error! {
    /// Why a lock did not open, or could not be changed.
    pub enum LockError {
        #[error("no controlled message or licensed item here has that id")]
        NoSuchContent => EntityNotFound,
        #[error("its sender has taken it back; it opens again if the sender renews it")]
        Revoked => AuthorizationInsufficient,
        #[error(
            "it has been opened as often as its sender allows; it opens again if the sender renews it"
        )]
        Spent => AuthorizationExpired,
        #[error("its time is up; it opens again if the sender renews it")]
        Expired => AuthorizationExpired,
        #[error("its token has not come; try again later")]
        TokenNotArrived => DependencyFailed,
        #[error("backups hold no tokens, so its sender has been asked for one; try again later")]
        TokenRequested => DependencyFailed,
        #[error("its token does not open it")]
        WrongToken => FieldInvalidType,
        #[error("that lock is a message's, and not a licence")]
        NotLicense => ConstraintViolated,
        #[error("only a live licence can be cancelled; revoke it instead")]
        NotCancellable => ConstraintViolated,
        #[error("it is at most {MAX_NAME_LEN} bytes")]
        ReasonTooLong => FieldOutOfRange at "reason",
    }
}

impl Content {
    fn decrypt(&self, token: &Secret, holder: AgentId) -> Result<Payload, LockError> {
        let text = content_key(token, holder, &self.name).decrypt(b"", &self.ciphertext);
        let text = text.and_then(|bytes| String::from_utf8(bytes).ok());
        Ok(Payload::parse(&text.ok_or(LockError::WrongToken)?)?)
    }
}

fn content_key(token: &Secret, holder: AgentId, name: &str) -> Secret {
    token.mix(holder.as_ref(), &[b"kith-lock-v1 ", name.as_bytes()].concat())
}

/// A node's locks.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Locks {
    /// The locks that this node has made.
    pub issued: Issuer,
    /// The locks on what others have sent this node.
    pub held: Holder,
    node: Node,
}

impl Locks {
    pub(crate) async fn start(node: &Node) -> Result<Self> {
        let issued = Issuer::start(node).await?;
        Self { issued, held: Holder::start(node).await?, node: node.clone() }.offer(node).await
    }

    /// Opens a controlled message or a licensed item, which counts as a view. Its issuer always can.
    ///
    /// Cancel-safe: if the future is dropped, no view is spent.
    pub async fn open(&self, event: EventId) -> Result<Opened, LockError> {
        let (issuer, content) = self.content(event).await?;
        match derive_id(issuer, &content.license_id) {
            id if issuer == self.node.agent_id() => self.issued.open(id, &content).await,
            id => self.held.open(id, &content).await,
        }
    }

    /// The lock that a controlled message or a licensed item is under.
    pub async fn of_event(&self, event: EventId) -> Result<Lock, LockError> {
        let (issuer, content) = self.content(event).await?;
        Ok(self.get(derive_id(issuer, &content.license_id)).await?)
    }

    /// A page of the items under a licence, oldest first, and where the next starts.
    pub async fn items(
        &self,
        id: LockId,
        cursor: Option<String>,
    ) -> Result<(Vec<Item>, Option<String>)> {
        let lock = self.get(id).await?;
        let test = |field: &str, value: String| json!({"field": field, "op": "eq", "value": value});
        let tests = [
            test("correlation_id", id.to_string()),
            test("kind", DATA.to_owned()),
            test("sender", lock.issuer.to_string()),
        ];
        let mut query = Query::default();
        query.filter = Some(Filter::parse(&json!({"and": tests}))?);
        query.cursor = cursor;
        let page = self.node.history().search(query).await?;
        let item = |entry: HistoryEntry| {
            Some(Item { id: entry.event.id, name: entry.payload?.decode::<Content>().ok()?.name })
        };
        Ok((page.entries.into_iter().filter_map(item).collect(), page.next_cursor))
    }

    /// Every lock, oldest first.
    pub async fn all(&self) -> Result<Vec<Lock>> {
        let mut all = [self.issued.all().await?, self.held.all().await?].concat();
        all.sort_by_key(|lock| lock.created_at);
        Ok(all)
    }

    /// One lock, whichever end this node is.
    pub async fn get(&self, id: LockId) -> Result<Lock> {
        match self.issued.find(id).await? {
            Some(lock) => Ok(lock),
            None => self.held.get(id).await,
        }
    }

    async fn content(&self, event: EventId) -> Result<(AgentId, Content), LockError> {
        let entry = self.node.history().event(event).await?.ok_or(LockError::NoSuchContent)?;
        let content =
            entry.payload.and_then(|it| it.decode().ok()).ok_or(LockError::NoSuchContent)?;
        Ok((entry.event.header()?.sender.id(), content))
    }
}
