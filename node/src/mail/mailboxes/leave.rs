//! Leaving a recipient's queue with its mailboxes.
//!
//! Each mailbox is given the whole queue, in order, so that any one of them is enough. The events
//! stay in the queue until their receipts come, by whichever way.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use kith_identity::{AgentId, UnixTime};
use kith_store::{Correspondent, Delivery, DepositTarget, StoreError};
use kith_transport::Backoff;
use kith_xprotocol::blob::BlobHash;
use kith_xprotocol::{Address, CompactEvent, Error, ErrorCode, EventId, RecipientKey};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::client::{Client, Deposited, Item};
use super::collect::LONGEST_RECEIPT;
use super::connection::KeyForm;
use super::parcel::Parcel;
use super::{Mailboxes, REPEAT_PAUSE};
use crate::core::unavailable;

/// The most events in a parcel, and the size past which no more are added.
const PARCEL_EVENTS: usize = 64;
const PARCEL_BYTES: usize = 256 * 1024;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// How often to see whether a holder's retention has run out.
const RECHECK: Duration = Duration::from_secs(3600);

impl Mailboxes {
    /// The keys that hold an agent's mail, by the latest that is known.
    pub(crate) async fn holders_of(&self, agent: AgentId) -> Result<Vec<Address>, StoreError> {
        let known = self.mesh.last_announced(agent).await?;
        let party = self.core.store.correspondent(agent).await?;
        let mut holders = known.map(|known| known.mailboxes).unwrap_or_default();
        if let Some(party) = party.filter(|party| party.opens_envelopes) {
            holders.extend(party.relays);
        }
        holders.sort();
        holders.dedup();
        Ok(holders)
    }

    /// Keeps a recipient's mailboxes supplied whenever it is away, for as long as it is polled. It
    /// is away now. `signal` changes when more has been queued.
    pub(crate) async fn leave_while_away(
        self: &Arc<Self>,
        recipient: AgentId,
        signal: watch::Receiver<()>,
    ) {
        let mut trust = self.core.gate.changes();
        let is_allowed = || self.core.gate.check_release(recipient).is_ok();
        loop {
            let _ = trust.wait_for(|()| is_allowed()).await.is_ok();
            let mut news = self.mesh.discovery.news.subscribe(recipient);
            let Ok(supplied) = self.holders_of(recipient).await else {
                sleep(LONGEST_PAUSE).await;
                continue;
            };
            let supplying = async {
                let supply = |holder: &Address| supply(self, *holder, recipient, signal.clone());
                join_all(supplied.iter().map(supply)).await;
                std::future::pending().await
            };
            let changing = async {
                while news.changed().await.is_ok()
                    && self.holders_of(recipient).await.as_ref() == Ok(&supplied)
                {}
            };
            tokio::select! {
                biased;
                _ = trust.wait_for(|()| !is_allowed()) => {
                    self.tracker.unmailboxed.lock().remove(&recipient);
                }
                () = supplying => {}
                () = changing => {}
                () = self.mesh.near(recipient) => {}
            }
            if self.mesh.is_near(recipient) {
                self.tracker.unmailboxed.lock().remove(&recipient);
                self.mesh.away(recipient).await;
            }
        }
    }

    /// Tells the sender of a file that it has come, by way of the mailbox that its event came from.
    pub(crate) async fn leave_file_receipt(
        self: &Arc<Self>,
        id: EventId,
        hash: BlobHash,
    ) -> Result<(), Error> {
        let Some(Correspondent { address, encryption_key: Some(key), relays, .. }) =
            self.core.store.return_path(id).await?
        else {
            return Ok(());
        };
        let to = RecipientKey::read(address, &key)?;
        let expires = self.core.now() + LONGEST_RECEIPT;
        for holder in relays {
            let parcel = Parcel { blobs: vec![hash], ..Parcel::default() }.pack(self)?;
            let item = Item::Parcel { parcel, to: to.clone(), expires, places: Vec::new() };
            Client::of(self, holder).leave(item).await?;
        }
        Ok(())
    }

    /// Where a recipient collects, if it is something other than a Kith node.
    pub(crate) async fn of_foreigner(
        &self,
        recipient: AgentId,
    ) -> Result<Option<Vec<Address>>, StoreError> {
        if self.mesh.peer_for(recipient).is_some() {
            return Ok(None);
        }
        let party = self.core.store.correspondent(recipient).await?;
        match party.filter(|party| !party.opens_envelopes) {
            Some(party) if self.mesh.keys_of(recipient).await?.is_none() => Ok(Some(party.relays)),
            _ => Ok(None),
        }
    }

    /// Leaves a bare event with the first of `relays` that takes it, and says which that was.
    pub(crate) async fn submit(
        self: &Arc<Self>,
        relays: &[Address],
        event: &CompactEvent,
    ) -> Result<Address, Error> {
        let mut failure = None;
        for relay in relays {
            match Client::of(self, *relay).leave(Item::Event(event.clone())).await {
                Ok(_) => return Ok(*relay),
                // A refusal is final only if every relay's is.
                Err(error) => failure = failure.filter(may_pass).or(Some(error)),
            }
        }
        Err(failure.unwrap_or_else(|| unavailable("no relay is known for the recipient")))
    }
}

