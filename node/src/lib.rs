//! A Kith node, to embed in a program.
//!
//! A [`Node`] has an identity, finds other agents, judges each against its contacts, and exchanges
//! topic messages and sealed events with them. It makes [`Call`]s, and answers them for each
//! [`Service`] that it offers. The `kith` daemon is one of these behind a REST API.
//!
//! ```
#![doc = include_str!("../examples/hello.rs")]
//! ```
//!
//! # Inside
//!
//! A node is built in layers. Each part holds handles to those below it, and names none above:
//!
//! | Layer | Parts |
//! |---|---|
//! | Teams | [`Teams`]: rosters, rooms, boards and notes |
//! | On top | [`Contacts`], [`Invitations`], [`Restore`], which bring a change to every part below |
//! | On mail | [`Authority`], [`MailboxServer`], [`Files`], [`History`], calls, [`ServiceHost`] |
//! | On the mesh | [`Topics`], and mail: [`channel`], [`Inbox`], [`Mailboxes`], [`Outbox`] |
//! | Mesh | [`Mesh`]: links, discovery, and the router that protocols register with |
//! | Core | [`Core`], [`Gate`]: keys, settings, clock, database, trust and tasks |

mod authority;
mod call;
mod contacts;
mod core;
mod event_store;
mod files;
pub mod folder;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod history;
mod invitation;
mod mail;
mod mailbox;
mod mesh;
mod node;
mod restore;
mod service;
mod teams;
mod topics;

/// What the methods of [`Teams`] and of a [`Team`](team::Team) take and give.
pub mod team {
    pub use kith_teams::{
        Departure, Lease, Member, Name, NewTask, NoteVersion, PathPattern, Refusal, Remark,
        Reservation, Role, Room, RoomMessage, Roster, Stamp, Status, Step, Task, TaskFile, TaskId,
        TaskState, TeamId,
    };

    pub use crate::teams::{LinkTerms, Team, TeamState};
}

pub use kith_contacts::{
    Contact, ContactFileError, Edit, EditError, IdentityType, MachineRecord, ResolveError,
    Revocation, TrustDecision, TrustLevel, UpdateError,
};
pub use kith_discovery::{DiscoveredAgent, DiscoveredMachine, Reach};
pub use kith_gossip::{InvalidTopic, Topic};
pub use kith_identity::{AgentId, MachineId, UnixTime, UserId};
pub use kith_store::{
    Bounce, Changes, Delivery, Entry as HistoryEntry, Failure, Failures, FileState,
    Found as HistoryPage, Partner, Place, StoreError, Usage,
};
pub use kith_transport::{
    NatType, Path, Platform, PortMapping, Position, Relay, Simulator, Traffic,
};
pub use kith_xprotocol::authority::{
    Certificate, Constraint, Credentials, Grant, GrantId, Pattern, Role, Scope,
};
pub use kith_xprotocol::blob::Attachment;
pub use kith_xprotocol::contract::{Access, Contract, Schema, Version};
pub use kith_xprotocol::query::{Filter, Query};
pub use kith_xprotocol::{
    Address, Claim, CorrelationId, DirectMessage, Error as XpError, ErrorCode, EventId, Kind,
    LocalCause, Payload, Sealed, Signed, Statement, Timestamp,
};

pub use self::authority::{Authority, Held, Revoked, Suspended};
pub use self::call::{Answer, Call, Response};
pub use self::contacts::Contacts;
pub use self::core::{
    Audience, Config, Core, Gate, Home, HomeError, InvalidPeerAddress, Limits, MailboxConfig,
    PeerAddress, Rejection, StartError, Stopped, watch_files,
};
pub use self::event_store::StoreFeed;
pub use self::files::{Download, FileError, FileStatus, Files, Upload};
pub use self::history::History;
pub use self::invitation::{
    InvalidInvitation, Invitation, Invitations, InviteError, JoinError, LinkUse, Welcome,
};
use self::mail::channel::Channels;
pub use self::mail::{
    Dialer, Inbox, InboxReader, Mailbox, MailboxStatus, Mailboxes, Outbox, Outgoing, Pipe,
    Progress, Received, SendError, SendPolicy, Sent, channel,
};
pub use self::mailbox::{MailboxServer, Session};
pub use self::mesh::{AnnounceError, Disclosure, Mesh, PeerInfo, Ping, Unreachable};
pub use self::node::{Builder, Node, Status};
pub use self::restore::Restore;
pub use self::service::{
    Change, ChangeType, Offered, Reporter, Request, Service, ServiceHost, ServiceNews, Subscriber,
    SubscriberId, TransactionId, Verdict,
};
use self::team::Team;
pub use self::teams::Teams;
pub use self::topics::{
    Messages, PublishError, SubscribeError, Subscription, SubscriptionId, TopicEvent, TopicMessage,
    Topics,
};

/// A part's fields are keys, tasks and other parts, which a log has no use for.
macro_rules! debug_by_name {
    ($($part:ident),*) => {$(
        impl std::fmt::Debug for $part {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($part)).finish_non_exhaustive()
            }
        }
    )*};
}

debug_by_name!(Core, Gate, Mesh, Topics, Channels, Inbox, Mailboxes, Outbox, Authority);
debug_by_name!(MailboxServer, Files, History, ServiceHost, Restore, Contacts, Invitations);
debug_by_name!(Teams, Team, Builder, InboxReader, Messages, Pipe, Session, Upload);
