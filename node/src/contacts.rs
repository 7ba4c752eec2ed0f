//! Changing contacts, and making each change felt at once.

use std::sync::Arc;

use kith_contacts::{
    Contact, ContactFileError, Edit, EditError, ResolveError, Revocation, TrustLevel, UpdateError,
};
use kith_gossip::Subject;
use kith_identity::{AgentId, UnixTime};
use tokio::sync::oneshot;

use crate::context::Context;
use crate::{Address, Node, discovery, search, service};

impl Node {
    /// Every contact, in the order of their ids.
    pub fn contacts(&self) -> Vec<Arc<Contact>> {
        self.context.contacts.read().iter().cloned().collect()
    }

    /// Ends at the next edit of a contact or revocation of a key, counting from this call. A sighting
    /// is no edit.
    pub fn contacts_changed(&self) -> impl Future<Output = ()> + use<> {
        let mut changes = self.context.contact_changes.subscribe();
        async move { _ = changes.changed().await }
    }

    /// One contact.
    pub fn contact(&self, agent: AgentId) -> Option<Arc<Contact>> {
        self.context.contacts.read().get(agent).cloned()
    }

    /// The revocation of an agent, which outlives its contact.
    pub fn revocation(&self, agent: AgentId) -> Option<Revocation> {
        self.context.contacts.read().revocation(agent).cloned()
    }

    /// The agent that a person means by a whole id, a contact's label, an address, or the start of
    /// a contact's id.
    pub fn resolve(&self, name: &str) -> Result<AgentId, ResolveError> {
        if let Ok(address) = Address::typed(name) {
            return Ok(address.id());
        }
        self.context.contacts.read().resolve(name, self.agent_id())
    }

    /// Refuses a label that belongs to another contact than `agent`, in any letter case or normal form.
    pub fn check_label(&self, agent: Option<AgentId>, label: &str) -> Result<(), EditError> {
        self.context.contacts.read().check_label(agent, label)
    }

    /// The label, if `agent` can still have it. This is for a label that was chosen earlier, whose
    /// loss must not keep the contact from being added.
    pub fn vacant_label(&self, agent: AgentId, label: Option<String>) -> Option<String> {
        label.filter(|label| self.check_label(Some(agent), label).is_ok())
    }

    /// Changes a contact, and returns it as it then stands, or last stood.
    ///
    /// On return the change is on disk, and holds on every open link and reader. A removal also
    /// ends the contact's [grants](Self::grants_through).
    pub async fn edit_contact(
        &self,
        agent: AgentId,
        edit: Edit,
    ) -> Result<Arc<Contact>, UpdateError> {
        // The grants go first, so that a crash leaves none to come back with the contact.
        if edit.is_removal() && self.contact(agent).is_some() {
            self.end_grants_through(agent).await.map_err(|error| ContactFileError::Io {
                path: self.home().database_path(),
                cause: std::io::Error::other(error),
            })?;
        }
        self::edit(&self.context, agent, edit).await
    }
}

pub(crate) async fn edit(
    context: &Arc<Context>,
    agent: AgentId,
    edit: Edit,
) -> Result<Arc<Contact>, UpdateError> {
    let (done, applied) = oneshot::channel::<()>();
    let contact = context.blocking(move |context| {
        let contact = context.contacts.update(agent, &edit, UnixTime::now())?;
        context.contact_changes.send_replace(());
        context.discovery.reconsider(agent, &context.contacts);
        context.spawn(apply_to(context.clone(), agent, done));
        Ok::<_, UpdateError>(contact)
    });
    let contact = contact.await?;
    let _ = applied.await;
    Ok(context.contacts.read().get(agent).cloned().unwrap_or(contact))
}

/// Lets an agent back in if it is no longer rejected, and puts a contact's keys on disk.
async fn apply_to(context: Arc<Context>, agent: AgentId, done: oneshot::Sender<()>) {
    for peer in context.mesh.peers().iter().filter(|peer| peer.agent() == agent) {
        peer.judge(&context);
        discovery::meet(&context, peer).await;
    }
    let held = context.discovery.announcement(Subject::Agent(agent));
    if let Some(announcement) = &held {
        discovery::learn_all(&context, std::slice::from_ref(announcement)).await;
    }
    spread(&context).await;
    drop(done);

    let wanted = discovery::is_contact(&context, agent);
    if !wanted {
        return;
    }
    // A block takes the agent out of the discovery cache, and leaves only its saved route.
    let saved = context.warnings.check_store(context.store.known_agent(agent).await).flatten();
    let announced = search::route_to(&context, Subject::Agent(agent), &[]);
    if let Some(route) = announced.or(saved.map(|known| known.route)) {
        context.mesh.suggest(route, true);
    }
    if held.is_none()
        && let Ok(_turn) = context.mesh.background.try_acquire()
    {
        search::look_up(&context, Subject::Agent(agent)).await;
    }
}

/// As [`apply_to`], after a change to any number of contacts.
pub(crate) async fn apply_to_all(context: &Arc<Context>) {
    context.contact_changes.send_replace(());
    context.discovery.prune(&context.contacts);
    for peer in context.mesh.peers() {
        peer.judge(context);
        discovery::meet(context, &peer).await;
    }
    spread(context).await;
}

/// Tells each part that keeps a consequence of trust.
async fn spread(context: &Arc<Context>) {
    context.mesh.wake_waiters();
    context.topics.reconsider().await;
    context.warnings.check_store(Node::of(context).review_grantees().await);
    let [for_keys, for_quota] = [context.clone(), context.clone()];
    let kept = context.store.keep_agents(move |agent| discovery::is_kept(&for_keys, agent));
    // A stranger that has been judged, either way, no longer takes up other strangers' room.
    let released = context.store.release_quota(move |agent| {
        for_quota.contacts.read().trust_level(agent) != TrustLevel::Unknown
    });
    context.warnings.check_store(futures::try_join!(kept, released));
    context.relays.reconsider();
    service::review_subscriptions(Node::of(context)).await;
}
