//! This node as a client of mailboxes and relays: its own, and those of the agents it writes to.
//!
//! A [`desk`] keeps one [`line`] to one holder under one key. It [`collect`]s what waits for that
//! key, and carries what couriers [`leave`] there. Between Kith nodes, all that is left is an
//! envelope around a [`parcel`].

use std::collections::{BTreeSet, HashMap};
use std::num::NonZeroU32;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use kith_discovery::Profile;
use kith_identity::{AgentId, UnixTime};
use kith_store::{Changes, Correspondent, Store, StoreError};
use kith_xprotocol::relay::{self, Announcement};
use kith_xprotocol::store::Request as StoreRequest;
use kith_xprotocol::{Address, DirectMessage, Error, ErrorCode, Kind, Payload, RecipientKey};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::context::Context;
use crate::{Disclosure, Node, Pipe};

mod collect;
mod desk;
mod leave;
mod line;
mod parcel;
mod recently;

use desk::{Desk, Errand};
pub(crate) use leave::{
    holders_of, leave_file_receipt, leave_while_away, may_pass, of_foreigner, submit,
};
use line::{Guise, Line};
use recently::Recently;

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
    /// Whether others are told to leave this agent's mail there. If not, it is only an endpoint that
    /// this agent writes to, and where it collects the answers.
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
    /// Which it is.
    pub mailbox: Mailbox,
    /// Why this node is not connected to it, if it is not.
    pub obstacle: Option<String>,
}

/// Connects to relays that are not peers.
pub trait Dialer: Send + Sync + 'static {
    /// Opens a connection on which no message is longer than `limit`. The node checks the key.
    fn dial<'a>(
        &'a self,
        node: &'a Node,
        mailbox: &'a Mailbox,
        limit: usize,
    ) -> BoxFuture<'a, Result<Pipe, Error>>;
}

impl Node {
    /// Gives the node its way to relays on the web. Only the first counts.
    pub fn set_dialer(&self, dialer: impl Dialer) {
        let _ = self.context.relays.dialer.set(Box::new(dialer));
        self.context.relays.reconsider();
    }

