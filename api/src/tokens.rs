//! The tokens besides the one in `api-token`: scoped ones, and the dashboard's.
//!
//! Only a hash of each is kept, and that is keyed with the lasting token. So replacing that one, or
//! restoring a backup, ends all that it could have made.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::random;
use kith_node::{Changes, Node, StoreError, UnixTime};
use kith_ops::{Code, Error, Scope};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::routes::{NewToken, TokenInfo};

/// The space of the records in which a node keeps its scoped tokens.
pub const SPACE: &str = "kith.api.tokens";
const MAX_TOKENS: usize = 1024;
const MAX_NAME_LEN: usize = 64;
const MAX_LINKS: usize = 16;
const LINK_LIFETIME: Duration = Duration::from_secs(5 * 60);
const SESSION_LIFETIME: Duration = Duration::from_secs(12 * 3600);
const SESSION_SCOPES: [Scope; 2] = [Scope::Messages, Scope::Trust];

/// The keyed hash of a secret.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Digest(#[serde(with = "hex")] [u8; 32]);

#[derive(Clone)]
pub(crate) struct Tokens(Arc<Inner>);

struct Inner {
    node: Node,
    key: [u8; 32],
    live: Mutex<HashMap<Digest, Arc<Token>>>,
    /// The dashboard's links that have not been used, oldest first.
    links: Mutex<VecDeque<Link>>,
    /// Held for the whole of a change, so that changes reach the disk and memory in one order.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Debug)]
pub(crate) struct Token {
    pub(crate) info: TokenInfo,
    /// Cancelled once it is revoked or has expired.
    pub(crate) ended: CancellationToken,
}

struct Link {
    digest: Digest,
    ends: UnixTime,
    /// That of the token which made it.
    ended: CancellationToken,
}

#[derive(Serialize, Deserialize)]
struct Record {
    digest: Digest,
    /// Tells which lasting token it was made under.
    root: Digest,
    info: TokenInfo,
}

impl Tokens {
    pub(crate) async fn load(node: &Node, lasting: &str) -> Result<Self, StoreError> {
        let key = blake3::derive_key("kith api tokens v1", lasting.as_bytes());
        let tokens = Self(Arc::new(Inner {
            node: node.downgrade(),
            key,
            live: Mutex::default(),
            links: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
        }));
        let mut dead = Changes::default();
        for (name, Record { digest, root, info }) in node.core().records(SPACE).await? {
            match root == tokens.root() && !info.has_expired() {
                true => tokens.admit(digest, info),
                false => dead = dead.delete(SPACE, name),
            }
        }
        // They open nothing, so a full disk need not stop the start.
        let _ = node.core().apply(dead).await;
        Ok(tokens)
    }

    pub(crate) fn find(&self, secret: &str) -> Option<Arc<Token>> {
        let token = self.0.live.lock().get(&self.digest(secret)).cloned();
        token.filter(|token| !token.info.has_expired() && !token.ended.is_cancelled())
    }

    pub(crate) fn list(&self) -> Vec<TokenInfo> {
        let mut all = Vec::from_iter(self.0.live.lock().values().map(|token| token.info.clone()));
        all.retain(|info| !info.has_expired());
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }

    pub(crate) async fn issue(
        &self,
        name: String,
        scopes: BTreeSet<Scope>,
        lifetime: Option<Duration>,
    ) -> Result<NewToken, Error> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if name.len() > MAX_NAME_LEN
            || !name.starts_with(char::is_alphanumeric)
            || !name.chars().all(is_plain)
        {
            return Err(Error::invalid(format_args!(
                "a token's name is up to {MAX_NAME_LEN} letters, digits, `-`, `_` and `.`, and begins with a letter or digit"
            )));
        }
        let tokens = self.clone();
        let issuing = async move {
            let _turn = tokens.0.turn.lock().await;
            let (digest, new) = tokens.draft(name, scopes, lifetime)?;
            let record = Record { digest, root: tokens.root(), info: new.info.clone() };
            let changes = Changes::default().put(SPACE, &record.info.name, &record);
            tokens.0.node.core().apply(changes).await?;
            tokens.admit(digest, record.info);
            Ok(new)
        };
        self.0.node.core().finish(issuing).await
    }

