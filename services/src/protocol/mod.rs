//! What services send each other, and how each kind of message reaches its handler.
//!
//! A service declares its kinds once, with [`protocol!`]. Its contracts, its dispatch and the events
//! that it sends all come from that.

use std::any::TypeId;
use std::fmt::Display;
use std::time::Duration;

use futures::future::BoxFuture;
use kith_node::{
    Access, AgentId, Call, Contract, CorrelationId, Kind, MachineId, Node, Outgoing, Payload,
    Request, Service, XpError,
};
use schemars::JsonSchema;
use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::{Result, ServiceError};

mod schema;

/// How a schema describes a signed statement, whose own type says only that it is JSON.
pub(crate) type Object = serde_json::Map<String, serde_json::Value>;

/// The payload of one kind of request. A repeat of a message must change nothing, since after a
/// crash it is handled again.
pub(crate) trait Message: Serialize + JsonSchema {
    const KIND: &str;
    const OPTIONS: Options;

    /// The message as an event for the outbox, with `about` as its correlation id.
    fn event(&self, to: AgentId, about: impl Display) -> Result<Outgoing, XpError> {
        let mut outgoing = Outgoing::new(to, Kind::new(Self::KIND), Payload::new(&self)?);
        outgoing.correlation_id = about.to_string().parse().ok();
        outgoing.is_turn = false;
        outgoing.wants_bounce = Self::OPTIONS.bounces;
        if Self::OPTIONS.is_lasting {
            outgoing.expires_in = Outgoing::LONGEST_LIFETIME;
        }
        Ok(outgoing)
    }

    /// The message as a live call that is tried once.
    fn call(&self, to: AgentId, timeout: Duration) -> Result<Call, XpError> {
        let mut call = Call::new(to, Kind::new(Self::KIND), Payload::new(&self)?);
        call.timeout = timeout;
        call.retries = 0;
        Ok(call)
    }
}

/// How one kind of message is offered and sent.
pub(crate) struct Options {
    /// Whether strangers may send it, and not only contacts.
    pub(crate) is_public: bool,
    /// Whether it is gone from the inbox once it has been handled.
    pub(crate) is_transient: bool,
    /// Whether it waits as long as any event may, and not the usual 30 days.
    pub(crate) is_lasting: bool,
    /// Whether a failure to deliver it counts as a [`Refusal`](crate::refusal::Refusal).
    pub(crate) bounces: bool,
    /// The verbs by which a search for contracts finds it.
    pub(crate) verbs: &'static [&'static str],
    /// The subjects by which a search for contracts finds it.
    pub(crate) subjects: &'static [&'static str],
}

impl Options {
    pub(crate) const DEFAULT: Self = Self {
        is_public: false,
        is_transient: false,
        is_lasting: false,
        bounces: false,
        verbs: &[],
        subjects: &[],
    };
}

/// An agent that has sent a message, and the machine that it used.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Origin {
    pub(crate) agent: AgentId,
    pub(crate) machine: MachineId,
}

/// A service whose kinds are declared with [`protocol!`].
pub(crate) trait Protocol: Clone + Send + Sync + 'static {
    const NAME: &str;

    fn routes() -> Vec<Route<Self>>;

    /// Has a node answer the service's kinds.
    async fn offer(self, node: &Node) -> Result<Self> {
        let router = Router { service: self.clone(), routes: Self::routes() };
        node.services().offer_extension(Self::NAME, router).await?;
        Ok(self)
    }
}

type Handler<S> = for<'a> fn(&'a S, Origin, &'a Payload) -> BoxFuture<'a, Result<Payload, XpError>>;

/// One kind's contract and handler.
pub(crate) struct Route<S> {
    contract: Contract,
    handler: Handler<S>,
}

