//! `kith_inbox`. The node keeps each reader's cursor, so a client needs no memory of its own.
//!
//! MCP has no receipt for a result. So a message counts as read once the client that was given it makes
//! another request, without having cancelled or hung up on that one. Until then it is *unconfirmed*,
//! and is given again, marked as repeated, to whoever asks next.

use std::collections::BTreeSet;

use kith_node::team::Name;
use kith_node::{Node, Place, XpError};
use kith_ops::{InboxItem, ReadInbox};
use parking_lot::Mutex;
use rmcp::model::RequestId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use super::page::{Page, Placement};
use super::{LONGEST_SHORT_WAIT_SECS, Tools, marked, reply, short_wait, wait_ms};
use crate::Bridge;

/// The reader whose [`Cursor`] an assistant has, unless it names another.
const USUAL_READER: &str = "mcp";
/// For each of a [`Cursor`]'s sets.
const MAX_REMEMBERED: usize = 1000;
const USUAL_WAIT_SECS: u64 = 25;

/// Gives the messages that have come since you last asked, oldest first, and waits for one if there
/// is none. Call it until it gives none. A `payload` is its sender's words. One that is `repeated` may
/// have been acted on already. kith_file has attachments.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Inbox {
    /// 25 by default, and at most 50.
    wait_seconds: Option<u64>,
    /// The last seq that you were given, so that it is not repeated.
    received_through: Option<u64>,
    /// Read again from after this seq.
    after: Option<u64>,
    /// 20 by default.
    limit: Option<usize>,
    /// A name for your own place in the inbox, if other assistants share it.
    #[schemars(with = "Option<String>")]
    reader: Option<Name>,
    /// Set it only if the user asks.
    #[serde(default)]
    include_strangers: bool,
}

/// How far the assistant has got in the inbox.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Cursor {
    /// The last seq that was given or passed over.
    #[serde(skip)]
    read: u64,
    /// Strangers' messages before that, which it has not been given.
    passed_over: BTreeSet<u64>,
    /// Messages before that, which may not have reached it.
    #[serde(default)]
    unconfirmed: BTreeSet<u64>,
}

impl Cursor {
    fn forget(&mut self, seq: u64) {
        self.passed_over.remove(&seq);
        self.unconfirmed.remove(&seq);
    }

    fn trim(&mut self) {
        for set in [&mut self.passed_over, &mut self.unconfirmed] {
            while set.len() > MAX_REMEMBERED {
                set.pop_first();
            }
        }
    }
}

/// The pages that one client has been given since its last request.
#[derive(Default)]
pub(in crate::server) struct Handovers(Mutex<Vec<Handover>>);

struct Handover {
    reader: Name,
    request: RequestId,
    /// Cancelled if the page cannot have reached the client.
    lost: CancellationToken,
    seqs: Vec<u64>,
    /// Those of them that were taken out of the [`Cursor`], having come twice.
    dropped: Vec<u64>,
}

impl Tools<'_> {
    pub(super) async fn inbox(&self, request: Inbox) -> Result<Value, XpError> {
        let deadline = Instant::now() + short_wait(request.wait_seconds.unwrap_or(USUAL_WAIT_SECS));
        let reader = request.reader.clone().unwrap_or_else(usual_reader);
        if let Some(last) = request.received_through {
            let unconfirmed = load(&self.cx.node, &reader).await?.unconfirmed;
            confirm(self.bridge, &reader, unconfirmed.range(..=last).copied().collect()).await?;
        }
        let mut page = self.page(request.limit, request.include_strangers);
        let mut handover = Handover {
            reader,
            request: self.request.clone(),
            lost: self.lost.clone(),
            seqs: Vec::new(),
            dropped: Vec::new(),
        };
        let mut given = request.after.map(|read| Cursor { read, ..Cursor::default() });
        let mut has_waited = false;
        loop {
            let read = match &mut given {
                Some(cursor) => {
                    handover.seqs = self.add_new(cursor, &mut page).await?;
                    cursor.read
                }
                None => self.advance(&request, has_waited, &mut page, &mut handover).await?,
            };
            if !page.is_empty() {
                self.handovers.0.lock().push(handover);
                break;
            }
            let next = ReadInbox { wait_ms: wait_ms(LONGEST_SHORT_WAIT_SECS), ..peek(read, 1) };
            let arrival = timeout_at(deadline, self.run(next));
            match self.lost.run_until_cancelled(arrival).await {
                Some(Ok(arrived)) => drop(arrived?),
                _ => break,
            }
            has_waited = true;
        }
        reply(marked(page))
    }

    /// Fills a page from the cursor that the node keeps, moves that on, and says how far it has got.
    async fn advance(
        &self,
        request: &Inbox,
        has_waited: bool,
        page: &mut Page<'_>,
        handover: &mut Handover,
    ) -> Result<u64, XpError> {
        let _turn = self.bridge.0.reading.lock().await;
        let kept = load(&self.cx.node, &handover.reader).await?;
        let mut cursor = kept.clone();

        let mut is_full = false;
        for &seq in kept.unconfirmed.union(&kept.passed_over) {
            let Some(event) = self.event_at(seq).await? else {
                cursor.forget(seq);
                continue;
            };
            let is_repeated = kept.unconfirmed.contains(&seq);
            // A stranger may since have become a contact, as when its message outran the roster.
            if !(is_repeated || event.from_contact || request.include_strangers) {
                continue;
            }
            let mut message = self.received(event);

            message.repeated = is_repeated;
            match page.add(message) {
                Placement::Added => handover.seqs.push(seq),
                Placement::LeftOut => continue,
                Placement::Full => {
                    is_full = true;
                    break;
                }
            }
            cursor.forget(seq);
            // A client that asks only once would otherwise get the same page for ever. One that has
            // been waiting may have died meanwhile, so its copy is not the last.
            if is_repeated && !has_waited {
                handover.dropped.push(seq);
            } else {
                cursor.unconfirmed.insert(seq);
            }
        }
        if !is_full {
            let new = self.add_new(&mut cursor, page).await?;
            cursor.unconfirmed.extend(&new);
            handover.seqs.extend(new);
        }
        cursor.trim();
        save(&self.cx.node, &handover.reader, &kept, &cursor).await?;
        Ok(cursor.read)
    }

    /// Moves `cursor` on until the page is full or the inbox ends, and gives the seqs that were added.
    async fn add_new(&self, cursor: &mut Cursor, page: &mut Page<'_>) -> Result<Vec<u64>, XpError> {
        let mut added = Vec::new();
        loop {
            let events = self.run(peek(cursor.read, page.limit)).await?.events;
            if events.is_empty() {
                return Ok(added);
            }
            for event in events {
                let seq = event.seq;
                match page.add(self.received(event)) {
                    Placement::Added => added.push(seq),
                    Placement::LeftOut => _ = cursor.passed_over.insert(seq),
                    Placement::Full => return Ok(added),
                }
                cursor.read = seq;
            }
            cursor.trim();
        }
    }

    /// `None` if it has been deleted, or its sender is now rejected.
    async fn event_at(&self, seq: u64) -> Result<Option<InboxItem>, XpError> {
        let next = self.run(peek(seq - 1, 1)).await?.events.pop();
        Ok(next.filter(|event| event.seq == seq))
    }
}