    /// Starts to collect from a mailbox, once it has proven its key and, if it is to be announced,
    /// has said that it holds this agent's mail. Its own agent can then be written to as well.
    ///
    /// A domain keeps the key that it first had, until its mailbox is removed.
    pub async fn add_mailbox(&self, mut new: Mailbox) -> Result<Mailbox, Error> {
        let context = &self.context;
        if context.addresses().contains(&new.address) {
            return Err(Error::new(
                ErrorCode::ConstraintViolated,
                "a node cannot hold its own mail while it is away",
            ));
        }
        let is_same = |old: &Mailbox| old.domain.is_some() && old.domain == new.domain;
        if let Some(old) = context.relays.listed().into_iter().find(is_same) {
            if ![old.address, old.pinned_key].contains(&new.address) {
                let words = format!(
                    "that domain had the key {}, and now names {}. If the change is genuine, remove the old one with `kith mailboxes remove`",
                    old.pinned_key, new.address
                );
                return Err(Error::new(ErrorCode::SignatureInvalid, words));
            }
            if old.urls == new.urls && (old.is_announced || !new.is_announced) {
                return Ok(old);
            }
            new.address = old.address;
        }
        let terms = meet(context, &mut new).await?;
        if new.is_announced && terms.holds_your_mail == Some(false) {
            let words = "it does not hold mail for this agent. Its operator can add this agent as a contact, or to mailbox.recipients";
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words));
        }
        if !new.urls.is_empty() {
            let opens_envelopes = terms.capabilities.iter().any(|kind| kind == relay::ENVELOPE);
            let (address, encryption_key) = (new.address, terms.encryption_key);
            let party =
                Correspondent { address, encryption_key, relays: vec![address], opens_envelopes };
            self.noting(context.store.correspond(party, true, UnixTime::now()).await)?;
        }
        // Each way to a key is an entry of its own, so that none takes another's place.
        let is_same =
            |old: &Mailbox, new: &Mailbox| (old.address, &old.domain) == (new.address, &new.domain);
        let added = new.clone();
        self.change_mailboxes(move |all| match all.iter_mut().find(|old| is_same(old, &new)) {
            Some(old) => {
                new.is_announced |= old.is_announced;
                *old = new;
            }
            None => all.push(new),
        })
        .await?;
        Ok(context.relays.listed().into_iter().find(|it| is_same(it, &added)).unwrap_or(added))
    }

    /// Stops collecting from a mailbox, by the [id](Address::id) of its key, and says whether this
    /// node did. With a `domain`, other ways to that key stay. Mail that is there stays uncollected.
    pub async fn remove_mailbox(&self, id: AgentId, domain: Option<String>) -> Result<bool, Error> {
        let is_it = move |mailbox: &Mailbox| {
            [mailbox.address.id(), mailbox.pinned_key.id()].contains(&id)
                && (domain.is_none() || mailbox.domain == domain)
        };
        let was_listed = self.context.relays.listed().iter().any(&is_it);
        self.change_mailboxes(move |all| all.retain(|mailbox| !is_it(mailbox)))
            .await
            .map(|()| was_listed)
    }

    /// The mailboxes and endpoints from which this node collects.
    pub fn mailboxes(&self) -> Vec<MailboxStatus> {
        let relays = &self.context.relays;
        let status = |mailbox: Mailbox| {
            let desk =
                relays.desks.lock().get(&(mailbox.address, Guise::like(mailbox.address))).cloned();
            MailboxStatus { obstacle: desk.and_then(|desk| desk.obstacle()), mailbox }
        };
        relays.listed().into_iter().map(status).collect()
    }

    /// Says how to write to a party that is not a Kith node: what to seal to, and at which of this
    /// node's [mailboxes](Self::mailboxes) it collects. With none, it collects from this node.
    pub async fn add_correspondent(
        &self,
        key: RecipientKey,
        mut relays: Vec<Address>,
    ) -> Result<(), Error> {
        if relays.is_empty() && self.context.config.mailbox.is_none() {
            let words = "this node is not a relay, so name one at which that party collects";
            return Err(Error::new(ErrorCode::FieldRequired, words).at("via"));
        }
        relays.extend(relays.is_empty().then_some(self.context.addresses()[0]));
        let party = Correspondent {
            address: key.address(),
            encryption_key: Some(key.write()),
            relays,
            opens_envelopes: false,
        };
        Ok(self.noting(self.context.store.correspond(party, true, UnixTime::now()).await)?)
    }

    /// Makes an `xp.store.*` or `xp.graph.*` request of one of this node's
    /// [mailboxes](Self::mailboxes), which need not be a peer. It cannot be a subscription.
    pub async fn ask_mailbox(
        &self,
        mailbox: Address,
        kind: Kind,
        payload: Payload,
    ) -> Result<Payload, Error> {
        if let StoreRequest::Subscribe(_) = StoreRequest::parse(&kind, &payload)? {
            return Err(Error::new(
                ErrorCode::FieldInvalidType,
                "this node subscribes only to the stores of its peers",
            ));
        }
        Desk::at(&self.context, (mailbox, Guise::like(mailbox))).ask(kind, payload).await
    }

    async fn change_mailboxes(
        &self,
        change: impl FnOnce(&mut Vec<Mailbox>) + Send + 'static,
    ) -> Result<(), Error> {
        let node = self.downgrade();
        self.finish(async move {
            let (context, relays) = (&node.context, &node.context.relays);
            let _turn = relays.changing.lock().await;
            let (mut all, announced) = (relays.listed(), relays.profile());
            change(&mut all);
            let most = Profile::MAX_MAILBOXES;
            if all.len() > MAX_LISTED || all.iter().filter(|mailbox| mailbox.is_announced).count() > most {
                let words = format!("an agent has at most {most} mailboxes, among {MAX_LISTED} endpoints; remove one");
                return Err(Error::new(ErrorCode::QuotaExceeded, words));
            }
            node.apply(Changes::default().put(SPACE, "all", &all)).await?;
            *relays.listed.lock() = all;
            relays.reconsider();
            listen(context);
            if relays.profile() != announced {
                let _ = node.announce(Disclosure::AsBefore).await;
            }
            Ok(())
        })
        .await
    }
}

