//! This node as a client of mailboxes and relays: its own, and those of the agents it writes to.
//!
//! A [`client`] keeps one [`connection`] to one holder under one key. It [`collect`]s what waits
//! for that key, and carries what couriers [`leave`] there. Between Kith nodes, all that is left is
//! an envelope around a [`parcel`].

use std::collections::{BTreeSet, HashMap};
use std::num::NonZeroU32;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use governor::Quota;
use kith_discovery::Profile;
use kith_identity::AgentId;
use kith_store::{Changes, Correspondent, StoreError};
use kith_transport::StreamProtocol;
use kith_xprotocol::relay::{self, Announcement};
use kith_xprotocol::store::Request as StoreRequest;
use kith_xprotocol::{Address, Error, ErrorCode, Kind, Payload, RecipientKey};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::channel::Channels;
use super::inbox::Inbox;
use super::tracker::Tracker;
use crate::core::{Core, RateLimiter};
use crate::mesh::{Disclosure, Mesh};

mod client;
mod collect;
mod connection;
mod leave;
mod parcel;
mod pipe;
mod recently;

use client::{Client, Command};
use connection::{Connection, KeyForm};
pub(crate) use leave::may_pass;
pub use pipe::Pipe;
use recently::Recently;

pub(crate) const RELAY_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/relay/1");

const SPACE: &str = "kith.mailboxes";
const MAX_LISTED: usize = 256;
/// So that a recipient cannot have its queue sent over and over.
const REPEAT_PAUSE: Duration = Duration::from_secs(600);
const STRANGERS_RECEIPTS: Quota =
    Quota::per_hour(NonZeroU32::new(10).unwrap()).allow_burst(NonZeroU32::new(200).unwrap());

/// A mailbox or relay from which this node collects.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mailbox {
    /// Its key. One that was given as classical becomes hybrid, if it has that too.
    pub address: Address,
    /// The key that it was first known by.
    pub pinned_key: Address,
    /// Where a [`Dialer`] finds it, best first. With none, it is a peer.
    pub urls: Vec<String>,
    /// The domain that those came from.
    pub domain: Option<String>,
    /// Whether others are told to leave this agent's mail there. If not, it is only an endpoint
    /// that this agent writes to, and where it collects the answers.
    pub is_announced: bool,
}

impl Mailbox {
    /// The peer or relay with this key, to be announced.
    pub fn new(address: Address) -> Self {
        Self { address, pinned_key: address, urls: Vec::new(), domain: None, is_announced: true }
    }
}

/// How things stand with a [`Mailbox`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct MailboxStatus {
    /// The mailbox, as it is listed.
    pub mailbox: Mailbox,
    /// Why this node is not connected to it, if it is not.
    pub obstacle: Option<String>,
}

/// Connects to relays that are not peers.
pub trait Dialer: Send + Sync + 'static {
    /// Opens a connection on which no message is longer than `limit`. The node checks the key.
    fn dial<'a>(&'a self, mailbox: &'a Mailbox, limit: usize)
    -> BoxFuture<'a, Result<Pipe, Error>>;
}

/// The mailboxes and relays that a node collects its mail from, and leaves mail with.
pub struct Mailboxes {
    pub(super) core: Arc<Core>,
    pub(super) mesh: Arc<Mesh>,
    pub(super) channels: Arc<Channels>,
    pub(super) inbox: Arc<Inbox>,
    pub(super) tracker: Arc<Tracker>,
    pub(crate) dialer: Mutex<Option<Arc<dyn Dialer>>>,
    /// Opens a session with this node's own mailbox, if it is one.
    pub(crate) own: OnceLock<Box<dyn Fn() -> Option<Pipe> + Send + Sync>>,
    listed: Mutex<Vec<Mailbox>>,
    clients: Mutex<HashMap<(Address, KeyForm), Client>>,
    changing: Arc<tokio::sync::Mutex<()>>,
    /// A receipt takes up this agent's own room at a mailbox, so strangers get only so many.
    strangers_receipts: RateLimiter,
    /// Changes when a queue is to be left again.
    repeats: watch::Sender<()>,
    /// The recipients for which that was done.
    repeated: Mutex<Recently>,
}

impl Mailboxes {
    pub(super) async fn load(inbox: &Arc<Inbox>) -> Result<Arc<Self>, StoreError> {
        let core = &inbox.core;
        let mailboxes = Arc::new(Self {
            core: core.clone(),
            mesh: inbox.channels.mesh.clone(),
            channels: inbox.channels.clone(),
            inbox: inbox.clone(),
            tracker: Arc::default(),
            dialer: Mutex::default(),
            own: OnceLock::new(),
            listed: Mutex::new(core.store.record(SPACE, "all").await?.unwrap_or_default()),
            clients: Mutex::default(),
            changing: Default::default(),
            strangers_receipts: RateLimiter::new(STRANGERS_RECEIPTS),
            repeats: watch::Sender::default(),
            repeated: Recently::within(REPEAT_PAUSE).into(),
        });
        mailboxes.update_profile();
        core.spawn_at_start(resume(mailboxes.clone()));
        Ok(mailboxes)
    }

