//! Answers requests that came as ordinary events and wait in the inbox.
//!
//! One sender's requests to one service are handled one at a time, in order. Their responses go
//! through the outbox, so neither side need be there when the other is.

use std::collections::hash_map::Entry as Lane;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use kith_identity::AgentId;
use kith_store::{InboxFilter, StoreError, StoredEvent, Waiting};
use kith_transport::Backoff;
use kith_xprotocol::{Error, ErrorCode, Event, Header};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::answer::{Inbound, next_response};
use super::host::ServiceHost;
use super::log::Entry;
use super::quota::Account;
use crate::call::Response;
use crate::mail::{Outgoing, SendError};

const PAGE: u32 = 256;
/// A sender's requests wait while this many events for it do.
const MAX_BACKLOG: u32 = 1000;
/// What the responses to one request may take up in the outbox.
const CONTACT_BYTES: usize = 32 << 20;
const STRANGER_BYTES: usize = 128 << 10;
/// About what an event's signatures and header add.
const OVERHEAD_BYTES: usize = 6 * 1024;
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub(crate) async fn answer_queued(host: Arc<ServiceHost>) {
    let mut lanes: HashMap<(AgentId, Arc<str>), VecDeque<u64>> = HashMap::new();
    let mut working = JoinSet::new();
    let mut after = 0;
    let mut has_more = true;
    let work = |lane, seq| {
        let host = host.clone();
        async move {
            answer(&host, seq).await;
            lane
        }
    };
    loop {
        while has_more {
            let page = host.core.store.waiting(after, PAGE).await.unwrap_or_default();
            has_more = page.len() == PAGE as usize;
            for Waiting { seq, sender, kind } in page {
                after = seq;
                match lanes.entry((sender, host.provider_of(&kind))) {
                    Lane::Occupied(lane) => lane.into_mut().push_back(seq),
                    Lane::Vacant(lane) => {
                        working.spawn(work(lane.key().clone(), seq));
                        lane.insert(VecDeque::new());
                    }
                }
            }
        }
        tokio::select! {
            () = host.queued.notified() => has_more = true,
            Some(Ok(lane)) = working.join_next() => {
                match lanes.get_mut(&lane).and_then(VecDeque::pop_front) {
                    Some(seq) => _ = working.spawn(work(lane, seq)),
                    None => _ = lanes.remove(&lane),
                }
            }
        }
    }
}

/// Deals with a request, and waits for a disk that fails meanwhile. If later requests went ahead,
/// this one would run again after them, at the next start.
async fn answer(host: &Arc<ServiceHost>, seq: u64) {
    let mut pauses = Backoff::up_to(LONGEST_PAUSE);
    loop {
        let changed = host.changed();
        match try_answer(host, seq).await {
            Ok(false) | Err(StoreError::DiskFull { .. } | StoreError::Io { .. }) => {}
            Ok(true) | Err(_) => return,
        }
        let _ = timeout(pauses.next_pause(), changed).await;
    }
}

/// Says whether the request has left the queue.
async fn try_answer(host: &Arc<ServiceHost>, seq: u64) -> Result<bool, StoreError> {
    // Read afresh each time, so that a request that waits holds no memory, and can be deleted.
    let page = host.core.store.inbox(seq - 1, InboxFilter::default(), 1, |_, _| Some(())).await?;
    let Some((stored, ())) = page.events.into_iter().find(|(stored, ())| stored.seq == seq) else {
        return Ok(true);
    };
    let is_transient = host.is_transient(&stored.kind);
    if !attempt(host, stored).await? {
        return Ok(false);
    }
    if is_transient {
        host.core.store.consume(seq).await?;
        host.core.scrub_soon();
    } else {
        host.core.store.answered(seq).await?;
    }
    Ok(true)
}

