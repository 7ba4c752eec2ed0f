//! Channels, groups, locks, recovery, shares, posts and data requests.
//!
//! Requests that limit something refuse unknown fields, since a misspelt limit would be none.

use std::fmt;

use kith_node::channel::Channel;
use kith_node::{AgentId, CorrelationId, EventId, Filter, Pattern, Payload, Statement, Timestamp};
use kith_services::group::{Group, Message};
use kith_services::lock::{Item, Lock, Policy, Span};
use kith_services::privacy::{Action, DataRequest};
use kith_services::recovery::{Arrangement, Attempt, Kept, Succession};
use kith_services::sharing::Share;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

shapes! {
    /// An id, an address or a label.
    Addressed { to: String }
    #[derive(Default)]
    #[serde(default)]
    Reason { reason: String }
    Counted { count: usize }

    Channels { channels: Vec<Channel> }

    Groups { groups: Vec<Group> }
    CreateGroup { name: String, #[serde(default)] members: Vec<String> }
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    ChangeMembers { add: Vec<String>, remove: Vec<String> }
    Say { text: String, reply_to: Option<CorrelationId> }
    GroupMessages { messages: Vec<Message> }
}

// Locks.
shapes! {
    Locks { locks: Vec<Lock>, policies: Vec<ContactPolicy> }
    ContactPolicy { agent_id: AgentId, default_policy: Policy }
    SetPolicy { default_policy: Policy }
    #[serde(deny_unknown_fields)]
    GrantLicense { to: String, name: String, duration: Option<Span>, lease: Option<Span>, grace: Option<Span> }
    #[serde(deny_unknown_fields)]
    Renew { duration: Option<Span> }
    PutItem { name: String, payload: Payload }
    LicensedItems { items: Vec<Item>, next_cursor: Option<String> }
}

// Recovery.
shapes! {
    Recovery { own: Option<Arrangement>, kept: Vec<Kept>, successions: Vec<Succession>, attempts: Vec<Attempt> }
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    PlanRecovery {
        passphrase: Option<Passphrase>,
        current_passphrase: Option<Passphrase>,
        guardians: Vec<String>,
        threshold: Option<u8>,
        organization: Option<String>,
        heir: Option<NameHeir>,
    }
    NameHeir { agent: String, silence: Span }
    BeginRecovery { old_key: AgentId, from: String, passphrase: Option<Passphrase> }
    NewKey { new_key: AgentId }
    ConfirmPlan { recovery_key: AgentId }
    #[serde(deny_unknown_fields)]
    ReviewContacts {
        /// The agents whose changes are made. The other changes are discarded.
        accept: Vec<AgentId>,
    }
}

/// Text that `Debug` does not show.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Passphrase(pub String);

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Passphrase(..)")
    }
}

// Shares, posts and data requests.
shapes! {
    Shares { shares: Vec<Share> }
    #[serde(deny_unknown_fields)]
    GrantShare { to: String, resource: Pattern, permissions: Vec<String>, scope: Option<Filter>, valid_until: Option<Timestamp> }
    RevokeShare { to: String, resource: Pattern, #[serde(default)] reason: String }

    WritePost { text: String, reply_to: Option<EventId> }
    React { target: EventId, reaction: String }
    Posted { id: EventId, event: Statement }
    Following { following: Vec<AgentId> }

    DataRequests { requests: Vec<DataRequest> }
    AskForData { to: String, action: Action }
}
