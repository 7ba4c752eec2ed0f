//! Changing contacts, and making each change felt at once.

use std::sync::Arc;

use kith_contacts::{
    Contact, ContactFileError, Edit, EditError, ResolveError, Revocation, TrustLevel, UpdateError,
};
use kith_gossip::Subject;
use kith_identity::AgentId;
use kith_xprotocol::Address;
use tokio::sync::oneshot;

use crate::authority::Authority;
use crate::core::Core;
use crate::mail::Mailboxes;
use crate::mesh::Mesh;
use crate::service::ServiceHost;
use crate::topics::Topics;

/// The agents that a node's operator has judged. [`Node::edit_contact`](crate::Node::edit_contact)
/// changes them.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # use kith_node::{Config, Home, Node};
/// # let node = Node::start(Home::at(folder.path()), Config::loopback()).await?;
/// # let bob = kith_node::AgentId::from([7; 32]);
/// use kith_node::{Edit, TrustLevel};
///
/// let edit = Edit::Add { trust_level: Some(TrustLevel::Trusted), label: Some("bob".into()) };
/// node.edit_contact(bob, edit).await?;
/// assert_eq!(node.contacts().resolve("bob")?, bob);
/// assert!(node.gate().accepts(bob));
/// # node.shutdown().await; Ok(()) }
/// ```
pub struct Contacts {
    pub(crate) core: Arc<Core>,
    pub(crate) mesh: Arc<Mesh>,
    pub(crate) topics: Arc<Topics>,
    pub(crate) mailboxes: Arc<Mailboxes>,
    pub(crate) authority: Arc<Authority>,
    pub(crate) host: Arc<ServiceHost>,
}

impl Contacts {
    /// Every contact, in the order of their ids.
    pub fn all(&self) -> Vec<Arc<Contact>> {
        self.core.contacts.read().iter().cloned().collect()
    }

    /// The contact with this id, if the agent is one.
    pub fn get(&self, agent: AgentId) -> Option<Arc<Contact>> {
        self.core.contacts.read().get(agent).cloned()
    }

    /// The revocation of an agent, which outlives its contact.
    pub fn revocation(&self, agent: AgentId) -> Option<Revocation> {
        self.core.contacts.read().revocation(agent).cloned()
    }

    /// The agent that a person means by a whole id, a contact's label, an address, or the start of
    /// a contact's id. Failing those, it is the teammate with that name, or with `NAME@TEAM`.
    pub fn resolve(&self, name: &str) -> Result<AgentId, ResolveError> {
        if let Ok(address) = Address::typed(name) {
            return Ok(address.id());
        }
        let contact = self.core.contacts.read().resolve(name, self.core.agent_id());
        let Err(ResolveError::NotFound { name: typed }) = &contact else { return contact };
        match self.teammates_named(name)[..] {
            [] => contact,
            [agent] => Ok(agent),
            _ => Err(ResolveError::InSeveralTeams { name: typed.clone() }),
        }
    }

    /// What to call an agent: its label or, for a teammate, the shortest name that
    /// [resolves](Self::resolve) to it.
    pub fn name_of(&self, agent: AgentId) -> Option<String> {
        if let Some(label) = self.get(agent).and_then(|contact| contact.label.clone()) {
            return Some(label);
        }
        let names = self.core.gate.teammates.read().names_of(agent);
        let short = names.iter().map(|(name, _)| name.to_string());
        let long = names.iter().map(|(name, team)| format!("{name}@{team}"));
        short.chain(long).find(|name| self.resolve(name) == Ok(agent))
    }

    fn teammates_named(&self, text: &str) -> Vec<AgentId> {
        let (name, team) = match text.split_once('@') {
            Some((name, team)) => (name.parse(), team.parse().map(Some)),
            None => (text.parse(), Ok(None)),
        };
        let (Ok(name), Ok(team)) = (name, team) else { return Vec::new() };
        let mut found = self.core.gate.teammates.read().named(&name, team.as_ref());
        // One whose membership is in doubt may have been given the name by a thief.
        found.retain(|agent| self.core.gate.is_teammate(*agent) || self.get(*agent).is_some());
        found
    }

