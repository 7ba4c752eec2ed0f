//! Each command as an [operation](kith_ops).

use futures::future::BoxFuture;
use kith_node::{AgentId, DirectMessage, MachineId, Payload, Topic, TrustLevel, XpError};
use kith_ops::{self as ops, Context, Operation, Result, Spec};
use kith_services::negotiation::{Proposal, Reply};
use serde::Serialize;

use super::{Command, Contacts, Offer, Proposals, Turn};

/// A command that is ready to run. Its names are resolved only then, after the session's earlier ones.
pub(crate) struct Plan {
    /// That of its operation, which says who may run it, and what it may change.
    pub(crate) spec: Spec,
    work: Box<dyn FnOnce(&Context) -> Work<'_> + Send + Sync>,
}

type Work<'a> = BoxFuture<'a, Result<Payload>>;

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
    /// A command that is one operation, and answers with its reply.
    fn of<O: Operation<Context = Context, Reply: Serialize>>(
        make: impl FnOnce(&Context) -> Result<O> + Send + Sync + 'static,
    ) -> Self {
        Self::worded(make, Ok)
    }

    /// A command that is one operation, and words its reply in its own way.
    fn worded<O: Operation<Context = Context>, T: Serialize + 'static>(
        make: impl FnOnce(&Context) -> Result<O> + Send + Sync + 'static,
        word: fn(O::Reply) -> Result<T>,
    ) -> Self {
        Self::new(O::SPEC, move |cx| {
            Box::pin(async move { Ok(Payload::new(&word(make(cx)?.run(cx).await?)?)?) })
        })
    }

    fn new(spec: Spec, work: impl FnOnce(&Context) -> Work<'_> + Send + Sync + 'static) -> Self {
        Self { spec, work: Box::new(work) }
    }

    pub(crate) fn effect(&self) -> Effect {
        match self.spec {
            Spec { method: "GET", .. } => Effect::None,
            Spec { message: true, .. } | Spec { call: true, .. } => Effect::Message,
            _ => Effect::State,
        }
    }

    /// Does the work and then `refresh`, which need not wait for a deletion to leave the disk.
    /// An error says whether anything may have been done.
    pub(crate) async fn run(
        self,
        cx: &Context,
        refresh: impl Future<Output = ()> + Send,
    ) -> Result<Payload, XpError> {
        let work = Box::pin(async {
            let reply = (self.work)(cx).await;
            refresh.await;
            reply
        });
        cx.enforce(&self.spec, work).await.map_err(|error| match XpError::from(error) {
            error if error.detail("executed").is_some() => error,
            error => error.with_executed(false),
        })
    }
}

impl Command {
    /// `None` for `disconnect`, which the session itself answers.
    pub(crate) fn plan(self) -> Option<Plan> {
        Some(match self {
            Self::Status => Plan::worded(|_| Ok(ops::GetNodeStatus {}), status),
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
            Self::Inbox { after } => Plan::of(move |_| Ok(ops::ReadInbox::after(after))),
            Self::Call { agent, kind, payload, timeout } => {
                let mut request = ops::CallRequest::new(agent, kind, payload);
                request.expires_in = Some(timeout);
                Plan::worded(|_| Ok(ops::MakeCall { request }), answer)
            }
            Self::Publish { topic, text } => {
                Plan::of(|_| Ok(ops::Publish { topic, payload: ops::Base64(text.into()) }))
            }
            Self::Subscribe { topic } => {
                Plan::new(ops::Subscribe::SPEC, |cx| Box::pin(subscribe_once(topic, cx)))
            }
            Self::Unsubscribe { id } => {
                Plan::of(move |_| Ok(ops::Unsubscribe { id: id.to_string() }))
            }
            Self::Proposals(command) => command.plan(),
            Self::Disconnect => return None,
        })
    }
}

/// A call that was answered with an error is a command that failed.
fn answer(response: ops::CallResponse) -> Result<ops::CallResponse> {
    Ok(response.into_result().map_err(|error| error.clone().with_executed(error.executed()))?)
}

/// Each subscription brings its own copy of a message, and clients subscribe whenever they connect.
async fn subscribe_once(topic: Topic, cx: &Context) -> Result<Payload> {
    let held = cx.run(ops::ListSubscriptions {}).await?.subscriptions;
    let subscribed = match held.into_iter().find(|it| it.topic == topic) {
        Some(held) => ops::Subscribed { subscription_id: held.subscription_id },
        None => cx.run(ops::Subscribe { topic }).await?,
    };
    Ok(Payload::new(&subscribed)?)
}

/// A session's token may be an outside issuer's, so it is shown no address.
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

fn status(node: ops::NodeStatus) -> Result<Status> {
    let ops::NodeStatus { health, agent_id, machine_id, contacts, queued, warnings, .. } = node;
    Ok(Status { health, agent_id, machine_id, contacts, queued, warnings })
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
