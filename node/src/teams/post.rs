//! Mailing what this node has written to the members that are away.
//!
//! A member whose mailbox is in the team needs none of this, since that mailbox holds the log. Any
//! other mailbox cannot be given the entries' keys. So each member that uses one is sent the same
//! entries inside an ordinary event, which only that member can open.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::AgentId;
use kith_store::{Changes, Origin, SealedEntry, Wanted};
use kith_teams::{FeedId, Member, TeamId};
use kith_xprotocol::contract::{Access, Contract};
use kith_xprotocol::{Binary, Error, Kind, Payload, Statement};
use prost::Message;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::log::Delivery;
use super::team::{Team, TeamState};
use super::wire::{PAGE_ENTRIES, Reply};
use super::{Teams, members};
use crate::mail::Outgoing;
use crate::service::{Request, Service};

const SERVICE: &str = "xp.teams";
const KIND: &str = "xp.team.post";
/// How far each team has been mailed, under its id.
pub(super) const SPACE: &str = "kith.teams.posted";
/// Long enough for the link to a member that has vanished to stall.
const PAUSE: Duration = Duration::from_secs(4);
/// With one more entry and the changes, that is under the usual limit on an event.
const POST_BYTES: usize = 192 * 1024;
const POST_CHANGES: usize = 16;

/// The payload of `xp.team.post`.
#[derive(Serialize, Deserialize)]
struct Post {
    team: TeamId,
    changes: Vec<Statement>,
    /// A [`Reply`] with entries.
    entries: Binary,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Posted {
    /// The last entry of each of this node's feeds.
    heads: BTreeMap<FeedId, u64>,
    /// How many changes the roster had.
    changes: usize,
}

pub(super) async fn run(team: Arc<Team>) {
    loop {
        let changed = team.changed();
        let confirmed = team.core().gate.changed();
        sleep(PAUSE).await;
        if team.post().await.is_ok() {
            tokio::select! {
                () = changed => {}
                () = confirmed => {}
            }
        }
    }
}

impl Team {
    /// Mails the entries that this node has written since the last time and, as an admin, the
    /// roster's latest changes.
    async fn post(self: &Arc<Self>) -> Result<(), Error> {
        if self.state() != TeamState::Member || self.is_restoring() {
            return Ok(());
        }
        let core = self.core();
        let before: Posted = core.record(SPACE, &self.id().to_string()).await?.unwrap_or_default();
        let mut changes = self.roster().changes_for(self.own());
        let now = Posted { heads: self.own_heads(), changes: changes.len() };
        if now.heads == before.heads && (now == before || !self.roster().is_admin(self.own())) {
            return Ok(());
        }

        if let Some(first) = self.away_with_mailbox().await?.first() {
            self.catch_up(first.agent).await;
        }
        changes
            .drain(..before.changes.clamp(now.changes.saturating_sub(POST_CHANGES), now.changes));
        let changes = core.store.team_changes(changes).await?;
        for member in self.away_with_mailbox().await? {
            self.post_to(&member, changes.clone(), before.heads.clone()).await?;
        }
        Ok(core.apply(Changes::default().put(SPACE, self.id(), &now)).await?)
    }

    fn own_heads(&self) -> BTreeMap<FeedId, u64> {
        let term = self.own_member().and_then(|member| member.term);
        let writer = self.writer();
        let feeds = term
            .into_iter()
            .flat_map(|it| [false, true].map(|is_talk| FeedId::new(it, writer, is_talk)));
        let held = self.held.lock();
        feeds.filter_map(|feed| Some((feed, held.heads.get(&feed)?.seq))).collect()
    }

    async fn away_with_mailbox(&self) -> Result<Vec<Member>, Error> {
        let roster = self.roster();
        let mut away = Vec::new();
        for member in roster.members() {
            if self.is_teammate(member.agent) && !self.is_online(member.agent) {
                let holders = self.parts.contacts.mailboxes.holders_of(member.agent).await?;
                if !holders.is_empty() && holders.iter().all(|it| !self.is_teammate(it.id())) {
                    away.push(member.clone());
                }
            }
        }
        Ok(away)
    }

    async fn post_to(
        &self,
        member: &Member,
        mut changes: Vec<Statement>,
        posted: BTreeMap<FeedId, u64>,
    ) -> Result<(), Error> {
        for feed in self.own_heads().into_keys() {
            let Some(head) = self.held.lock().heads.get(&feed).copied() else { continue };
            let held = posted.get(&feed).copied().unwrap_or(0);
            let mut wanted =
                Wanted { feed, held, horizon: head.horizon(member.horizon), may_skip: true };
            loop {
                let page =
                    self.core().store.entries(vec![wanted], PAGE_ENTRIES, POST_BYTES).await?;
                let Some(last) = page.last() else { break };
                wanted.held = last.0;
                let entries = page.into_iter().map(|(_, entry)| entry).collect();
                self.mail(member.agent, std::mem::take(&mut changes), entries).await?;
            }
        }
        match changes.is_empty() {
            true => Ok(()),
            false => self.mail(member.agent, changes, Vec::new()).await,
        }
    }

    async fn mail(
        &self,
        to: AgentId,
        changes: Vec<Statement>,
        entries: Vec<SealedEntry>,
    ) -> Result<(), Error> {
        if !self.is_teammate(to) {
            return Ok(());
        }
        let entries = Binary(Reply::with_entries(entries, None).encode_to_vec());
        let payload = Payload::new(&Post { team: self.id(), changes, entries })?;
        let mut event = Outgoing::new(to, Kind::new(KIND), payload);
        event.is_turn = false;
        // Nothing is lost with it, since any member can bring the same later.
        event.is_watched = false;
        Ok(self.parts.outbox.commit(Changes::default(), vec![event]).await?)
    }

    async fn take_post(self: &Arc<Self>, post: Post, from: Origin) -> Result<(), Error> {
        let Post { mut changes, entries: Binary(entries), .. } = post;
        changes.truncate(POST_CHANGES);
        self.merge(members::verify(changes).await?).await?;
        let sealed = Reply::decode(&entries[..]).ok().and_then(|it| it.into_entries(None));
        let entries = self.open(sealed.unwrap_or_default(), from).await?;
        self.take(entries, Delivery::Mailed).await.map(drop)
    }
}

impl Teams {
    /// Has the node take posts, from now on.
    pub(super) async fn take_posts(self: &Arc<Self>) -> Result<(), Error> {
        self.parts.contacts.host.offer_extension(SERVICE, Posts(self.clone())).await
    }
}

struct Posts(Arc<Teams>);

impl Service for Posts {
    fn contracts(&self) -> Vec<Contract> {
        let description = "Brings a member what was written to its team while it was away";
        let mut contract = Contract::new(Kind::new(KIND), description).open_to(Access::Contacts);
        contract.idempotent = true;
        contract.transient = true;
        contract.one_way = true;
        vec![contract]
    }

    /// Only what may work later is an error, since the sender could do nothing about another.
    async fn handle(&self, request: Request) -> Result<Payload, Error> {
        let post: Post = request.payload.decode()?;
        let from = Origin { sender: request.sender, machine: request.machine };
        if let Some(team) = self.0.get(post.team).filter(|team| team.is_teammate(from.sender))
            && let Err(error) = team.take_post(post, from).await
            && error.code().is_retry_eligible()
        {
            return Err(error);
        }
        Ok(Payload::empty())
    }
}
