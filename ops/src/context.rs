use std::fmt;
use std::sync::Arc;

use futures::future;
use futures::future::BoxFuture;
use kith_node::team::Room;
use kith_node::{Address, AgentId, Call, Kind, Node};
use kith_relay::{Domain, Web};
use kith_services::Services;
use parking_lot::Mutex;
use tokio_util::sync::DropGuard;

use crate::{Error, Operation, Result, Scope, Scopes, Spec};

/// A node, as one caller may use it for one request.
pub struct Context {
    /// The node.
    pub node: Node,
    /// Its services.
    pub services: Arc<Services>,
    /// Its way to `xp://` names, if this caller may use them.
    pub web: Option<Web>,
    /// What the caller may do.
    pub scopes: Scopes,
    permit: Mutex<Option<Box<dyn Permit>>>,
}

impl Context {
    /// A context that takes no `xp://` name, and holds no permit.
    pub fn new(node: &Node, services: impl Into<Arc<Services>>, scopes: Scopes) -> Self {
        let permit = Mutex::default();
        Self { node: node.clone(), services: services.into(), web: None, scopes, permit }
    }

    /// Runs an operation, if the caller has its scope.
    pub fn run<O: Operation<Context = Self>>(&self, op: O) -> BoxFuture<'_, Result<O::Reply>> {
        Box::pin(self.enforce(&O::SPEC, op.run(self)))
    }

    /// Awaits an operation's work under the rules that all share.
    ///
    /// The work does not begin unless the caller has the scope. After a deletion, this waits until
    /// the data is in no file. That can take as long as a backup does, so a lock that other callers
    /// need belongs inside `work`.
    pub async fn enforce<T>(&self, spec: &Spec, work: BoxFuture<'_, Result<T>>) -> Result<T> {
        self.authorize(spec)?;
        let reply = work.await?;
        if spec.method == "DELETE" {
            self.node.core().scrub().await.map_err(Error::after_effect)?;
        }
        Ok(reply)
    }

    pub(crate) fn authorize(&self, spec: &Spec) -> Result<()> {
        spec.scope.map_or(Ok(()), |scope| self.scopes.require(scope, "this operation"))
    }

    /// Keeps a permit until the operation releases it, or this is dropped.
    pub fn hold(&self, permit: impl Permit + 'static) {
        *self.permit.lock() = Some(Box::new(permit));
    }

    /// Gives up the permit, since the operation has only other agents to wait for.
    pub fn release(&self) -> Option<Box<dyn Permit>> {
        self.permit.lock().take()
    }

    /// The agent that a label, a teammate's name, an address, an id or the start of a contact's id stands for.
    pub fn resolve(&self, name: &str) -> Result<AgentId> {
        Ok(self.node.contacts().resolve(name)?)
    }

    pub(crate) fn resolve_all(&self, names: &[String]) -> Result<Vec<AgentId>> {
        names.iter().map(|name| self.resolve(name)).collect()
    }

    /// As [`resolve`](Self::resolve), or the key of the endpoint at `xp://domain`. Such a name is
    /// looked up only here, where it comes from the operator's own program.
    pub async fn destination(&self, name: &str) -> Result<AgentId> {
        if name.trim().starts_with(Room::SIGN) {
            let words =
                "a room takes only text and files, through `kith send` or /teams/{team}/messages";
            return Err(Error::invalid(words));
        }
        match name.starts_with(Domain::SCHEME) {
            true => Ok(self.endpoint(&name.parse()?).await?.id()),
            false => self.resolve(name),
        }
    }

    /// A domain's endpoint becomes one of the node's mailboxes, and is collected from.
    pub(crate) async fn endpoint(&self, domain: &Domain) -> Result<Address> {
        let web = self.web()?;
        let name = Some(String::from(domain.clone()));
        if self.node.mailboxes().list().iter().all(|status| status.mailbox.domain != name) {
            self.scopes.require(Scope::Trust, "a domain that `kith mailboxes` does not list")?;
        }
        Ok(web.add(&self.node, domain, false).await?.address)
    }

    pub(crate) fn web(&self) -> Result<&Web> {
        let words = "xp:// names cannot be looked up from here; give the agent's id";
        self.web.as_ref().ok_or_else(|| Error::invalid(words))
    }

    /// Refuses an event or a call that would do what the caller's operations cannot.
    pub fn may_send(&self, to: AgentId, kind: &Kind) -> Result<()> {
        let privilege = self.node.core().privilege(to, kind);
        privilege.map_or(Ok(()), |what| self.scopes.require(Scope::Admin, what))
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("scopes", &self.scopes).finish_non_exhaustive()
    }
}

/// What an adapter holds for a request until the node has taken it over, such as the memory for its
/// body, or its place in a session's order.
pub trait Permit: Send {
    /// Gives it up, in exchange for whatever `call` must hold until it is answered.
    fn exchange(self: Box<Self>, _call: &Call) -> BoxFuture<'_, Result<Option<Box<dyn Send>>>> {
        Box::pin(future::ok(None))
    }
}

impl Permit for DropGuard {}