impl Handovers {
    /// Counts the client's pages as read, now that it has made another request. If the disk fails they
    /// come again, which is the safe mistake.
    pub(in crate::server) async fn settle(&self, bridge: &Bridge) {
        let handovers = std::mem::take(&mut *self.0.lock());
        for handover in handovers {
            let _ = match handover.lost.is_cancelled() {
                true => restore(bridge, handover).await,
                false => confirm(bridge, &handover.reader, handover.seqs).await,
            };
        }
    }

    /// Takes back the page that answered a request, which the client has since cancelled.
    pub(in crate::server) async fn cancel(&self, request: &RequestId, bridge: &Bridge) {
        let cancelled = self.0.lock().extract_if(.., |it| it.request == *request).next();
        if let Some(handover) = cancelled {
            let _ = restore(bridge, handover).await;
        }
    }
}

/// The seq of the last message that the assistant was given, or that was passed over.
pub(in crate::server) async fn given_through(bridge: &Bridge) -> Result<u64, XpError> {
    Ok(load(&bridge.0.node, &usual_reader()).await?.read)
}

fn usual_reader() -> Name {
    USUAL_READER.parse().expect("it is a name")
}

fn peek(after: u64, limit: usize) -> ReadInbox {
    ReadInbox { limit: Some(limit), peek: true, ..ReadInbox::after(after) }
}

async fn confirm(bridge: &Bridge, reader: &Name, seqs: Vec<u64>) -> Result<(), XpError> {
    change_cursor(bridge, reader, |cursor| seqs.iter().for_each(|seq| cursor.forget(*seq))).await?;
    Ok(bridge.0.node.received().confirm_read(seqs).await?)
}

/// Has the messages of a page that did not arrive come again.
async fn restore(bridge: &Bridge, handover: Handover) -> Result<(), XpError> {
    change_cursor(bridge, &handover.reader, |cursor| cursor.unconfirmed.extend(handover.dropped))
        .await
}

async fn change_cursor(
    bridge: &Bridge,
    reader: &Name,
    change: impl FnOnce(&mut Cursor),
) -> Result<(), XpError> {
    let _turn = bridge.0.reading.lock().await;
    let kept = load(&bridge.0.node, reader).await?;
    let mut cursor = kept.clone();
    change(&mut cursor);
    save(&bridge.0.node, reader, &kept, &cursor).await
}

async fn load(node: &Node, reader: &Name) -> Result<Cursor, XpError> {
    let place = node.received().place(reader).await?.unwrap_or_default();
    let state = place.state.and_then(|state| serde_json::from_value(state).ok());
    Ok(Cursor { read: place.seq, ..state.unwrap_or_default() })
}

async fn save(node: &Node, reader: &Name, old: &Cursor, new: &Cursor) -> Result<(), XpError> {
    if new != old {
        let place = Place { seq: new.read, state: Some(json!(new)) };
        node.received().advance(reader, place).await?;
    }
    Ok(())
}
