//! The one way into a team's log, for this node's entries and for others'.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::{MachineId, random};
use kith_store::{LogEntry, Origin, SealedEntry};
use kith_teams::{Content, FeedId, Head, Position, Refusal, Roster, Stamp};
use kith_xprotocol::blob::FileMessage;
use kith_xprotocol::{Address, Draft, Error, Event, EventId, Payload, Verifier, sign};
use serde::{Deserialize, Serialize};

use super::team::Team;
use crate::core::{Concern, unavailable};
use crate::mail::{EVENTS_PER_TURN, channel};

/// An entry counts for as long as its team does, but every event has to name an end.
const LIFETIME: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// Two for each home that a member has written from.
const MAX_FEEDS_PER_TERM: usize = 32;
/// Numbers past this are not exact in JSON.
const LARGEST_NUMBER: u64 = 1 << 53;
/// How many members are told of an entry at once. Each passes it on in the same way, so its author
/// sends it only this many times, however large the team.
const FAN_OUT: usize = 4;

/// What an entry's event has in it, encrypted.
#[derive(Serialize, Deserialize)]
struct Body {
    position: Position,
    content: Payload,
}

/// How another member's entries have come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
    /// This node said how far it has their feeds, and was given what follows.
    Asked,
    /// Their sender did not know what is here.
    Mailed,
}

/// What has become of some entries that a member gave.
#[derive(Default)]
pub(super) struct Intake {
    pub(super) taken: usize,
    /// The feeds to ask it for no more of, until the roster or the contacts change.
    pub(super) refused: Vec<FeedId>,
}

impl Team {
    /// Adds entries to the log, with one ML-DSA signature and one sync, and gives their ids.
    pub(super) async fn write(
        self: &Arc<Self>,
        contents: Vec<Content>,
    ) -> Result<Vec<EventId>, Error> {
        let this = self.clone();
        let writing = async move {
            let sealed = this.seal(contents)?;
            let entries = this.open(sealed, this.core().origin()).await?;
            let ids = entries.iter().map(|entry| entry.event.id()).collect();
            this.append(entries).await.map(|()| ids)
        };
        self.core().finish_locked(&self.writing, writing).await
    }

    fn seal(&self, contents: Vec<Content>) -> Result<Vec<SealedEntry>, Error> {
        let term = self.check_writer()?;
        let roster = self.roster();
        let writer = self.writer();
        let time = self.core().now();
        let now = Stamp { epoch: roster.epoch(), at_ms: time.as_millis() };
        let mut heads = [false, true].map(|is_talk| {
            let held = self.held.lock().heads.get(&FeedId::new(term, writer, is_talk)).copied();
            held.unwrap_or(Head { term, is_talk, seq: 0, stamp: Stamp::default() })
        });
        let mut events = Vec::new();
        let mut keys = Vec::new();
        for content in contents {
            content.check(&roster)?;
            let head = &mut heads[usize::from(content.is_talk())];
            let slot = head.next(now);
            *head = Head { seq: slot.seq, stamp: slot.stamp, ..*head };

            let (kind, payload) = content.encode()?;
            let body = Body { position: Position { term, writer, slot }, content: payload };
            let mut draft = Draft::new(kind, Payload::new(&body)?, time, time + LIFETIME);
            draft.correlation_id = content.correlation_id(self.id());
            let parties = [self.own(), self.id().party()];
            let (event, key) = channel::encrypt(draft, parties, &Content::LIMITS)?;
            events.push(event);
            keys.push(key);
        }
        let events = sign(&self.core().agent, events).into_iter();
        Ok(events.zip(keys).map(|(event, key)| SealedEntry { event, key }).collect())
    }

    /// Verifies and decrypts entries that `bearer` has brought. It fails at one that no honest
    /// member would have taken.
    pub(super) async fn open(
        &self,
        sealed: Vec<SealedEntry>,
        bearer: Origin,
    ) -> Result<Vec<LogEntry>, Error> {
        let mut verifier = Verifier::default();
        let mut entries = Vec::new();
        for SealedEntry { event, key } in sealed {
            let event = verifier.verify(Event::from_compact(event, &Content::LIMITS)?)?;
            let body = channel::open(&event, Some(&key), &Content::LIMITS)?;
            let Body { position, content: payload } = body.decode()?;
            let header = event.header();
            let content = Content::decode(&header.kind, &payload)?;
            let is_sound = matches!(header.sender, Address::Hybrid(_))
                && header.recipient == Some(Address::Hybrid(self.id().party()))
                && header.correlation_id == content.correlation_id(self.id())
                && position.slot.seq.max(position.slot.stamp.at_ms) < LARGEST_NUMBER;
            if !is_sound {
                return Err(Refusal::InvalidEntry.into());
            }
            let sender = header.sender.id();
            // Only a link shows which machine an entry came from.
            let machine = if sender == bearer.sender { bearer.machine } else { MachineId::UNKNOWN };
            let origin = Origin { sender, machine };
            entries.push(LogEntry { origin, event, key, position, content, payload });
            if entries.len() % EVENTS_PER_TURN == 0 {
                tokio::task::yield_now().await;
            }
        }
        Ok(entries)
    }

