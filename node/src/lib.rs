//! A Kith node, to embed in a program.
//!
//! A [`Node`] has an identity, finds other agents, judges each against its contacts, and exchanges
//! topic messages and sealed events with them. It makes [`Call`]s, and answers them for each
//! [`Service`] that it offers. The `kith` daemon is one of these behind a REST API.
//!
//! ```no_run
#![doc = include_str!("../examples/hello.rs")]
//! ```
//!
//! # Inside
//!
//! A few tasks own the state, and a `Node` is a handle to them:
//!
//! | Task | Owns |
//! |---|---|
//! | the transport's driver | the swarm and its links |
//! | one for each link | the streams that its peer opens, and the channel to it |
//! | the dialler | whom to connect to next |
//! | the topic hub | gossipsub, subscriptions, and the checking of gossip |
//! | the scout | when to look for more peers on each topic |
//! | the announcer | heartbeats and the user's consent |
//! | the outbox, and a courier for each recipient | events on their way out |
//! | one for each call that is being answered | its handler and its responses |
//! | one for each open transaction | its epoch |
//! | the clerk | requests that wait in the inbox |
//! | one for each client of the mailbox | its session |
//! | a desk for each mailbox that is used, and key that is used there | the line to it |
//! | the mover, and one for each file on its way | its transfer |
//! | the store's two threads | the database |

mod announcer;
mod authority;
mod call;
pub mod channel;
mod clock;
mod config;
mod contacts;
mod context;
mod discovery;
mod files;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod gate;
mod gather;
mod history;
mod home;
mod housekeeping;
mod invitation;
mod mail;
mod mailbox;
mod mesh;
mod node;
mod records;
mod relays;
mod scrub;
mod search;
mod service;
mod status;
mod topics;
mod upkeep;

pub use announcer::{AnnounceError, Disclosure};
pub use authority::{Held, Revoked, Suspended};
pub use call::{Answer, Call, Response};
pub use config::{Config, Limits};
pub use files::{Download, FileError, FileStatus, Upload};
pub use history::StoreFeed;
pub use home::{Home, HomeError};
pub use invitation::{InvalidInvitation, Invitation, InviteError, JoinError, Welcome};
pub use kith_contacts::{
    Contact, ContactFileError, Edit, EditError, IdentityType, MachineRecord, ResolveError,
    Revocation, TrustDecision, TrustLevel, UpdateError,
};
pub use kith_discovery::{DiscoveredAgent, DiscoveredMachine, Reach};
pub use kith_gossip::{InvalidTopic, Topic};
pub use kith_identity::{AgentId, MachineId, UnixTime, UserId};
pub use kith_store::{
    Changes, Delivery, Entry as HistoryEntry, Failure, Failures, FileState, Found as HistoryPage,
    Partner, StoreError, Usage,
};
pub use kith_transport::{NatType, Path, PortMapping, Position, Relay, Traffic};
pub use kith_xprotocol::authority::{
    Certificate, Constraint, Credentials, Grant, GrantId, Pattern, Role, Scope,
};
pub use kith_xprotocol::contract::{Access, Contract, Schema, Version};
pub use kith_xprotocol::query::{Filter, Query};
pub use kith_xprotocol::{
    Address, Claim, CorrelationId, DirectMessage, Error as XpError, ErrorCode, EventId, Kind,
    LocalCause, Payload, Sealed, Signed, Statement, Timestamp,
};
pub use mail::{Inbox, Outgoing, Progress, Received, SendError, Sent};
pub use mailbox::{Audience, MailboxConfig, Pipe, Session};
pub use mesh::{InvalidPeerAddress, PeerAddress, PeerInfo, Ping, Unreachable};
pub use node::{Node, StartError, Stopped};
pub use relays::{Dialer, Mailbox, MailboxStatus};
pub use service::{
    Change, ChangeType, Offered, Reporter, Request, Service, ServiceNews, Subscriber, SubscriberId,
    TransactionId, Verdict,
};
pub use status::Status;
pub use topics::{
    Messages, PublishError, SubscribeError, Subscription, SubscriptionId, TopicEvent, TopicMessage,
};
