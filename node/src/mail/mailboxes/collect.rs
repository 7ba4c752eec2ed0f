//! Fetching what waits at a holder, and passing it through the same admission as any other mail.
//!
//! An event is removed there only after it is on disk here, and its receipt is with the holder.
//! One that cannot be taken yet stays, and so do all that come after it from the same sender. If
//! one is missing, or its key is lost, its sender is asked to leave its queue again.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use kith_discovery::Announcement;
use kith_identity::{AgentId, MachineId, UnixTime};
use kith_store::{Correspondent, Delivery, Origin};
use kith_transport::Backoff;
use kith_xprotocol::blob::FileMessage;
use kith_xprotocol::relay::{self, Collected, Fetch, Fetched};
use kith_xprotocol::{
    Address, Error, ErrorCode, EventId, Limits, Payload, RecipientKey, VerifiedEvent, Verifier,
    json,
};
use serde::Deserialize;
use tokio::time::{Instant, sleep};
use tracing::{Instrument, debug_span};

use super::connection::{Connection, KeyForm, verified};
use super::parcel::Parcel;
use super::recently::Recently;
use super::{Mailboxes, leave, parcel};
use crate::core::LONGEST_HEARTBEAT;
use crate::mail::Notice;
use crate::mail::channel::ParcelKeys;
use crate::mail::inbox::Inbound;
use crate::mail::wire::Receipt;

const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
/// After a page with nothing of use, so that a holder cannot keep this node busy with junk.
const JUNK_PAUSE: Duration = Duration::from_millis(250);
/// How long a sender has to fill a gap before it is told again.
const GAP_PAUSE: Duration = Duration::from_secs(3600);
const MAX_STRANGERS_BYTES: u64 = 64 << 20;
/// A receipt is of use for as long as its sender remembers the event.
const RECEIPT_GRACE: Duration = Duration::from_secs(7 * 24 * 3600);
pub(super) const LONGEST_RECEIPT: Duration = Duration::from_secs(30 * 24 * 3600);

pub(super) struct Collector {
    mailboxes: Arc<Mailboxes>,
    form: KeyForm,
    cursor: Option<String>,
    /// The senders of which something was deferred on this pass.
    held_back: HashSet<AgentId>,
    /// How much of strangers' it has left behind.
    strangers_bytes: u64,
    /// The senders that have been told of a gap.
    told: Recently,
    retry_at: Option<Instant>,
    retries: Backoff,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Taken,
    Junk,
    Later(AgentId),
}

impl Collector {
    pub(super) fn new(mailboxes: Arc<Mailboxes>, form: KeyForm) -> Self {
        Self {
            mailboxes,
            form,
            cursor: None,
            held_back: HashSet::new(),
            strangers_bytes: 0,
            told: Recently::within(GAP_PAUSE),
            retry_at: None,
            retries: Backoff::exact(FIRST_RETRY, 2.0, LONGEST_RETRY),
        }
    }

    /// When to look again at what was left behind.
    pub(super) fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    /// Goes back for what was left behind, and says whether anything was.
    pub(super) fn start_over(&mut self) -> bool {
        let had_any = self.retry_at.take().is_some();
        if had_any {
            self.cursor = None;
            self.held_back.clear();
            self.strangers_bytes = 0;
        }
        had_any
    }

    /// Collects one page, and leaves `connection.has_news` set if there may be another.
    pub(super) async fn collect(&mut self, connection: &mut Connection) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Named {
            id: EventId,
        }

