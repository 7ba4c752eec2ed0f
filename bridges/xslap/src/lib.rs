//! XSLAP: the live way for agents and people to drive a node, over SignalR.
//!
//! A client connects to a [`Hub`], shows a session token, and is sent the node's state and then each
//! change to it. Its commands run the same [operations](kith_ops) as the REST API's routes. The
//! hub has no task, and watches nothing, while nobody is connected.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use kith_node::{Node, XpError};
use kith_ops::Scope;
use kith_services::Services;
use parking_lot::Mutex;
use serde::Deserialize;

mod command;
mod events;
mod execution;
mod frame;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod http;
mod journal;
mod session;
mod state;
mod token;
mod wire;

pub use token::{Issuer, SessionToken, TokenRequest};

use crate::http::Connections;
use crate::journal::Journal;
use crate::state::SharedState;
use crate::token::{Tokens, UserKey};

/// A SignalR client gives up on a hub that is silent for 30 s, and none is pinged until it is ready.
const LONGEST_READY_SECS: u32 = 25;

/// The XSLAP hub of one node. Clones share it.
#[derive(Clone)]
pub struct Hub(Arc<Inner>);

struct Inner {
    node: Node,
    services: Arc<Services>,
    config: Config,
    tokens: Tokens,
    connections: Connections,
    journal: Journal,
    rate: DefaultKeyedRateLimiter<UserKey>,
    /// It lives as long as any session or command does.
    state: Mutex<Weak<SharedState>>,
}

impl Hub {
    /// A hub that signs its own tokens with a key made from `secret`, so a new secret ends them all.
    pub fn new(
        node: &Node,
        services: Arc<Services>,
        config: Config,
        secret: &[u8],
    ) -> Result<Self, ConfigError> {
        config.check(node.home())?;
        Ok(Self(Arc::new(Inner {
            node: node.downgrade(),
            services,
            tokens: Tokens::new(node, &config, secret),
            connections: Connections::new(&config),
            journal: Journal::new(node.downgrade()),
            rate: RateLimiter::keyed(Quota::per_second(config.commands_per_second)),
            state: Mutex::default(),
            config,
        })))
    }

    /// Makes a session token.
    pub fn issue(&self, request: TokenRequest) -> Result<SessionToken, XpError> {
        self.0.tokens.issue(request)
    }

    /// `GET /` and `POST /negotiate`, to be nested at the hub's path.
    #[doc(hidden)]
    pub fn router<S>(&self) -> axum::Router<S> {
        http::router(self.clone())
    }

    fn state(&self) -> Arc<SharedState> {
        let mut held = self.0.state.lock();
        let state =
            held.upgrade().unwrap_or_else(|| SharedState::open(&self.0.node, &self.0.services));
        *held = Arc::downgrade(&state);
        state
    }
}

impl fmt::Debug for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Hub").field(&self.0.config).finish()
    }
}

/// The `[xslap]` table of `config.toml`.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The most connections that may be open at once.
    pub sessions: NonZeroU32,
    /// The most commands a second from one user, over all its sessions.
    pub commands_per_second: NonZeroU32,
    /// How long a client has to authenticate, and then again to say that it is ready.
    pub ready_secs: NonZeroU32,
    /// The identity providers whose tokens are accepted besides the hub's own.
    pub issuers: Vec<Issuer>,
    /// Roles besides the four that are built in.
    pub roles: BTreeMap<String, Vec<Scope>>,
}

impl Config {
    /// Checks the settings as [`Hub::new`] would in this home, and reads each issuer's keys.
    pub fn check(&self, home: &kith_node::Home) -> Result<(), ConfigError> {
        if self.ready_secs.get() > LONGEST_READY_SECS {
            return Err(ConfigError::ReadyTime);
        }
        if let Some(name) = self.roles.keys().find(|name| token::built_in_role(name).is_some()) {
            return Err(ConfigError::BuiltInRole(name.clone()));
        }
        let mut names = BTreeSet::new();
        if let Some(twin) = self.issuers.iter().find(|it| !names.insert(&it.issuer)) {
            return Err(ConfigError::RepeatedIssuer(twin.issuer.clone()));
        }
        self.issuers.iter().try_for_each(|issuer| issuer.keys(home).map(drop))
    }
}

impl Default for Config {
    fn default() -> Self {
        let count = |n| NonZeroU32::new(n).expect("it is not zero");
        Self {
            sessions: count(4096),
            commands_per_second: count(50),
            ready_secs: count(15),
            issuers: Vec::new(),
            roles: BTreeMap::new(),
        }
    }
}

/// What is wrong with a [`Config`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ConfigError {
    #[error("xslap.ready_secs must be from 1 to {LONGEST_READY_SECS}")]
    ReadyTime,
    #[error("xslap.roles cannot change the built-in role {0:?}; give yours another name")]
    BuiltInRole(String),
    #[error("xslap.issuers lists {0:?} twice; keep one")]
    RepeatedIssuer(String),
    #[error("cannot use {path} as an xslap issuer's jwks_file: {cause}. It must be a JWK set")]
    Keys { path: PathBuf, cause: String },
}