/// Says whether the request is done with.
async fn attempt(host: &Arc<ServiceHost>, stored: StoredEvent) -> Result<bool, StoreError> {
    let StoredEvent { seq, origin, payload, event, .. } = stored;
    let event = Event::from_compact(event, &host.core.limits().events());
    let (Ok(event), Ok(())) = (event, host.core.gate.check_sender(origin)) else { return Ok(true) };
    let id = event.id();
    let header = &event.header().clone();
    let reply = async |name: &str, response| {
        send(host, origin.sender, header, format!("{id} {name}"), response).await
    };
    if let Err(late) = header.check_expiry(host.core.now()) {
        return reply("last", late.into()).await.map(|()| true);
    }

    if host.core.store.has_backlog((host.core.agent_id(), origin.sender), MAX_BACKLOG).await? {
        return Ok(false);
    }
    let account = Account::of(host, origin);
    host.quotas.pace(account).await;
    let inbound = Inbound::new(origin, event.into_compact(), header, payload, host.core.now());
    let Ok(mut responses) = inbound.start(host, 0) else {
        return Ok(false);
    };
    responses.set_leaving();
    let allowance = match account {
        Account::Contact(_) => CONTACT_BYTES,
        Account::Stranger(_) => STRANGER_BYTES,
    };
    let mut room = allowance;
    let last = loop {
        let Entry { response, index, is_last } = next_response(host, origin, &mut responses).await;
        // Reports of progress leave half the room to the answer itself.
        if !is_last && !response.is_chunk() && room < allowance / 2 {
            continue;
        }
        match room.checked_sub(response.payload.as_str().len() + OVERHEAD_BYTES) {
            Some(_) if is_last => break response.into_result(),
            Some(left) => room = left,
            None => {
                let words = format!(
                    "a queued answer is at most {allowance} bytes; ask for less, or make a live \
                     call"
                );
                break Err(Error::new(ErrorCode::FieldOutOfRange, words)
                    .at("response")
                    .with_executed(true));
            }
        }
        reply(&index.to_string(), response).await?;
    };
    drop(responses);
    let contract = host.newest(&header.kind);
    let (is_one_way, is_idempotent) = contract
        .map_or((false, false), |offer| (offer.contract.one_way, offer.contract.idempotent));
    let was_run = last.as_ref().err().is_none_or(|error| error.executed() != Some(false));
    let may_pass = |error: &Error| error.code().is_retry_eligible();
    match last {
        Err(error) if may_pass(&error) && (!was_run || is_one_way && is_idempotent) => {
            return Ok(false);
        }
        Err(error) => reply("last", error.into()).await?,
        Ok(_) if is_one_way => {}
        Ok(response) => reply("last", response).await?,
    }
    if was_run {
        host.core.store.mark_read(vec![seq]).await?;
    }
    Ok(true)
}

/// `key` keeps a response from going twice if the node stops before the request is removed.
async fn send(
    host: &Arc<ServiceHost>,
    to: AgentId,
    request: &Header,
    key: String,
    Response { kind, payload }: Response,
) -> Result<(), StoreError> {
    // Two services could answer each other's responses for ever, but not those with a usual kind.
    let is_turn = !kind.is_reserved() && kind.entity() != request.kind.as_str();
    let mut outgoing = Outgoing::new(to, kind, payload);
    let left = request.expires.since(host.core.now());
    outgoing.expires_in = outgoing.expires_in.max(left).min(Outgoing::LONGEST_LIFETIME);
    outgoing.correlation_id = Some(request.correlation_id.clone());
    outgoing.idempotency_key = Some(key);
    outgoing.is_turn = is_turn;
    // A stranger could otherwise fill the list of failures, by asking and refusing the answers.
    outgoing.is_watched = host.core.gate.accepts(to);
    let mut pauses = Backoff::up_to(LONGEST_PAUSE);
    loop {
        match host.outbox.send(outgoing.clone()).await {
            Err(SendError::Store(error)) => return Err(error),
            Err(SendError::Stopped(_)) => return Err(StoreError::Closed),
            // Each try encrypts and signs, so this backs off, and does not try after every receipt.
            Err(SendError::OutboxFull(_)) => tokio::time::sleep(pauses.next_pause()).await,
            // An earlier run of the request has answered it.
            Err(SendError::KeyReused) => return Ok(()),
            Err(error) if outgoing.is_watched => {
                return host.outbox.note_unsent(to, outgoing.kind, error.into()).await;
            }
            _ => return Ok(()),
        }
    }
}
