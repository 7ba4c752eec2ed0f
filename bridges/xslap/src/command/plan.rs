//! Each command as an [operation](kith_ops).

use futures::future::BoxFuture;
use kith_node::{AgentId, DirectMessage, MachineId, Payload, TrustLevel, XpError};
use kith_ops::{self as ops, Context, Operation, Result, Spec};
use kith_services::negotiation::{Proposal, Reply};
use serde::Serialize;

use super::{Command, Contacts, Offer, Proposals, Turn};
use crate::events::InboxEvent;

const INBOX_PAGE: usize = 100;

/// A command that is ready to run. Its names are resolved only then, after the session's earlier ones.
pub(crate) struct Plan {
    /// That of its operation, which says who may run it, and what it may change.
    pub(crate) spec: Spec,
    run: Box<dyn FnOnce(Context) -> BoxFuture<'static, Result<Payload>> + Send + Sync>,
}

/// What a command does besides answering.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    None,
    /// It changes what sessions share, so it runs alone. None waits over a second for another agent.
    State,
    /// It sends something.
    Message,
}

impl Plan {
    /// A command that is one operation, and answers with its reply. Its execution authorizes and
    /// finishes it.
    fn of<O>(make: impl FnOnce(&Context) -> Result<O> + Send + Sync + 'static) -> Self
    where
        O: Operation<Context = Context, Reply: Serialize>,
    {
        Self::new(O::SPEC, async move |cx: Context| make(&cx)?.run(&cx).await)
    }

    /// A command that words an operation in its own way.
    fn new<T: Serialize, F>(
        spec: Spec,
        run: impl FnOnce(Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        Self { spec, run: Box::new(|cx| Box::pin(async { Ok(Payload::new(&run(cx).await?)?) })) }
    }

    pub(crate) fn effect(&self) -> Effect {
        match self.spec {
            Spec { method: "GET", .. } => Effect::None,
            Spec { message: true, .. } | Spec { call: true, .. } => Effect::Message,
            _ => Effect::State,
        }
    }

    /// An error says whether anything may have been done.
    pub(crate) async fn run(self, cx: Context) -> Result<Payload, XpError> {
        (self.run)(cx).await.map_err(|error| match XpError::from(error) {
            error if error.detail("executed").is_some() => error,
            error => error.with_executed(false),
        })
    }
}

impl Command {
    pub(crate) fn plan(self) -> Plan {
        match self {
            Self::Status => Plan::new(ops::GetIdentity::SPEC, async |cx: Context| {
                // A session's token may be an outside issuer's, so it is shown no address.
                let ops::NodeStatus {
                    health,
                    agent_id,
                    machine_id,
                    contacts,
                    queued,
                    warnings,
                    ..
                } = ops::NodeStatus::of(&cx.node).await;
                Ok(Status { health, agent_id, machine_id, contacts, queued, warnings })
            }),
            Self::Contacts(command) => command.plan(),
            Self::Trust { agent, level } => Contacts::Trust { agent, level }.plan(),
            Self::Send { agent, text, kind, wait } => Plan::of(move |cx| {
                let payload = match kind {
                    Some(_) => Payload::parse(&text)?,
                    None => DirectMessage::encode(text.as_bytes(), &cx.node.limits().events()),
                };
                let event =
                    ops::SendEvent::new(agent, kind.unwrap_or(DirectMessage::kind()), payload);
                Ok(ops::SendEvent { wait_ms: Some(wait * 1000), ..event })
            }),
            Self::Inbox { after } => Plan::new(ops::ReadInbox::SPEC, async move |cx: Context| {
                let page = cx.inbox(after, None, false).page(INBOX_PAGE).await?;
                let events = page.into_iter().map(|it| InboxEvent::new(&cx.node, it)).collect();
                Ok(Events { events })
            }),
            Self::Call { agent, kind, payload, timeout } => {
                let mut request = ops::CallRequest::new(agent, kind, payload);
                request.expires_in = Some(timeout);
                Plan::new(ops::MakeCall::SPEC, async |cx: Context| {
                    let response = cx.run(ops::MakeCall { request }).await?.into_result();
                    Ok(response.map_err(|error| error.clone().with_executed(error.executed()))?)
                })
            }
            Self::Publish { topic, text } => {
                Plan::of(|_| Ok(ops::Publish { topic, payload: ops::Base64(text.into()) }))
            }
            // Each subscription brings its own copy of a message, and a client subscribes whenever
            // it connects.
            Self::Subscribe { topic } => Plan::new(ops::Subscribe::SPEC, async |cx: Context| {
                let held = cx.run(ops::ListSubscriptions {}).await?.subscriptions;
                match held.into_iter().find(|it| it.topic == topic) {
                    Some(held) => Ok(ops::Subscribed { subscription_id: held.subscription_id }),
                    None => cx.run(ops::Subscribe { topic }).await,
                }
            }),
            Self::Unsubscribe { id } => {
                Plan::of(move |_| Ok(ops::Unsubscribe { id: id.to_string() }))
            }
            Self::Proposals(command) => command.plan(),
            // The session itself answers that.
            Self::Disconnect => Plan::new(ops::GetIdentity::SPEC, async |_| Ok(ops::Empty {})),
        }
    }
}

#[derive(Serialize)]
struct Status {
    #[serde(flatten)]
    health: ops::Health,
    agent_id: AgentId,
    machine_id: MachineId,
    contacts: usize,
    queued: u64,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Events {
    events: Vec<InboxEvent>,
}

impl Contacts {
    fn plan(self) -> Plan {
        match self {
            Self::List => Plan::of(|_| Ok(ops::ListContacts::ALL)),
            Self::Add { agent, label, trust } => Plan::of(move |cx| {
                Ok(ops::AddContact { agent_id: cx.resolve(&agent)?, trust_level: trust, label })
            }),
            Self::Trust { agent, level } => {
                Plan::of(move |cx| Ok(ops::SetTrust { agent_id: cx.resolve(&agent)?, level }))
            }
            Self::Block { agent } => Self::Trust { agent, level: TrustLevel::Blocked }.plan(),
            Self::Remove { agent, unblock } => {
                Plan::of(move |cx| Ok(ops::RemoveContact { id: cx.resolve(&agent)?, unblock }))
            }
            Self::Pin { agent, machine } => {
                Plan::of(move |cx| Ok(ops::PinMachine { id: cx.resolve(&agent)?, machine }))
            }
            Self::Unpin { agent, machine } => {
                Plan::of(move |cx| Ok(ops::UnpinMachine { id: cx.resolve(&agent)?, machine }))
            }
        }
    }
}

impl Proposals {
    fn plan(self) -> Plan {
        let respond =
            |Turn { id, round }, reply| Plan::of(move |_| Ok(ops::Respond { id, round, reply }));
        match self {
            Self::List => Plan::of(|_| Ok(ops::ListProposals {})),
            Self::New { agents, offer: Offer { terms, options } } => Plan::of(|_| {
                Ok(ops::Propose { to: agents, terms, options, max_rounds: None, expires_in: None })
            }),
            Self::Accept { turn, choices } => respond(turn, Reply::Accepted { choices }),
            Self::Counter { turn, offer, reason } => {
                let modifications = Proposal::new(offer.terms, offer.options);
                respond(turn, Reply::Counter { modifications, reason })
            }
            Self::Reject { turn, reason } => respond(turn, Reply::Rejected { reason }),
            Self::Cancel { id, reason } => {
                Plan::of(move |_| Ok(ops::CancelProposal { id, reason, impact: String::new() }))
            }
        }
    }
}
