//! Content that opens only while its issuer allows: controlled messages, and licensed data.
//!
//! Content is an ordinary event that holds ciphertext, and stays in the inbox as such. Its key comes
//! from the token of a *lock*. A controlled message has a lock of its own, and a licence is one lock
//! on many items. The holder's node erases a token when it ends, and opens all again when one comes back.

use kith_identity::hash_id;
use kith_node::{
    Access, AgentId, Contract, CorrelationId, ErrorCode, EventId, Filter, HistoryEntry, Node,
    Payload, Request, Service, Timestamp, UnixTime,
};
use kith_xprotocol::Binary;
use kith_xprotocol::store::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Error;
use crate::notice::{Notice, derive_id, kinds};
use crate::secret::Secret;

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
    /// Its id.
    pub lock_id: LockId,
    /// Who decides.
    pub issuer: AgentId,
    /// Who reads.
    pub holder: AgentId,
    /// The licence's name, if it is one.
    pub license: Option<String>,
    /// How it stands.
    pub state: State,
    /// When the holder's token ends. At the issuer, when the last one will.
    pub expires_at: Option<UnixTime>,
    /// How many more times it may be opened. The issuer knows only how many it allowed.
    pub views: Option<u32>,
    /// Why it was revoked or cancelled.
    pub reason: String,
    /// At the issuer, why the holder's node refused the last token.
    #[serde(default)]
    pub error: Option<Error>,
    /// When it was made.
    pub created_at: UnixTime,
}

/// How a lock stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "LockState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// It opens.
    Live,
    /// Its token has ended and the issuer has not been heard from. It still opens, for a while.
    Grace,
    /// It opens until its token ends, and will get no other.
    Cancelled,
    /// Its time is up.
    Expired,
    /// It has been opened as often as it may be.
    Spent,
    /// Its issuer has taken it back.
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
    /// What its issuer calls it.
    pub name: String,
}

/// What a lock held.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Opened {
    /// It is data: never run it, or render it as markup.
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

#[derive(Serialize, Deserialize)]
struct Grant {
    license_id: CorrelationId,
    name: Option<String>,
    token: Secret,
    issued_at: Timestamp,
    expires_at: Option<Timestamp>,
    /// Whether to ask for another before this one ends.
    renewable: bool,
    grace_secs: u32,
    views: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct Refresh {
    license_id: CorrelationId,
}

/// There will be no more tokens.
#[derive(Serialize, Deserialize)]
struct Denied {
    license_id: CorrelationId,
    reason: String,
}

/// The token is to go now.
#[derive(Serialize, Deserialize)]
struct Revoke {
    license_id: CorrelationId,
    reason: String,
}

kinds! {
    Notice:
    Grant = "xp.license.grant";
    Refresh = "xp.license.refresh.request";
    Denied = "xp.license.denied";
    Revoke = "xp.message.revoke";
}

fn content_key(token: &Secret, holder: AgentId, name: &str) -> Secret {
    token.mix(holder.as_ref(), &[b"kith-lock-v1 ", name.as_bytes()].concat())
}

/// A node's locks.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Locks {
    /// Those that it has made.
    pub issued: Issuer,
    /// Those on what others have sent it.
    pub held: Holder,
    node: Node,
}

impl Locks {
    pub(crate) async fn start(node: &Node) -> Result<Self, Error> {
        let this = Self {
            issued: Issuer::start(node).await?,
            held: Holder::start(node).await?,
            node: node.clone(),
        };
        node.services().offer_extension("xp.locks", this.clone()).await.map(|()| this)
    }

    /// Opens a controlled message or a licensed item, which counts as a view. Its issuer always can.
    ///
    /// Cancel-safe: if the future is dropped, no view is spent.
    pub async fn open(&self, event: EventId) -> Result<Opened, Error> {
        let (issuer, content) = self.content(event).await?;
        let decrypt = |token: &Secret, holder| {
            let text = content_key(token, holder, &content.name).decrypt(b"", &content.ciphertext);
            let text = text.and_then(|bytes| String::from_utf8(bytes).ok());
            Payload::parse(&text.ok_or_else(|| {
                Error::new(ErrorCode::FieldInvalidType, "its token does not open it")
            })?)
        };
        match derive_id(issuer, &content.license_id) {
            id if issuer == self.node.agent_id() => self.issued.open(id, decrypt).await,
            id => self.held.open(id, decrypt).await,
        }
    }

    /// The lock that such an event is under.
    pub async fn of_event(&self, event: EventId) -> Result<Lock, Error> {
        let (issuer, content) = self.content(event).await?;
        self.get(derive_id(issuer, &content.license_id)).await
    }

    /// A page of the items under a licence, oldest first, and where the next starts.
    pub async fn items(
        &self,
        id: LockId,
        cursor: Option<String>,
    ) -> Result<(Vec<Item>, Option<String>), Error> {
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
    pub async fn all(&self) -> Result<Vec<Lock>, Error> {
        let mut all = [self.issued.all().await?, self.held.all().await?].concat();
        all.sort_by_key(|lock| lock.created_at);
        Ok(all)
    }

    /// One.
    pub async fn get(&self, id: LockId) -> Result<Lock, Error> {
        match self.issued.find(id).await? {
            Some(lock) => Ok(lock),
            None => self.held.get(id).await,
        }
    }

    async fn content(&self, event: EventId) -> Result<(AgentId, Content), Error> {
        let missing = || {
            Error::new(
                ErrorCode::EntityNotFound,
                "no controlled message or licensed item here has that id",
            )
        };
        let entry = self.node.history().event(event).await?.ok_or_else(missing)?;
        let content: Content = entry.payload.and_then(|it| it.decode().ok()).ok_or_else(missing)?;
        let issuer = entry.event.header()?.sender.id();
        Ok((issuer, content))
    }
}

impl Service for Locks {
    /// One that is no longer a contact must still be able to take back what it sent.
    fn contracts(&self) -> Vec<Contract> {
        const ID: (&str, &str) = ("license_id", "string");
        vec![
            Grant::transient(
                "Gives the token for a licence or a controlled message",
                &[ID, ("token", "string")],
            ),
            Refresh::transient("Asks for another token", &[ID]).open_to(Access::Public),
            Denied::transient("Refuses that", &[ID]).open_to(Access::Public),
            Revoke::transient("Takes a token back", &[ID]).open_to(Access::Public),
        ]
    }

    async fn handle(&self, request: Request) -> Result<Payload, Error> {
        let Request { sender, ref kind, ref payload, .. } = request;
        match kind.as_str() {
            Grant::KIND => self.held.on_grant(&request).await,
            Refresh::KIND => self.issued.on_refresh(sender, payload.decode()?).await,
            Denied::KIND => self.held.on_denied(sender, payload.decode()?).await,
            _ => self.held.on_revoke(sender, payload.decode()?).await,
        }
        .map(|()| Payload::empty())
    }
}