async fn supply(
    mailboxes: &Arc<Mailboxes>,
    holder: Address,
    recipient: AgentId,
    mut signal: watch::Receiver<()>,
) {
    // This node has nothing to hide from itself, and as itself may write to any key.
    let mut target = DepositTarget { holder, is_named: holder == mailboxes.core.addresses()[0] };
    let mut pauses = Backoff::up_to(LONGEST_PAUSE);
    let mut count = PARCEL_EVENTS;
    let mut repeats = mailboxes.repeats.subscribe();
    loop {
        signal.mark_unchanged();
        repeats.mark_unchanged();
        match leave_parcel(mailboxes, target, recipient, count).await {
            Ok(true) => pauses.reset(),
            Ok(false) => {
                count = PARCEL_EVENTS;
                tokio::select! {
                    _ = timeout(RECHECK, signal.changed()) => {}
                    _ = repeats.changed() => {}
                }
            }
            Err(error) if error.detail("restricted").is_some() && !target.is_named => {
                target.is_named = true
            }
            Err(error) if is_too_large(&error) && count > 1 => count /= 8,
            Err(error) => {
                let name = holder.id().short();
                let reason = format!("its mailbox {name} has not taken it: {}", error.message());
                mailboxes.tracker.unmailboxed.lock().insert(recipient, reason);
                let was_linked = mailboxes.mesh.peer_for(holder.id()).is_some();
                tokio::select! {
                    () = sleep(pauses.next_pause()) => {}
                    _ = mailboxes.mesh.wait_for(holder.id()), if !was_linked => {}
                }
            }
        }
    }
}

fn is_too_large(error: &Error) -> bool {
    matches!(error.code(), ErrorCode::FieldOutOfRange | ErrorCode::QuotaExceeded)
}

/// Has a recipient's whole queue left again with a holder that has lost part of it.
pub(super) async fn begin_again(
    mailboxes: &Mailboxes,
    holder: Address,
    recipient: AgentId,
) -> Result<(), StoreError> {
    if mailboxes.repeated.lock().add(recipient) {
        mailboxes.core.store.forget_deposits(holder, recipient).await?;
        mailboxes.repeats.send_replace(());
    }
    Ok(())
}

/// Has a recipient's whole queue left again with every holder, because it has lost a `chain`, or a
/// prekey if that is 0. It has removed what it could not open, so this is put off but never
/// dropped.
pub(super) async fn wrap_again(
    mailboxes: &Mailboxes,
    recipient: AgentId,
    chain: u64,
) -> Result<(), StoreError> {
    let is_due = mailboxes.repeated.lock().add(recipient);
    let when = if is_due { UnixTime::default() } else { mailboxes.core.now() + REPEAT_PAUSE };
    mailboxes.core.store.abandon_chain((mailboxes.core.agent_id(), recipient), chain, when).await?;
    mailboxes.core.scrub_soon();
    if is_due {
        mailboxes.repeats.send_replace(());
    }
    Ok(())
}

/// Leaves the next `count` events at most, and says whether there were any.
async fn leave_parcel(
    mailboxes: &Arc<Mailboxes>,
    target: DepositTarget,
    recipient: AgentId,
    count: usize,
) -> Result<bool, Error> {
    let store = &mailboxes.core.store;
    let parties = (mailboxes.core.agent_id(), recipient);
    let now = mailboxes.core.clock.earliest();
    let (through, follows) = store.deposited(target.holder, parties, now).await?;
    let run = store.queued(parties, through, (count, PARCEL_BYTES), now).await?;
    let Some(expires) = run.iter().map(|queued| queued.expires).max() else { return Ok(false) };
    let keys = mailboxes.channels.wrap_for_mailbox(recipient, &run).await?;
    let places: Vec<_> = run.iter().map(|queued| queued.seq).collect();
    let ids: Vec<_> = run.iter().map(|queued| queued.event.id).collect();
    let events = run.into_iter().map(|queued| queued.event).zip(keys).collect();
    let to = key_at(mailboxes, recipient, target.holder).await?;
    let parcel = Parcel { events, follows, ..Parcel::default() }.pack(mailboxes)?;

    mailboxes.core.gate.check_release(recipient)?;
    let client = Client::at(mailboxes, (target.holder, KeyForm::at(target)));
    let Deposited { id: envelope, retention } =
        client.leave(Item::Parcel { parcel, to, expires, places: places.clone() }).await?;
    store.note_deposit(target, recipient, places, (now, now + retention.max(RECHECK))).await?;
    for id in ids {
        debug!(event = %id, %envelope, holder = %target.holder.id().short(), "left at a mailbox");
        mailboxes.tracker.waiters.tell(id, Delivery::Mailboxed);
    }
    mailboxes.tracker.unmailboxed.lock().remove(&recipient);
    client.await_receipts().await;
    Ok(true)
}

/// What to seal an envelope to. A classical relay knows a recipient only by its classical address.
async fn key_at(
    mailboxes: &Mailboxes,
    recipient: AgentId,
    holder: Address,
) -> Result<RecipientKey, Error> {
    if let Some(key) = mailboxes.mesh.keys_of(recipient).await? {
        return Ok(RecipientKey::like(holder, &key));
    }
    let party = mailboxes.core.store.correspondent(recipient).await?;
    let key =
        party.and_then(|party| RecipientKey::read(party.address, &party.encryption_key?).ok());
    key.ok_or_else(|| unavailable("the recipient's keys are no longer known"))
}

/// Whether a relay may take later what it has refused.
pub(crate) fn may_pass(error: &Error) -> bool {
    error.code().is_retry_eligible() || error.code() == ErrorCode::QuotaExceeded
}
