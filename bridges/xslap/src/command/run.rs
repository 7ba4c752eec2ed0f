//! Each command as a call to the node.

use std::sync::Arc;
use std::time::Duration;

use kith_node::{
    AgentId, Call, Contact, CorrelationId, Delivery, DirectMessage, Edit, EditError, ErrorCode,
    EventId, GrantId, Kind, MachineId, Node, Outgoing, Payload, PublishError, SubscribeError,
    SubscriptionId, Topic, TrustLevel, UpdateError, XpError,
};
use kith_services::Services;
use kith_services::negotiation::{Bounds, Negotiation, Proposal, Reply};
use kith_services::sharing::Share;
use serde::Serialize;
use tokio::time::timeout;

use super::{Command, Contacts, Offer, Proposals};
use crate::Permission;
use crate::events::InboxEvent;
use crate::execution::Place;
use crate::token::User;

const INBOX_PAGE: usize = 100;

#[derive(Serialize)]
#[serde(untagged)]
enum Done {
    Status {
        agent_id: AgentId,
        machine_id: MachineId,
        uptime_secs: u64,
        peers: usize,
        contacts: usize,
        queued: u64,
        warnings: Vec<String>,
    },
    Contacts {
        contacts: Vec<Arc<Contact>>,
    },
    Contact {
        contact: Arc<Contact>,
    },
    Removed {
        contact: Arc<Contact>,
        ended_grants: Vec<GrantId>,
        ended_shares: Vec<Share>,
    },
    Sent {
        id: EventId,
        correlation_id: CorrelationId,
        state: &'static str,
    },
    Answer {
        kind: Kind,
        payload: Payload,
        chunks: Vec<Payload>,
    },
    Published {
        peers: usize,
    },
    Subscribed {
        subscription_id: String,
    },
    Proposals {
        proposals: Vec<Negotiation>,
    },
    Proposal(Box<Negotiation>),
    Events {
        events: Vec<InboxEvent>,
    },
    Nothing {},
}

struct Runner<'a> {
    node: &'a Node,
    services: &'a Services,
    user: &'a User,
}

impl Command {
    /// An error says whether anything may have been done.
    pub(crate) async fn run(
        self,
        node: &Node,
        services: &Services,
        user: &User,
        place: Option<Place>,
    ) -> Result<Payload, XpError> {
        let done = Runner { node, services, user }.run(self, place).await;
        let done = done.map_err(|it| {
            if it.detail("executed").is_some() { it } else { it.with_executed(false) }
        });
        Payload::new(&done?)
    }
}