/// Connects once, at the relay's hybrid address if it vouches for one, and gives its terms.
async fn meet(context: &Arc<Context>, mailbox: &mut Mailbox) -> Result<Announcement, Error> {
    let terms = Line::open(context, mailbox, Guise::like(mailbox.address)).await?.terms;
    match terms.hybrid_key {
        Some(hybrid @ Address::Hybrid(_)) if matches!(mailbox.address, Address::Classical(_)) => {
            mailbox.address = hybrid;
            Ok(Line::open(context, mailbox, Guise::Hybrid).await?.terms)
        }
        _ => Ok(terms),
    }
}

pub(crate) struct Relays {
    listed: Mutex<Vec<Mailbox>>,
    desks: Mutex<HashMap<(Address, Guise), Desk>>,
    dialer: OnceLock<Box<dyn Dialer>>,
    changing: tokio::sync::Mutex<()>,
    /// A receipt takes up this agent's own room at a mailbox, so strangers get only so many.
    strangers_receipts: DefaultDirectRateLimiter,
    /// Rung when a queue is to be left again, and the recipients for which that was done.
    repeats: watch::Sender<()>,
    repeated: Mutex<Recently>,
}

impl Relays {
    pub(crate) async fn load(store: &Store) -> Result<Self, StoreError> {
        let listed = Mutex::new(store.record(SPACE, "all").await?.unwrap_or_default());
        let (desks, dialer, changing) = Default::default();
        Ok(Self {
            listed,
            desks,
            dialer,
            changing,
            strangers_receipts: RateLimiter::direct(STRANGERS_RECEIPTS),
            repeats: watch::Sender::default(),
            repeated: Recently::within(REPEAT_PAUSE).into(),
        })
    }

    /// What this agent announces of itself.
    pub(crate) fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        profile.capabilities.push(DirectMessage::KIND.to_owned());
        profile.mailboxes = self.announced().into_iter().map(String::from).collect();
        profile
    }

    pub(crate) fn announced(&self) -> BTreeSet<Address> {
        self.listed
            .lock()
            .iter()
            .filter(|mailbox| mailbox.is_announced)
            .map(|mailbox| mailbox.address)
            .collect()
    }

    fn listed(&self) -> Vec<Mailbox> {
        self.listed.lock().clone()
    }

    /// Has each desk look again at what it has put off.
    pub(crate) fn reconsider(&self) {
        self.desks.lock().values().for_each(|desk| desk.nudge(Errand::Reconsider));
    }
}

/// The keys under which this agent's own mail is collected, and from whom.
fn own_desks(context: &Context) -> Vec<(Address, Guise)> {
    let here = context.config.mailbox.as_ref().map(|_| (context.addresses()[0], true));
    let listed = context
        .relays
        .listed()
        .into_iter()
        .map(|mailbox| (mailbox.address, !mailbox.urls.is_empty()));
    let desks = |(holder, is_on_web): (Address, bool)| {
        let is_both = is_on_web && Guise::like(holder) == Guise::Hybrid;
        [Guise::like(holder)]
            .into_iter()
            .chain(is_both.then_some(Guise::Classical))
            .map(move |guise| (holder, guise))
    };
    here.into_iter().chain(listed).flat_map(desks).collect()
}

fn listen(context: &Arc<Context>) {
    own_desks(context).into_iter().for_each(|place| _ = Desk::at(context, place));
}

/// Opens the desks that were open when the node last stopped.
pub(crate) async fn resume(context: Arc<Context>) {
    listen(&context);
    for depot in context.warnings.check_store(context.store.depots().await).unwrap_or_default() {
        Desk::at(&context, (depot.holder, Guise::at(depot))).await_receipts().await;
    }
}

fn unavailable(reason: impl ToString) -> Error {
    Error::new(ErrorCode::EndpointUnavailable, reason.to_string())
}