    fn update_profile(&self) {
        let announced = self.announced().into_iter().map(String::from).collect();
        self.mesh.announcer.profile.lock().mailboxes = announced;
    }

    pub(crate) fn announced(&self) -> BTreeSet<Address> {
        let listed = self.listed.lock();
        listed.iter().filter(|it| it.is_announced).map(|it| it.address).collect()
    }

    fn listed(&self) -> Vec<Mailbox> {
        self.listed.lock().clone()
    }

    /// Has each client look again at what it has put off.
    pub(crate) fn reconsider(&self) {
        self.clients.lock().values().for_each(|client| client.try_send(Command::Reconsider));
    }

    /// Gives the node its way to relays on the web.
    pub fn set_dialer(&self, dialer: impl Dialer) {
        *self.dialer.lock() = Some(Arc::new(dialer));
        self.reconsider();
    }

    /// Starts to collect from a mailbox, once it has proven its key and, if it is to be announced,
    /// has said that it holds this agent's mail. Its own agent can then be written to as well.
    ///
    /// A domain keeps the key that it first had, until its mailbox is removed.
    pub async fn add(self: &Arc<Self>, mut new: Mailbox) -> Result<Mailbox, Error> {
        if self.core.addresses().contains(&new.address) {
            let words = "a node cannot hold its own mail while it is away";
            return Err(Error::new(ErrorCode::ConstraintViolated, words));
        }
        let is_same = |old: &Mailbox| old.domain.is_some() && old.domain == new.domain;
        if let Some(old) = self.listed().into_iter().find(is_same) {
            if ![old.address, old.pinned_key].contains(&new.address) {
                let words = format!(
                    "that domain had the key {}, and now names {}. If the change is genuine, \
                     remove the old one with `kith mailboxes remove`",
                    old.pinned_key, new.address
                );
                return Err(Error::new(ErrorCode::SignatureInvalid, words));
            }
            if old.urls == new.urls && (old.is_announced || !new.is_announced) {
                return Ok(old);
            }
            new.address = old.address;
        }
        let terms = meet(self, &mut new).await?;
        if new.is_announced && terms.holds_your_mail == Some(false) {
            let words = "it does not hold mail for this agent. Its operator can add this agent as \
                a contact, or to mailbox.recipients";
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words));
        }
        if !new.urls.is_empty() {
            let opens_envelopes = terms.capabilities.iter().any(|kind| kind == relay::ENVELOPE);
            let address = new.address;
            let encryption_key = terms.encryption_key;
            let party =
                Correspondent { address, encryption_key, relays: vec![address], opens_envelopes };
            self.correspond(party, true).await?;
        }
        // Each way to a key is an entry of its own, so that none takes another's place.
        let is_same =
            |old: &Mailbox, new: &Mailbox| (old.address, &old.domain) == (new.address, &new.domain);
        let added = new.clone();
        self.change(move |all| match all.iter_mut().find(|old| is_same(old, &new)) {
            Some(old) => {
                new.is_announced |= old.is_announced;
                *old = new;
            }
            None => all.push(new),
        })
        .await?;
        Ok(self.listed().into_iter().find(|it| is_same(it, &added)).unwrap_or(added))
    }

    /// Stops collecting from a mailbox, by the [id](Address::id) of its key, and says whether this
    /// node did. With a `domain`, other ways to that key stay. Mail that is there stays
    /// uncollected.
    pub async fn remove(
        self: &Arc<Self>,
        id: AgentId,
        domain: Option<String>,
    ) -> Result<bool, Error> {
        let is_it = move |mailbox: &Mailbox| {
            [mailbox.address.id(), mailbox.pinned_key.id()].contains(&id)
                && (domain.is_none() || mailbox.domain == domain)
        };
        let was_listed = self.listed().iter().any(&is_it);
        self.change(move |all| all.retain(|mailbox| !is_it(mailbox))).await.map(|()| was_listed)
    }

    /// The mailboxes and endpoints from which this node collects.
    pub fn list(&self) -> Vec<MailboxStatus> {
        let status = |mailbox: Mailbox| {
            let key = (mailbox.address, KeyForm::like(mailbox.address));
            let obstacle = self.clients.lock().get(&key).and_then(Client::obstacle);
            MailboxStatus { obstacle, mailbox }
        };
        self.listed().into_iter().map(status).collect()
    }

    /// Says how to write to a party that is not a Kith node: what to seal to, and at which of this
    /// node's [mailboxes](Self::list) it collects. With none, it collects from this node.
    pub async fn add_correspondent(
        &self,
        key: RecipientKey,
        mut relays: Vec<Address>,
    ) -> Result<(), Error> {
        if relays.is_empty() && self.core.config.mailbox.is_none() {
            let words = "this node is not a relay, so name one at which that party collects";
            return Err(Error::new(ErrorCode::FieldRequired, words).at("via"));
        }
        relays.extend(relays.is_empty().then_some(self.core.addresses()[0]));
        let party = Correspondent {
            address: key.address(),
            encryption_key: Some(key.write()),
            relays,
            opens_envelopes: false,
        };
        Ok(self.correspond(party, true).await?)
    }

    /// Notes how to write to a party, which may give it another holder.
    async fn correspond(&self, party: Correspondent, is_kept: bool) -> Result<(), StoreError> {
        let agent = party.address.id();
        self.core.store.correspond(party, is_kept, self.core.now()).await?;
        self.mesh.discovery.news.wake(agent);
        Ok(())
    }

    /// Makes an `xp.store.*` or `xp.graph.*` request of one of this node's
    /// [mailboxes](Self::list), which need not be a peer. It cannot be a subscription.
    pub async fn ask(
        self: &Arc<Self>,
        mailbox: Address,
        kind: Kind,
        payload: Payload,
    ) -> Result<Payload, Error> {
        if let StoreRequest::Subscribe(_) = StoreRequest::parse(&kind, &payload)? {
            let words = "this node subscribes only to the stores of its peers";
            return Err(Error::new(ErrorCode::FieldInvalidType, words));
        }
        Client::of(self, mailbox).ask(kind, payload).await
    }

    async fn change(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Vec<Mailbox>) + Send + 'static,
    ) -> Result<(), Error> {
        let this = self.clone();
        let change = async move {
            let announced = this.announced();
            let mut all = this.listed();
            change(&mut all);
            let most = Profile::MAX_MAILBOXES;
            if all.len() > MAX_LISTED || all.iter().filter(|it| it.is_announced).count() > most {
                let words = format!(
                    "an agent has at most {most} mailboxes, among {MAX_LISTED} endpoints; remove \
                     one"
                );
                return Err(Error::new(ErrorCode::QuotaExceeded, words));
            }
            this.core.apply(Changes::default().put(SPACE, "all", &all)).await?;
            *this.listed.lock() = all;
            this.reconsider();
            listen(&this);
            if this.announced() != announced {
                this.update_profile();
                let _ = this.mesh.announce(Disclosure::AsBefore).await;
            }
            Ok(())
        };
        self.core.finish_locked(&self.changing, change).await
    }
}