impl<S> Route<S> {
    /// For requests of type `M`, with replies of type `R`. A kind whose reply is `()` is one-way.
    pub(crate) fn new<M: Message, R: JsonSchema + 'static>(
        description: &str,
        handler: Handler<S>,
    ) -> Self {
        let Options { is_public, is_transient, verbs, subjects, .. } = M::OPTIONS;
        let mut contract = Contract::new(Kind::new(M::KIND), description.trim())
            .taking(schema::of::<M>())
            .about(verbs, subjects)
            .open_to(if is_public { Access::Public } else { Access::Contacts });
        contract.idempotent = true;
        contract.transient = is_transient;
        contract.one_way = TypeId::of::<R>() == TypeId::of::<()>();
        contract.response.payload = (!contract.one_way).then(|| schema::of::<R>().into());
        Self { contract, handler }
    }
}

struct Router<S> {
    service: S,
    routes: Vec<Route<S>>,
}

impl<S: Protocol> Service for Router<S> {
    fn contracts(&self) -> Vec<Contract> {
        self.routes.iter().map(|route| route.contract.clone()).collect()
    }

    async fn handle(&self, request: Request) -> Result<Payload, XpError> {
        let route = self.routes.iter().find(|route| route.contract.kind == request.kind);
        let Route { contract, handler } = route.ok_or(ServiceError::NotFound { noun: "kind" })?;
        let origin = Origin { agent: request.sender, machine: request.machine };
        let reply = handler(&self.service, origin, &request.payload).await?;
        Ok(if contract.one_way { Payload::empty() } else { reply })
    }
}

/// Declares a service's name and kinds. Each kind has a description for its contract, a handler, a
/// request, a reply unless it is one-way, and the [`Options`] in which it differs from the default.
///
/// ```text
/// protocol! {
///     impl Groups as "xp.groups" {
///         /// Gives a member the group's signed list
///         "xp.group.fetch" => on_fetch(Fetch) -> Update { is_public: true }
///     }
/// }
/// ```
///
/// That handler is `async fn on_fetch(&self, from: Origin, fetch: Fetch) -> Result<Update, _>`.
macro_rules! protocol {
    (impl $service:ty as $name:literal {$(
        #[doc = $description:literal]
        $kind:literal => $($handler:ident).+($request:ty) $(-> $reply:ty)?
            { $($option:ident: $value:expr),* $(,)? }
    )*}) => {
        $(impl $crate::protocol::Message for $request {
            const KIND: &str = $kind;
            const OPTIONS: $crate::protocol::Options =
                $crate::protocol::Options { $($option: $value,)* ..$crate::protocol::Options::DEFAULT };
        })*

        impl $crate::protocol::Protocol for $service {
            const NAME: &str = $name;

            #[allow(unused_parens, reason = "with no reply, they are the unit type")]
            fn routes() -> Vec<$crate::protocol::Route<Self>> {
                vec![$($crate::protocol::Route::<Self>::new::<$request, ($($reply)?)>(
                    $description,
                    |service, origin, payload| Box::pin(async move {
                        let request: $request = payload.decode()?;
                        let reply: ($($reply)?) = service.$($handler).+(origin, request).await?;
                        kith_node::Payload::new(&reply)
                    }),
                )),*]
            }
        }
    };
}
pub(crate) use protocol;

/// Gives each type its kind as a [`Claim`](kith_node::Claim).
macro_rules! claims {
    ($($kind:literal => $claim:ty,)*) => {$(
        impl kith_node::Claim for $claim {
            const KIND: &str = $kind;
        }
    )*};
}
pub(crate) use claims;

/// An id that only `author` can come by, so that no agent can take another's.
pub(crate) fn derive_id<Id: From<[u8; 32]>>(author: AgentId, nonce: &CorrelationId) -> Id {
    Id::from(Sha256::new().chain_update(author).chain_update(nonce.as_str()).finalize().into())
}

/// The machines on which an agent is linked and not rejected. A call's answer came from one of them.
pub(crate) fn machines_of(node: &Node, agent: AgentId) -> Vec<MachineId> {
    let links = node.mesh().peers().into_iter().filter(|peer| peer.agent_id == agent);
    links.map(|peer| peer.machine_id).filter(|machine| node.gate().shows(agent, *machine)).collect()
}