impl Runner<'_> {
    async fn run(&self, command: Command, place: Option<Place>) -> Result<Done, XpError> {
        let node = self.node;
        match command {
            Command::Status => {
                let status = node.status().await;
                Ok(Done::Status {
                    agent_id: node.agent_id(),
                    machine_id: node.machine_id(),
                    uptime_secs: status.uptime.as_secs(),
                    peers: node.mesh().peers().len(),
                    contacts: status.contacts,
                    queued: status.queued,
                    warnings: status.warnings,
                })
            }
            Command::Contacts(command) => self.contacts(command).await,
            Command::Trust { agent, level } => {
                self.contacts(Contacts::Trust { agent, level }).await
            }
            Command::Send { agent, text, kind, wait } => {
                let (kind, payload) = match kind {
                    Some(kind) => (kind, Payload::parse(&text)?),
                    None => (
                        DirectMessage::kind(),
                        DirectMessage::encode(text.as_bytes(), &node.limits().events()),
                    ),
                };
                let outgoing = Outgoing::new(self.recipient(&agent, &kind)?, kind, payload);
                self.send(outgoing, Duration::from_secs(wait), place).await
            }
            Command::Inbox { after } => {
                let page = node.inbox(after.min(i64::MAX as u64)).page(INBOX_PAGE).await?;
                Ok(Done::Events {
                    events: page.into_iter().map(|it| InboxEvent::new(node, it)).collect(),
                })
            }
            Command::Call { agent, kind, payload, timeout } => {
                let mut call = Call::new(self.recipient(&agent, &kind)?, kind, payload);
                call.timeout = Duration::from_secs(timeout);
                drop(place);
                let answer = node.call(call).await.map_err(|it| {
                    let executed = it.executed();
                    it.with_executed(executed)
                })?;
                Ok(Done::Answer {
                    kind: answer.kind,
                    payload: answer.payload,
                    chunks: answer.chunks,
                })
            }
            Command::Publish { topic, text } => match node.topics().publish(&topic, text).await {
                Ok(peers) => Ok(Done::Published { peers }),
                Err(error @ PublishError::Congested) => {
                    Err(coded(ErrorCode::RateLimitExceeded, error))
                }
                Err(error) => Err(coded(ErrorCode::FieldOutOfRange, error)),
            },
            Command::Subscribe { topic } => match self.subscribe(topic).await {
                Ok(id) => Ok(Done::Subscribed { subscription_id: id.to_string() }),
                Err(error @ SubscribeError::TooMany) => Err(coded(ErrorCode::QuotaExceeded, error)),
                Err(error) => Err(coded(ErrorCode::FieldOutOfRange, error)),
            },
            Command::Unsubscribe { id } => match node.topics().unsubscribe(id).await {
                Ok(true) => Ok(Done::Nothing {}),
                _ => Err(coded(ErrorCode::EntityNotFound, "there is no such subscription")),
            },
            Command::Proposals(command) => self.proposals(command).await,
            Command::Disconnect => Ok(Done::Nothing {}),
        }
    }

    async fn contacts(&self, command: Contacts) -> Result<Done, XpError> {
        let (agent, edit) = match command {
            Contacts::List => return Ok(Done::Contacts { contacts: self.node.contacts().all() }),
            Contacts::Add { agent, label, trust } => {
                (agent, Edit::Add { trust_level: trust, label })
            }
            Contacts::Trust { agent, level } => (agent, Edit::trust(level)),
            Contacts::Block { agent } => (agent, Edit::trust(TrustLevel::Blocked)),
            Contacts::Remove { agent, unblock: false } => (agent, Edit::Remove),
            Contacts::Remove { agent, unblock: true } => (agent, Edit::RemoveAndUnblock),
            Contacts::Pin { agent, machine } => (agent, Edit::Pin(machine)),
            Contacts::Unpin { agent, machine } => (agent, Edit::Unpin(machine)),
        };
        let agent = self.resolve(&agent)?;
        if !edit.is_removal() || self.node.contacts().get(agent).is_none() {
            return Ok(Done::Contact { contact: self.edit_contact(agent, edit).await? });
        }
        let ended_shares = self.services.shares.revoke_all(agent).await?;
        let ended_grants =
            self.node.authority().grants_through(agent).into_iter().map(|(id, _)| id).collect();
        let contact = self.edit_contact(agent, edit).await?;
        Ok(Done::Removed { contact, ended_grants, ended_shares })
    }

    async fn edit_contact(&self, agent: AgentId, edit: Edit) -> Result<Arc<Contact>, XpError> {
        self.node.edit_contact(agent, edit).await.map_err(|error| {
            use EditError::*;

            let code = match &error {
                UpdateError::Refused(NoSuchContact(_) | NoSuchMachine(_)) => {
                    ErrorCode::EntityNotFound
                }
                UpdateError::Refused(Revoked(_)) => ErrorCode::KeyRevoked,
                UpdateError::Refused(Full { .. } | TooManyMachines) => ErrorCode::QuotaExceeded,
                UpdateError::Refused(_) => ErrorCode::FieldOutOfRange,
                _ => ErrorCode::InternalError,
            };
            coded(code, error)
        })
    }

    async fn send(
        &self,
        outgoing: Outgoing,
        patience: Duration,
        place: Option<Place>,
    ) -> Result<Done, XpError> {
        if self.services.locks.issued.loosens_policy(&outgoing) {
            self.user.require(Permission::Trust, "loosening a contact's policy")?;
        }
        let mut sent = self.node.send(outgoing).await?;
        drop(place);
        match timeout(patience, sent.handed_over()).await.unwrap_or(Delivery::Queued) {
            Delivery::Refused(error) => Err(error.with_executed(false)),
            Delivery::Expired => {
                Err(coded(ErrorCode::EventExpired, "it expired with no receipt")
                    .with_executed(None))
            }
            delivery => Ok(Done::Sent {
                id: sent.id(),
                correlation_id: sent.correlation_id().clone(),
                state: delivery.as_str(),
            }),
        }
    }

    /// Each subscription brings its own copy of a message, and a client subscribes whenever it connects.
    async fn subscribe(&self, topic: Topic) -> Result<SubscriptionId, SubscribeError> {
        match self.node.topics().subscriptions().await?.into_iter().find(|it| it.topic == topic) {
            Some(held) => Ok(held.id),
            None => self.node.topics().subscribe(topic).await,
        }
    }

    async fn proposals(&self, command: Proposals) -> Result<Done, XpError> {
        let all = &self.services.negotiations;
        let proposal = |Offer { terms, options }| Proposal::new(terms, options);
        let changed = match command {
            Proposals::List => return Ok(Done::Proposals { proposals: all.all().await? }),
            Proposals::New { agents, offer } => {
                let to: Result<Vec<_>, _> = agents.iter().map(|it| self.resolve(it)).collect();
                all.propose(&to?, proposal(offer), Bounds::default()).await
            }
            Proposals::Accept { turn, choices } => {
                all.respond(turn.id, turn.round, Reply::Accepted { choices }).await
            }
            Proposals::Counter { turn, offer, reason } => {
                let reply = Reply::Counter { modifications: proposal(offer), reason };
                all.respond(turn.id, turn.round, reply).await
            }
            Proposals::Reject { turn, reason } => {
                all.respond(turn.id, turn.round, Reply::Rejected { reason }).await
            }
            Proposals::Cancel { id, reason } => all.cancel(id, reason, String::new()).await,
        };
        Ok(Done::Proposal(Box::new(changed?)))
    }

    fn recipient(&self, name: &str, kind: &Kind) -> Result<AgentId, XpError> {
        let to = self.resolve(name)?;
        if let Some(what) = self.node.core().privilege(to, kind) {
            self.user.require(Permission::Admin, what)?;
        }
        Ok(to)
    }

    fn resolve(&self, name: &str) -> Result<AgentId, XpError> {
        self.node.contacts().resolve(name).map_err(|error| coded(ErrorCode::EntityNotFound, error))
    }
}

fn coded(code: ErrorCode, error: impl ToString) -> XpError {
    XpError::new(code, error.to_string())
}