/// Connects once, at the relay's hybrid address if it vouches for one, and gives its terms.
async fn meet(mailboxes: &Arc<Mailboxes>, mailbox: &mut Mailbox) -> Result<Announcement, Error> {
    let terms = Connection::open(mailboxes, mailbox, KeyForm::like(mailbox.address)).await?.terms;
    match terms.hybrid_key {
        Some(hybrid @ Address::Hybrid(_)) if matches!(mailbox.address, Address::Classical(_)) => {
            mailbox.address = hybrid;
            Ok(Connection::open(mailboxes, mailbox, KeyForm::Hybrid).await?.terms)
        }
        _ => Ok(terms),
    }
}

/// The keys under which this agent's own mail is collected, and from whom.
fn own_clients(mailboxes: &Mailboxes) -> Vec<(Address, KeyForm)> {
    let here =
        mailboxes.core.config.mailbox.as_ref().map(|_| (mailboxes.core.addresses()[0], true));
    let listed =
        mailboxes.listed().into_iter().map(|mailbox| (mailbox.address, !mailbox.urls.is_empty()));
    let mut clients = Vec::new();
    for (holder, is_on_web) in here.into_iter().chain(listed) {
        let form = KeyForm::like(holder);
        clients.push((holder, form));
        if is_on_web && form == KeyForm::Hybrid {
            clients.push((holder, KeyForm::Classical));
        }
    }
    clients
}

fn listen(mailboxes: &Arc<Mailboxes>) {
    own_clients(mailboxes).into_iter().for_each(|place| _ = Client::at(mailboxes, place));
}

/// Opens the clients that were open when the node last stopped.
async fn resume(mailboxes: Arc<Mailboxes>) {
    listen(&mailboxes);
    for target in mailboxes.core.store.deposit_targets().await.unwrap_or_default() {
        Client::at(&mailboxes, (target.holder, KeyForm::at(target))).await_receipts().await;
    }
}
