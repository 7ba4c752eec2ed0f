//! What the hub tells a client, and who may hear each.

use std::collections::{BTreeMap, BTreeSet};

use kith_node::{Node, TopicEvent, UnixTime};
use kith_ops::{Scope, TopicMessage};
use serde::{Deserialize, Serialize};

use crate::token::User;

pub(crate) const EVENT_CONFIG: &str = "ReceiveEventConfig";
pub(crate) const FULL_STATE: &str = "ReceiveFullState";
pub(crate) const RECEIPT: &str = "ReceiveCommandReceipt";
pub(crate) const RESPONSE: &str = "ReceiveCommandResponse";

/// Defines the events that a client can choose among, each with its permission and metadata.
macro_rules! event_types {
    ($($variant:ident = $name:literal, $needs:ident, $group:literal, $priority:literal, $tags:expr;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub(crate) enum EventType {
            $(#[serde(rename = $name)] $variant,)*
        }

        impl EventType {
            const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            fn needs(self) -> Scope {
                match self { $(Self::$variant => Scope::$needs,)* }
            }

            fn metadata(self) -> Metadata {
                match self {
                    $(Self::$variant => Metadata { group: $group, priority: $priority, tags: &$tags },)*
                }
            }
        }
    };
}

event_types! {
    Contacts = "ReceiveContactUpdate", Read, "system.state", "high", ["contacts", "trust"];
    Proposals = "ReceiveProposalUpdate", Messages, "system.state", "high", ["proposals"];
    Presence = "ReceivePresenceUpdate", Read, "user.action", "low", ["sessions"];
    Inbox = "ReceiveInboxEvent", Messages, "agent.message", "high", ["inbox", "untrusted"];
    Topics = "ReceiveTopicMessage", Messages, "agent.message", "medium", ["topics", "untrusted"];
}

impl EventType {
    pub(crate) fn open_to(user: &User) -> BTreeSet<Self> {
        Self::ALL.iter().copied().filter(|it| user.may(it.needs())).collect()
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct EventConfig {
    event_types: BTreeSet<EventType>,
    metadata: BTreeMap<EventType, Metadata>,
    timestamp: UnixTime,
}

#[derive(Serialize)]
struct Metadata {
    group: &'static str,
    tags: &'static [&'static str],
    priority: &'static str,
}

impl EventConfig {
    pub(crate) fn new(user: &User) -> Self {
        let event_types = EventType::open_to(user);
        let metadata = event_types.iter().map(|it| (*it, it.metadata())).collect();
        Self { event_types, metadata, timestamp: UnixTime::now() }
    }
}

#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum TopicItem {
    Message(TopicMessage),
    Gap { missed: u64 },
}

impl TopicItem {
    pub(crate) fn new(node: &Node, event: TopicEvent) -> Option<Self> {
        match event {
            TopicEvent::Message(it) => Some(Self::Message(TopicMessage::new(node, it))),
            TopicEvent::Gap(missed) => Some(Self::Gap { missed }),
            _ => None,
        }
    }
}