        let max_event_bytes = Some(self.limits().body_bytes());
        let cursor = self.cursor.clone();
        let fetch = Fetch { pending: true, cursor, max_event_bytes, ..Fetch::default() };
        connection.has_news = false;
        let Fetched { events, omitted: mut event_ids, next_cursor } =
            connection.ask(relay::FETCH, &fetch).await?;
        let mut is_junk = next_cursor.is_some();
        for text in events {
            let outcome = self.take(connection, text.get()).await?;
            is_junk &= outcome != Outcome::Taken;
            if let Outcome::Later(sender) = outcome {
                if !self.mailboxes.core.gate.accepts(sender) {
                    self.strangers_bytes += text.get().len() as u64;
                }
                self.retry_at.get_or_insert_with(|| Instant::now() + self.retries.next_pause());
            } else {
                event_ids.extend(json::decode(text.get()).ok().map(|Named { id }| id));
            }
        }
        if !event_ids.is_empty()
            && let Err(error) =
                connection.ask::<Payload>(relay::ACK, &Collected { event_ids }).await
        {
            if connection.is_broken {
                return Err(error);
            }
            // A holder whose disk is full can strike nothing off, but can still give the rest.
            self.retry_at.get_or_insert_with(|| Instant::now() + self.retries.next_pause());
        }
        if is_junk {
            sleep(JUNK_PAUSE).await;
        }
        connection.has_news |= next_cursor.is_some();
        self.cursor = next_cursor.or(self.cursor.take());
        if !connection.has_news && self.retry_at.is_none() {
            self.retries.reset();
        }
        Ok(())
    }

    async fn take(&mut self, connection: &mut Connection, text: &str) -> Result<Outcome, Error> {
        let event = verified(text, &self.limits()).ok();
        match event.filter(|event| event.header().recipient == Some(connection.own.address())) {
            Some(event) if event.header().kind.as_str() == relay::ENVELOPE => {
                let span = debug_span!("envelope", id = %event.id());
                self.take_envelope(connection, &event).instrument(span).await
            }
            Some(event) if self.form != KeyForm::Pseudonym => {
                self.take_bare(connection.holder, event).await
            }
            _ => Ok(Outcome::Junk),
        }
    }

    /// No machine vouches for a bare event, so a pinned contact's is refused.
    async fn take_bare(&mut self, holder: Address, event: VerifiedEvent) -> Result<Outcome, Error> {
        let mailboxes = &self.mailboxes;
        let address = event.header().sender;
        let sender = address.id();
        let origin = Origin { sender, machine: MachineId::UNKNOWN };
        let later = if self.may_wait(sender) { Outcome::Later(sender) } else { Outcome::Junk };
        if self.held_back.contains(&sender) {
            return Ok(later);
        }
        let encryption_key = event.reply_key().map(|key| key.write());
        let party =
            Correspondent { address, encryption_key, relays: vec![holder], opens_envelopes: false };
        self.correspond(origin, party).await?;
        let events = vec![Inbound { event: event.into_parts().1, key: None }];
        let (receipts, _) = mailboxes.inbox.admit(origin, &mut Verifier::default(), events).await;
        Ok(match receipts.first() {
            Some(Receipt::Deferred(_)) => {
                self.held_back.insert(sender);
                later
            }
            Some(Receipt::Stored) => Outcome::Taken,
            _ => Outcome::Junk,
        })
    }

    async fn take_envelope(
        &mut self,
        connection: &mut Connection,
        envelope: &VerifiedEvent,
    ) -> Result<Outcome, Error> {
        let mailboxes = &self.mailboxes;
        let Some((parcel, origin, announcement)) = Parcel::unpack(mailboxes, connection, envelope)
        else {
            return Ok(Outcome::Junk);
        };
        let is_accepted = mailboxes.core.gate.check_sender(origin).is_ok();
        if parcel.events.is_empty() || self.form == KeyForm::Pseudonym {
            if !is_accepted || !self.is_current(origin, &announcement).await? {
                return Ok(Outcome::Junk);
            }
            mailboxes.mesh.remember(&announcement, None).await;
            return self.settle(connection.holder, origin.sender, parcel).await;
        }
        let ids: Vec<_> = parcel.events.iter().map(|(event, _)| event.id).collect();
        let mut receipts = Vec::new();
        let mut end = None;
        let is_held_back = self.held_back.contains(&origin.sender);
        let has_gap = is_accepted && !is_held_back && !self.is_next(parcel.follows).await?;
        let mut lost_chain = None;
        if is_accepted && !is_held_back {
            if !has_gap {
                self.note_sender(connection, envelope, &parcel, (origin, &announcement)).await?;
            }
            let mut keys = ParcelKeys::lock(&mailboxes.channels, origin.sender).await?;
            let events = keys.open(parcel.events).await?;
            lost_chain = keys.lost_chain();
            if !has_gap {
                (receipts, end) =
                    mailboxes.inbox.admit(origin, &mut Verifier::default(), events).await;
            }
            if receipts.pop_if(|last| matches!(last, Receipt::Deferred(_))).is_some() {
                self.held_back.insert(origin.sender);
                end = None;
                lost_chain = None;
            }
            // If this fails, the keys go with those of a later event.
            let _ = keys.spend(receipts.len()).await;
        } else if !is_accepted {
            // Admission refuses them all, but says which had come before.
            let events = parcel.events.into_iter().map(|(event, _)| Inbound { event, key: None });
            (receipts, end) =
                mailboxes.inbox.admit(origin, &mut Verifier::default(), events.collect()).await;
        }
        let words = "too much from strangers waits for it; ask to be made a contact";
        let too_much = || Error::new(ErrorCode::QuotaExceeded, words);
        if let Some(refusal) = end.or_else(|| (!self.may_wait(origin.sender)).then(too_much)) {
            receipts.resize(ids.len(), Receipt::Refused(refusal));
        }

        let is_done = receipts.len() == ids.len();
        let has_news = receipts.contains(&Receipt::Stored);
        if has_news {
            mailboxes.core.contacts.observe(origin.sender, origin.machine, mailboxes.core.now());
        }
        let receipts: Vec<_> = ids.into_iter().zip(receipts).collect();
        for (id, receipt) in &receipts {
            if receipt.clone().fate() != Ok(Delivery::Delivered) {
                mailboxes.core.store.note_refused(*id).await?;
            }
        }
        let lost_chain = lost_chain.filter(|_| !is_done);
        let has_gap = has_gap && !is_done && lost_chain.is_none() && self.told.add(origin.sender);
        let is_owed = || {
            is_accepted && self.mailboxes.core.gate.accepts(origin.sender)
                || mailboxes.strangers_receipts.check(()).is_ok()
        };
        if (has_news || is_done || has_gap || lost_chain.is_some()) && is_owed() {
            let reply = Parcel { receipts, has_gap, lost_chain, ..Parcel::default() };
            // What cannot be opened makes room for the same events, once they are asked for.
            if self.send_receipts(connection, envelope, reply).await? && lost_chain.is_some() {
                return Ok(Outcome::Taken);
            }
        }
        Ok(if is_done { Outcome::Taken } else { Outcome::Later(origin.sender) })
    }

    /// Notes how to answer the sender of a parcel, before anything can be asked to.
    async fn note_sender(
        &self,
        connection: &mut Connection,
        envelope: &VerifiedEvent,
        parcel: &Parcel,
        (origin, announcement): (Origin, &Announcement),
    ) -> Result<(), Error> {
        let mailboxes = &self.mailboxes;
        let holder = connection.holder;
        let party = |key: RecipientKey| Correspondent {
            address: key.address(),
            encryption_key: Some(key.write()),
            relays: vec![holder],
            opens_envelopes: true,
        };
        mailboxes.mesh.remember(announcement, None).await;
        // One that writes to this node's own endpoint collects the answers there.
        if holder == mailboxes.core.addresses()[0]
            && let Some((key, _)) = announcement.binding()
        {
            self.correspond(origin, party(RecipientKey::Hybrid(key.clone()))).await?;
        }
        for (event, _) in &parcel.events {
            if event.header().is_ok_and(|header| header.kind.as_str() == FileMessage::KIND)
                && let Some(key) = envelope.reply_key()
            {
                mailboxes.core.store.set_return_path(event.id, party(key)).await?;
            }
        }
        Ok(())
    }

    /// Whether a machine may still speak for its agent. The agent has not signed its receipts, so a
    /// machine that it has left could otherwise have mail counted as delivered.
    async fn is_current(&self, origin: Origin, announcement: &Announcement) -> Result<bool, Error> {
        let mailboxes = &self.mailboxes;
        let announced_at = announcement.validity().announced_at;
        let earliest = self.mailboxes.core.now() - LONGEST_RECEIPT - LONGEST_HEARTBEAT;
        let latest_date = mailboxes.mesh.latest_date();
        let known = mailboxes.mesh.last_announced(origin.sender).await?;
        let has_left = known.is_some_and(|known| {
            known.route.machine != origin.machine
                && (announced_at..=latest_date).contains(&known.announced_at)
        });
        Ok((earliest..=latest_date).contains(&announced_at) && !has_left)
    }

    /// What is left behind is fetched again on every pass, so strangers may leave only so much.
    fn may_wait(&self, sender: AgentId) -> bool {
        self.mailboxes.core.gate.accepts(sender) || self.strangers_bytes < MAX_STRANGERS_BYTES
    }

    /// Those on an envelope, or on a bare event that this node would take, if that is more.
    fn limits(&self) -> Limits {
        let own = self.mailboxes.core.limits().event_payload_bytes;
        Limits::new(parcel::LIMITS.payload_bytes().max(own), parcel::LIMITS.depth())
    }

    /// Whether the event before a parcel is out of its way.
    async fn is_next(&self, follows: Option<(EventId, UnixTime)>) -> Result<bool, Error> {
        let now = self.mailboxes.core.now().as_secs();
        match follows.filter(|(_, expires)| expires.as_secs() >= now) {
            Some((id, _)) => Ok(self.mailboxes.core.store.has_passed(id).await?),
            None => Ok(true),
        }
    }

    /// Notes how to answer a sender, before any service can be asked to.
    async fn correspond(&self, origin: Origin, party: Correspondent) -> Result<(), Error> {
        let mailboxes = &self.mailboxes;
        let known = mailboxes.core.store.correspondent(origin.sender).await?;
        let is_news = known.is_none_or(|known| {
            known.relays.first() != party.relays.first()
                || party.encryption_key.is_some() && party.encryption_key != known.encryption_key
        });
        if is_news && mailboxes.core.gate.check_sender(origin).is_ok() {
            let is_kept = mailboxes.mesh.is_kept(origin.sender);
            mailboxes.correspond(party, is_kept).await?;
        }
        Ok(())
    }

    /// Says whether the holder took them. One that will not does not keep the events from being
    /// removed.
    async fn send_receipts(
        &self,
        connection: &mut Connection,
        envelope: &VerifiedEvent,
        reply: Parcel,
    ) -> Result<bool, Error> {
        let Some(to) = envelope.reply_key() else { return Ok(false) };
        let expires = (envelope.header().expires + RECEIPT_GRACE)
            .min(self.mailboxes.core.now() + LONGEST_RECEIPT);
        let Ok(event) = parcel::envelope(connection, reply.pack(&self.mailboxes)?, &to, expires)
        else {
            return Ok(false);
        };
        match connection.submit(&event).await {
            Err(error) if connection.is_broken => Err(error),
            submitted => Ok(submitted.is_ok()),
        }
    }

    async fn settle(
        &self,
        holder: Address,
        recipient: AgentId,
        Parcel { receipts, blobs, has_gap, lost_chain, .. }: Parcel,
    ) -> Result<Outcome, Error> {
        let mailboxes = &self.mailboxes;
        if !blobs.is_empty() {
            mailboxes.core.store.note_files_received(recipient, blobs).await?;
        }
        let fates =
            receipts.into_iter().filter_map(|(id, receipt)| Some((id, receipt.fate().ok()?)));
        let news = mailboxes.core.store.settle_receipts(recipient, fates.collect()).await?;
        if let Some(chain) = lost_chain {
            leave::wrap_again(mailboxes, recipient, chain).await?;
        } else if has_gap {
            leave::begin_again(mailboxes, holder, recipient).await?;
        }
        mailboxes.inbox.notices.tell(Notice::Settled);
        let outcome = if news.is_empty() { Outcome::Junk } else { Outcome::Taken };
        news.into_iter().for_each(|(id, fate)| mailboxes.tracker.waiters.tell(id, fate));
        Ok(outcome)
    }
}