    /// Adds to the log those of another member's entries that count, and that come next in their
    /// feeds.
    pub(super) async fn take(
        self: &Arc<Self>,
        entries: Vec<LogEntry>,
        how: Delivery,
    ) -> Result<Intake, Error> {
        let this = self.clone();
        let taking = async move {
            let own_horizon = this.check_member()?.horizon;
            let roster = this.roster();
            let mut heads = this.held.lock().heads.clone();
            let mut next = Vec::new();
            let mut refused = Vec::new();
            for entry in entries {
                let (feed, head) = entry.head();
                let held = heads.get(&feed).map_or(0, |head| head.seq);
                // An author may have deleted its messages, and has the last word on that.
                let is_from_author = entry.origin.machine != MachineId::UNKNOWN;
                let may_skip = head.is_talk && is_from_author && how == Delivery::Asked;
                let horizon = head.horizon(own_horizon);
                // A decision may come by mail ahead of its author's appointment.
                let is_early = |record| {
                    how == Delivery::Mailed
                        && !roster.appointments().allow(entry.origin.sender, record)
                };
                if matches!(&entry.content, Content::Record(record) if is_early(record)) {
                    continue;
                }
                if !this.counts_entry(&entry, &roster, &heads) || !head.stamp.is_within(horizon) {
                    refused.push(feed);
                } else if entry.position.slot.follows(held, horizon) || may_skip && head.seq > held
                {
                    heads.insert(feed, head);
                    next.push(entry);
                }
            }
            let taken = next.len();
            this.append(next).await.map(|()| Intake { taken, refused })
        };
        self.core().finish_locked(&self.writing, taking).await
    }

    fn counts_entry(
        &self,
        entry: &LogEntry,
        roster: &Roster,
        heads: &HashMap<FeedId, Head>,
    ) -> bool {
        let Origin { sender, machine } = entry.origin;
        let (feed, head) = entry.head();
        let gate = &self.core().gate;
        let is_welcome = match roster.end_of(head.term, feed) {
            // An admin has vouched for this much, so it outlasts a revocation of the author's key. The
            // author could sign other entries under the same numbers, so another member must bring it.
            Some(end) => {
                head.seq <= end && machine == MachineId::UNKNOWN && gate.shows(sender, machine)
            }
            None => self.is_teammate(sender) && !gate.trust(sender, machine).is_rejected(),
        };
        let in_term = || heads.values().filter(|other| other.term == head.term).count();
        is_welcome
            && roster.author_in(head.term) == Some(sender)
            && entry.content.check(roster).is_ok()
            && (heads.contains_key(&feed) || in_term() < MAX_FEEDS_PER_TERM)
    }

    /// Writes entries, and tells whoever waits for them. Hold `writing`.
    async fn append(&self, entries: Vec<LogEntry>) -> Result<(), Error> {
        if entries.is_empty() {
            return Ok(());
        }
        let core = self.core();
        let heads = Vec::from_iter(entries.iter().map(LogEntry::head));
        let mut messages = Vec::new();
        let mut blobs = Vec::new();
        for LogEntry { event, payload, content, .. } in &entries {
            let kind = &event.header().kind;
            messages.extend(content.is_talk().then(|| kind.clone()));
            blobs.extend(FileMessage::attachment_of(kind, payload).map(|file| file.hash));
        }
        let is_handover = entries.iter().any(|entry| entry.content.is_handover());

        let quota = core.limits().inbox();
        let appending =
            core.store.append_entries(self.roster(), entries, core.origin(), quota, core.now());
        if !appending.await? {
            let words = "the database has reached limits.database_bytes, so a team's log has no \
                         room. Raise it, or make room with `kith history delete`";
            core.warnings.raise(Concern::Quota, words);
            return Err(unavailable(words));
        }
        self.held.lock().heads.extend(heads);

        self.spread();
        self.note_change();
        if !messages.is_empty() {
            self.parts.inbox.note_arrivals(messages);
        }
        blobs.into_iter().for_each(|hash| self.parts.files.note_announced(hash));
        if is_handover {
            self.review.notify_one();
        }
        Ok(())
    }

    /// Tells a few members of new entries now, and the rest once those have had time to pass them on.
    fn spread(&self) {
        let keeper = self.roster().keeper();
        let mut remotes = self.teammates();
        let prompt = if remotes.len() <= 2 * FAN_OUT { remotes.len() } else { FAN_OUT };
        remotes.sort_by_cached_key(|it| {
            (it.peer.link.is_stalled(), it.agent() != keeper, random::<2>())
        });
        let (first, rest) = remotes.split_at(prompt);
        first.iter().for_each(|remote| remote.tell_now());
        rest.iter().for_each(|remote| remote.tell_soon());
    }
}