    /// It stops working even if the disk then fails, and stays listed until the disk agrees.
    pub(crate) async fn revoke(&self, name: String) -> Result<TokenInfo, Error> {
        let tokens = self.clone();
        let revoking = async move {
            let _turn = tokens.0.turn.lock().await;
            let missing = || Error::not_found("no token has that name; `kith tokens` lists them");
            let (digest, token) = tokens.named(&name).ok_or_else(missing)?;
            token.ended.cancel();
            tokens.0.node.core().apply(Changes::default().delete(SPACE, name)).await?;
            tokens.0.live.lock().remove(&digest);
            Ok(token.info.clone())
        };
        self.0.node.core().finish(revoking).await
    }

    /// A code that opens one session of the dashboard, and when it ends.
    pub(crate) fn link(&self, ended: CancellationToken) -> (String, UnixTime) {
        let code = hex::encode(random::<16>());
        let ends = UnixTime::now() + LINK_LIFETIME;
        let mut links = self.0.links.lock();
        if links.len() == MAX_LINKS {
            links.pop_front();
        }
        links.push_back(Link { digest: self.digest(&code), ends, ended });
        (code, ends)
    }

    /// Spends a code on a token that lives only in memory.
    pub(crate) fn open_session(&self, code: &str) -> Result<NewToken, Error> {
        let shown = self.digest(code);
        let mut links = self.0.links.lock();
        let at = links.iter().position(|it| {
            it.digest == shown && UnixTime::now() < it.ends && !it.ended.is_cancelled()
        });
        let spent = || {
            Error::new(
                Code::UNAUTHORIZED,
                "this link was used already, or is too old; run `kith ui` for a new one",
            )
        };
        links.remove(at.ok_or_else(spent)?);
        let name = format!("dashboard-{}", hex::encode(random::<4>()));
        let (digest, new) = self.draft(name, SESSION_SCOPES.into(), Some(SESSION_LIFETIME))?;
        self.admit(digest, new.info.clone());
        Ok(new)
    }

    fn draft(
        &self,
        name: String,
        mut scopes: BTreeSet<Scope>,
        lifetime: Option<Duration>,
    ) -> Result<(Digest, NewToken), Error> {
        self.0.live.lock().retain(|_, token| !token.info.has_expired());
        if self.named(&name).is_some() {
            let advice = "a token has that name already; revoke it, or choose another";
            return Err(Error::new(Code::ENTITY_ALREADY_EXISTS, advice));
        }
        if self.0.live.lock().len() >= MAX_TOKENS {
            return Err(Error::new(
                Code::QUOTA_EXCEEDED,
                format_args!("there are {MAX_TOKENS} tokens; revoke one first"),
            ));
        }
        scopes.insert(Scope::Read);
        let token = format!("kith_{}", hex::encode(random::<32>()));
        let now = UnixTime::now();
        let info =
            TokenInfo { name, scopes, created_at: now, expires_at: lifetime.map(|it| now + it) };
        Ok((self.digest(&token), NewToken { token, info }))
    }

    fn admit(&self, digest: Digest, info: TokenInfo) {
        let ended = CancellationToken::new();
        if let Some(end) = info.expires_at {
            let ended = ended.clone();
            self.0.node.spawn(async move {
                ended.run_until_cancelled(tokio::time::sleep(end.since(UnixTime::now()))).await;
                ended.cancel();
            });
        }
        self.0.live.lock().insert(digest, Arc::new(Token { info, ended }));
    }

    fn named(&self, name: &str) -> Option<(Digest, Arc<Token>)> {
        let live = self.0.live.lock();
        live.iter()
            .find(|(_, token)| token.info.name == name)
            .map(|(digest, token)| (*digest, token.clone()))
    }

    fn digest(&self, secret: &str) -> Digest {
        Digest(blake3::keyed_hash(&self.0.key, secret.as_bytes()).into())
    }

    fn root(&self) -> Digest {
        self.digest("")
    }
}

impl TokenInfo {
    fn has_expired(&self) -> bool {
        self.expires_at.is_some_and(|end| end <= UnixTime::now())
    }
}

impl fmt::Debug for Tokens {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tokens").finish_non_exhaustive()
    }
}
