//! Fetching what waits at a holder, and passing it through the same admission as any other mail.
//!
//! An event is struck off there only after it is on disk here, and its receipt is with the holder.
//! One that cannot be taken yet stays, and so do all that come after it from the same sender.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::{AgentId, MachineId, UnixTime};
use kith_store::{Correspondent, Delivery, Origin};
use kith_xprotocol::relay::{self, Collected, Fetch, Fetched};
use kith_xprotocol::{Address, Error, Event, EventId, Payload, VerifiedEvent, Verifier, json};
use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::parcel::{self, Parcel};
use super::{Guise, Line};
use crate::context::Context;
use crate::mail::{self, Receipt};
use crate::{Node, discovery};

const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
/// After a page with nothing of use, so that a holder cannot keep this node busy with junk.
const JUNK_PAUSE: Duration = Duration::from_millis(250);
const MAX_HELD_BACK: usize = 10_000;
/// A receipt is of use for as long as its sender remembers the event.
const RECEIPT_GRACE: Duration = Duration::from_secs(7 * 24 * 3600);
const LONGEST_RECEIPT: Duration = Duration::from_secs(30 * 24 * 3600);

pub(super) struct Collector {
    context: Arc<Context>,
    guise: Guise,
    cursor: Option<String>,
    /// The senders of which something was left behind on this pass.
    held_back: HashSet<AgentId>,
    retry_at: Option<Instant>,
    retry_pause: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Taken,
    Junk,
    Later(AgentId),
}

impl Collector {
    pub(super) fn new(context: Arc<Context>, guise: Guise) -> Self {
        Self {
            context,
            guise,
            cursor: None,
            held_back: HashSet::new(),
            retry_at: None,
            retry_pause: FIRST_RETRY,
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
            (self.cursor, self.retry_pause) = (None, (self.retry_pause * 2).min(LONGEST_RETRY));
            self.held_back.clear();
        }
        had_any
    }

    /// Collects one page, and leaves `line.has_news` set if there may be another.
    pub(super) async fn collect(&mut self, line: &mut Line) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Named {
            id: EventId,
        }

