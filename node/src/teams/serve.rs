//! Reads a peer's frames, and answers its requests.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures::io::BufReader;
use kith_store::Wanted;
use kith_teams::{FeedId, Stamp};
use kith_transport::{Stream, frame};
use kith_xprotocol::{Error, ErrorCode, EventId, Payload};

use super::Teams;
use super::remote::Remote;
use super::team::Team;
use super::wire::{
    Frame, MAX_FRAME_LEN, PAGE_BYTES, PAGE_CHANGES, PAGE_ENTRIES, Reply, Request, Session,
};
use crate::core::{Vetting, suspended};
use crate::mesh::Peer;

const MAX_REQUEST_LEN: usize = 384 * 1024;
/// Enough to ask for a page of changes.
const MAX_STRANGERS_REQUEST_LEN: usize = 8 * 1024;

/// A frame for a team that is not here gets no answer, so a stranger cannot ask which are.
pub(super) async fn read(teams: Arc<Teams>, peer: Arc<Peer>, stream: Stream) {
    let session = peer.state::<Session>();
    let mut stream = BufReader::new(stream);
    let error = loop {
        let frame = match frame::read::<Frame>(&mut stream, MAX_FRAME_LEN).await {
            Ok(frame) => frame,
            Err(error) => break error,
        };
        let Frame { team, news, id, request, reply } = frame;
        let Some(team) = team[..].try_into().ok().and_then(|id| teams.get(id)) else { continue };
        let remote = team.attach(&peer);
        remote.hear(&team, news);
        if let Some(reply) = reply {
            session.deliver(id, reply);
        }
        // This must go on reading, since a request may wait for a reply of the peer's.
        let is_member = team.roster().member(peer.agent()).is_some();
        let longest = if is_member { MAX_REQUEST_LEN } else { MAX_STRANGERS_REQUEST_LEN };
        if let Some(request) = request.filter(|text| text.len() <= longest)
            && let Ok(permit) = session.served.clone().try_acquire_owned()
        {
            team.clone().spawn(async move {
                tokio::select! {
                    () = respond(&team, &remote, id, request) => {}
                    () = remote.peer.link.closed() => {}
                }
                drop(permit);
            });
        }
    };
    error.punish(&peer.link);
    teams.all().iter().filter_map(|team| team.remote_on(&peer)).for_each(|it| it.restart());
}

async fn respond(team: &Arc<Team>, remote: &Arc<Remote>, id: u64, text: String) {
    let request = Payload::parse(&text).and_then(|payload| payload.decode());
    drop(text);
    let is_for_page = matches!(request, Ok(Request::Changes(_) | Request::Entries(_)));
    let _serving = if is_for_page { Some(remote.serving.lock().await) } else { None };
    let reply = match request {
        Ok(request) => answer(team, remote, request).await,
        Err(_) => {
            let words = "the other member does not know that request, and must upgrade Kith";
            Err(Error::new(ErrorCode::SchemaVersionUnsupported, words))
        }
    };
    let reply = Some(reply.unwrap_or_else(Reply::refusing));
    let _ = remote.send(team, Frame { id, reply, ..Frame::default() }).await;
}

async fn answer(team: &Arc<Team>, remote: &Arc<Remote>, request: Request) -> Result<Reply, Error> {
    team.core().gate.check_sender(remote.peer.origin())?;
    match request {
        Request::News => Reply::of(&()),
        Request::Changes(ids) => give_changes(team, remote, ids).await,
        Request::Entries(held) => give_entries(team, remote, held).await,
        Request::Leave => {
            // What it has written counts only as far as this node has it.
            remote.pull(team).await?;
            Reply::of(&team.take_out(remote.agent(), true).await?)
        }
        Request::Board(request) => {
            // It may have just joined, or have added the task that it asks about.
            remote.pull(team).await?;
            if team.is_teammate(remote.agent()) && !team.is_restoring() {
                let _ = remote.vetting.subscribe().wait_for(|it| *it != Vetting::Pending).await;
            }
            check_served(team, remote)?;
            Reply::of(&team.decide(remote.agent(), request).await?)
        }
    }
}

async fn give_changes(team: &Team, remote: &Remote, mut ids: Vec<EventId>) -> Result<Reply, Error> {
    remote.peer.pace().await;
    let allowed = HashSet::<_>::from_iter(team.roster().changes_for(remote.agent()));
    ids.truncate(PAGE_CHANGES);
    ids.retain(|id| allowed.contains(id));
    Reply::of(&team.core().store.team_changes(ids).await?)
}

async fn give_entries(
    team: &Team,
    remote: &Remote,
    held: BTreeMap<FeedId, u64>,
) -> Result<Reply, Error> {
    let horizon = check_served(team, remote)?;
    let roster = team.roster();
    let want = |(feed, held): (FeedId, u64)| {
        let head = *team.held.lock().heads.get(&feed).filter(|head| head.seq > held)?;
        let may_skip = head.is_talk && roster.author_in(head.term) == Some(team.own());
        Some(Wanted { feed, held, horizon: head.horizon(horizon), may_skip })
    };
    let wanted = held.into_iter().filter_map(want).collect();
    let entries = team.core().store.entries(wanted, PAGE_ENTRIES, PAGE_BYTES).await?;
    // Once more, so that nothing that was written after a removal is among them.
    check_served(team, remote)?;
    let entries = entries.into_iter().map(|(_, entry)| entry).collect();
    Ok(Reply::with_entries(entries, Some(team.own())))
}

/// Gives the member's horizon.
fn check_served(team: &Team, remote: &Remote) -> Result<Stamp, Error> {
    remote.horizon(team).ok_or_else(|| match team.is_restoring() {
        true => suspended(),
        false => {
            let words = "the other member does not count this agent as one of the team";
            Error::new(ErrorCode::AuthorizationInsufficient, words)
        }
    })
}