    /// Refuses a label that belongs to another contact than `agent`, in any letter case or normal
    /// form.
    pub fn check_label(&self, agent: Option<AgentId>, label: &str) -> Result<(), EditError> {
        self.core.contacts.read().check_label(agent, label)
    }

    /// The label, if `agent` can still have it. This is for a label that was chosen earlier, whose
    /// loss must not keep the contact from being added.
    pub fn vacant_label(&self, agent: AgentId, label: Option<String>) -> Option<String> {
        label.filter(|label| self.check_label(Some(agent), label).is_ok())
    }

    /// As [`Node::edit_contact`](crate::Node::edit_contact).
    pub(crate) async fn edit(
        self: &Arc<Self>,
        agent: AgentId,
        edit: Edit,
    ) -> Result<Arc<Contact>, UpdateError> {
        // The grants go first, so that a crash leaves none to come back with the contact.
        if edit.is_removal() && self.get(agent).is_some() {
            let path = self.core.home.database_path();
            let failure =
                |error| ContactFileError::Io { path, cause: std::io::Error::other(error) };
            self.authority.end_grants_through(agent).await.map_err(failure)?;
        }
        let (done, applied) = oneshot::channel();
        let contacts = self.clone();
        let editing = self.core.blocking(move |core| {
            let contact = core.contacts.update(agent, &edit, core.now())?;
            core.gate.note_change();
            contacts.mesh.discovery.reconsider(agent, &core.contacts);
            core.spawn(apply_to(contacts, agent, done));
            Ok::<_, UpdateError>(contact)
        });
        let contact = editing.await?;
        let _ = applied.await;
        Ok(self.get(agent).unwrap_or(contact))
    }

    /// Makes a change to any number of contacts felt in every part.
    pub(crate) async fn apply_to_all(self: &Arc<Self>) {
        self.core.gate.note_change();
        self.mesh.discovery.prune(&self.core);
        for peer in self.mesh.linked() {
            peer.judge(&self.core.gate);
            self.mesh.meet(&peer).await;
        }
        spread(self).await;
    }
}

/// Lets an agent back in if it is no longer rejected, and puts a contact's keys on disk.
async fn apply_to(contacts: Arc<Contacts>, agent: AgentId, done: oneshot::Sender<()>) {
    for peer in contacts.mesh.linked().iter().filter(|peer| peer.agent() == agent) {
        peer.judge(&contacts.core.gate);
        contacts.mesh.meet(peer).await;
    }
    let held = contacts.mesh.discovery.announcement(Subject::Agent(agent));
    if let Some(announcement) = &held {
        contacts.mesh.learn_all(std::slice::from_ref(announcement)).await;
    }
    spread(&contacts).await;
    drop(done);

    if !contacts.core.gate.is_contact(agent) {
        return;
    }
    // A block takes the agent out of the discovery cache, and leaves only its saved route.
    let saved = contacts.core.store.known_agent(agent).await.ok().flatten();
    let announced = contacts.mesh.route_to(Subject::Agent(agent), &[]);
    if let Some(route) = announced.or(saved.map(|known| known.route)) {
        contacts.mesh.suggest(route, true);
    }
    if held.is_none()
        && let Ok(_turn) = contacts.mesh.background.try_acquire()
    {
        contacts.mesh.look_up(Subject::Agent(agent)).await;
    }
}

/// Tells each part that keeps a consequence of trust.
async fn spread(contacts: &Arc<Contacts>) {
    contacts.mesh.reconsider();
    contacts.topics.reconsider().await;
    let _ = contacts.authority.review_grantees().await;
    let mesh = contacts.mesh.clone();
    let core = contacts.core.clone();
    let kept = contacts.core.store.keep_agents(move |agent| mesh.is_kept(agent));
    // A stranger that has been judged, either way, no longer takes up other strangers' room.
    let is_judged = move |agent| core.gate.trust_level(agent) != TrustLevel::Unknown;
    let released = contacts.core.store.release_quota(is_judged);
    let _ = futures::try_join!(kept, released);
    contacts.mailboxes.reconsider();
    contacts.host.clone().review_subscriptions().await;
}