        let max_event_bytes = Some(parcel::limits(&self.context).body_bytes());
        let fetch = Fetch {
            pending: true,
            cursor: self.cursor.clone(),
            max_event_bytes,
            ..Fetch::default()
        };
        line.has_news = false;
        let Fetched { events, omitted: mut event_ids, next_cursor } =
            line.ask(relay::FETCH, &fetch).await?;
        let mut is_junk = next_cursor.is_some();
        for text in events {
            let outcome = self.take(line, text.get()).await?;
            is_junk &= outcome != Outcome::Taken;
            if let Outcome::Later(sender) = outcome {
                self.held_back.extend((self.held_back.len() < MAX_HELD_BACK).then_some(sender));
                self.retry_at.get_or_insert(Instant::now() + self.retry_pause);
            } else {
                event_ids.extend(json::decode(text.get()).ok().map(|Named { id }| id));
            }
        }
        if !event_ids.is_empty() {
            line.ask::<Payload>(relay::ACK, &Collected { event_ids }).await?;
        }
        if is_junk {
            sleep(JUNK_PAUSE).await;
        }
        line.has_news |= next_cursor.is_some();
        self.cursor = next_cursor.or(self.cursor.take());
        if !line.has_news && self.retry_at.is_none() {
            self.retry_pause = FIRST_RETRY;
        }
        Ok(())
    }

    async fn take(&self, line: &mut Line, text: &str) -> Result<Outcome, Error> {
        let event = Event::from_json(text, &parcel::limits(&self.context))
            .and_then(|it| Verifier::default().verify(it));
        match event.ok().filter(|event| event.header().recipient == Some(line.own.address())) {
            Some(event) if event.header().kind.as_str() == relay::ENVELOPE => {
                self.take_envelope(line, &event).await
            }
            Some(event) if self.guise != Guise::Pseudonym => {
                self.take_bare(line.holder, event).await
            }
            _ => Ok(Outcome::Junk),
        }
    }

    /// No machine vouches for a bare event, so a pinned contact's is refused.
    async fn take_bare(&self, holder: Address, event: VerifiedEvent) -> Result<Outcome, Error> {
        let (context, address) = (&self.context, event.header().sender);
        let origin = Origin { sender: address.id(), machine: MachineId::UNKNOWN };
        if self.must_wait(origin.sender) {
            return Ok(Outcome::Later(origin.sender));
        }
        let encryption_key = event.reply_key().map(|key| key.write());
        self.correspond(
            origin,
            Correspondent { address, encryption_key, relays: vec![holder], opens_envelopes: false },
        )
        .await?;
        let (receipts, _) =
            mail::admit(context, origin, &mut Verifier::default(), vec![event.into_parts().1])
                .await;
        Ok(match receipts.first() {
            Some(Receipt::Deferred(_)) => Outcome::Later(origin.sender),
            Some(Receipt::Stored) => Outcome::Taken,
            _ => Outcome::Junk,
        })
    }

    async fn take_envelope(
        &self,
        line: &mut Line,
        envelope: &VerifiedEvent,
    ) -> Result<Outcome, Error> {
        let context = &self.context;
        let Some((parcel, origin, announcement)) = Parcel::unpack(context, line, envelope) else {
            return Ok(Outcome::Junk);
        };
        let is_accepted = mail::check_sender(context, origin).is_ok();
        if parcel.events.is_empty() || self.guise == Guise::Pseudonym {
            return if is_accepted {
                self.settle(origin.sender, parcel.receipts).await
            } else {
                Ok(Outcome::Junk)
            };
        }
        if is_accepted {
            if self.must_wait(origin.sender) || !self.is_next(parcel.follows).await? {
                return Ok(Outcome::Later(origin.sender));
            }
            discovery::remember(context, &announcement, None).await;
            // One that writes to this node's own endpoint collects the answers there.
            if line.holder == context.addresses()[0] {
                let (address, relays) = (Address::Hybrid(origin.sender), vec![line.holder]);
                let encryption_key =
                    announcement.binding().map(|(key, _)| kith_xprotocol::Binary(key.to_bytes()));
                self.correspond(
                    origin,
                    Correspondent { address, encryption_key, relays, opens_envelopes: true },
                )
                .await?;
            }
        }

        let ids: Vec<_> = parcel.events.iter().map(|event| event.id).collect();
        let (mut receipts, fault) =
            mail::admit(context, origin, &mut Verifier::default(), parcel.events).await;
        let is_deferred = receipts.pop_if(|last| matches!(last, Receipt::Deferred(_))).is_some();
        if let Some(fault) = fault.filter(|_| !is_deferred) {
            receipts.resize(ids.len(), Receipt::Refused(fault));
        }
        let has_news = receipts.contains(&Receipt::Stored);
        let receipts: Vec<_> = ids.into_iter().zip(receipts).collect();
        for (id, receipt) in &receipts {
            if receipt.clone().fate() != Ok(Delivery::Delivered) {
                Node::of(context).noting(context.store.note_refused(*id).await)?;
            }
        }
        if has_news || !is_deferred {
            self.send_receipts(line, envelope, receipts).await?;
        }
        Ok(if is_deferred { Outcome::Later(origin.sender) } else { Outcome::Taken })
    }

    fn must_wait(&self, sender: AgentId) -> bool {
        self.held_back.contains(&sender)
            || self.held_back.len() == MAX_HELD_BACK
                && !discovery::is_contact(&self.context, sender)
    }

    /// Whether the event before a parcel is out of its way. A holder cannot reorder what it holds.
    async fn is_next(&self, follows: Option<(EventId, UnixTime)>) -> Result<bool, Error> {
        match follows.filter(|(_, expires)| expires.as_secs() >= UnixTime::now().as_secs()) {
            Some((id, _)) => {
                Ok(Node::of(&self.context).noting(self.context.store.has_passed(id).await)?)
            }
            None => Ok(true),
        }
    }

    /// Notes how to answer a sender, before any service can be asked to.
    async fn correspond(&self, origin: Origin, party: Correspondent) -> Result<(), Error> {
        let (context, node) = (&self.context, Node::of(&self.context));
        let known = node.noting(context.store.correspondent(origin.sender).await)?;
        let is_news = known.is_none_or(|known| {
            known.relays.first() != party.relays.first()
                || party.encryption_key.is_some() && party.encryption_key != known.encryption_key
        });
        if is_news && mail::check_sender(context, origin).is_ok() {
            let is_kept = discovery::is_kept(context, origin.sender);
            node.noting(context.store.correspond(party, is_kept, UnixTime::now()).await)?;
        }
        Ok(())
    }

    /// A holder that will not take the receipts does not keep the events from being struck off.
    async fn send_receipts(
        &self,
        line: &mut Line,
        envelope: &VerifiedEvent,
        receipts: Vec<(EventId, Receipt)>,
    ) -> Result<(), Error> {
        let Some(to) = envelope.reply_key() else { return Ok(()) };
        let expires =
            (envelope.header().expires + RECEIPT_GRACE).min(UnixTime::now() + LONGEST_RECEIPT);
        let packed = Parcel { receipts, ..Parcel::default() }.pack(&self.context)?;
        let Ok(event) = parcel::envelope(&self.context, line, packed, &to, expires) else {
            return Ok(());
        };
        line.submit(&event).await.or_else(|error| if line.is_broken { Err(error) } else { Ok(()) })
    }

    async fn settle(
        &self,
        recipient: AgentId,
        receipts: Vec<(EventId, Receipt)>,
    ) -> Result<Outcome, Error> {
        let context = &self.context;
        let fates =
            receipts.into_iter().filter_map(|(id, receipt)| Some((id, receipt.fate().ok()?)));
        let news = Node::of(context)
            .noting(context.store.settle_receipts(recipient, fates.collect()).await)?;
        let outcome = if news.is_empty() { Outcome::Junk } else { Outcome::Taken };
        news.into_iter().for_each(|(id, fate)| context.mail.waiters.tell(id, fate));
        Ok(outcome)
    }
}
