//! One team's exchange with one peer: telling it what is here, and asking for what is not.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use kith_identity::AgentId;
use kith_teams::{FeedId, Roster, Stamp};
use kith_transport::Backoff;
use kith_xprotocol::{Error, EventId, Payload, Statement};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::log::Delivery;
use super::members;
use super::team::{Team, TeamState};
use super::wire::{ANSWER_TIME, Frame, News, PAGE_CHANGES, Reply, Request, Session, lost};
use crate::core::{Concern, Vetting};
use crate::mesh::Peer;

/// How long news waits for a member that is likely to hear it from another meanwhile.
const LAZY_PAUSE: Duration = Duration::from_millis(250);
/// How long one member's slowness keeps the others from being asked.
const TURN_TIME: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const MAX_FEEDS: usize = 16_384;
const FEEDS_ASKED: usize = 2048;
/// How many changes are taken at a time from a peer that is not known to be a member. It may have
/// joined while this node was away.
const STRANGER_CHANGES: usize = 256;
/// The bytes of an id by which a member says whom it is linked to.
const PREFIX_LEN: usize = 8;
const MAX_LINKED: usize = 512;

/// A peer, as one team knows it.
pub(super) struct Remote {
    pub(super) peer: Arc<Peer>,
    heard: Mutex<Heard>,
    /// `None` until it has been told anything, and when it is to be told all again.
    told: Mutex<Option<Told>>,
    pub(super) vetting: watch::Sender<Vetting>,
    now: Notify,
    soon: Notify,
    news: Notify,
    asking: tokio::sync::Mutex<()>,
    /// Held while a page is read and written for it, so that it can have only one in memory.
    pub(super) serving: tokio::sync::Mutex<()>,
}

/// What the peer has said that it holds.
#[derive(Default)]
struct Heard {
    is_whole: bool,
    /// The changes that were not here then, each after its parents.
    changes: Vec<EventId>,
    heads: HashMap<FeedId, u64>,
    linked: Vec<u8>,
    /// Feeds whose next entry did not count.
    refused: HashSet<FeedId>,
}

/// What the peer has been told.
#[derive(Default)]
struct Told {
    roster: Option<Arc<Roster>>,
    changes: HashSet<EventId>,
    heads: HashMap<FeedId, u64>,
    linked: Vec<u8>,
}

impl Remote {
    pub(super) fn new(peer: &Arc<Peer>) -> Self {
        Self {
            peer: peer.clone(),
            heard: Mutex::default(),
            told: Mutex::default(),
            vetting: watch::Sender::default(),
            now: Notify::new(),
            soon: Notify::new(),
            news: Notify::new(),
            asking: tokio::sync::Mutex::default(),
            serving: tokio::sync::Mutex::default(),
        }
    }

    pub(super) fn agent(&self) -> AgentId {
        self.peer.agent()
    }

    pub(super) fn vetting(&self) -> Vetting {
        *self.vetting.borrow()
    }

    /// Whether the peer has said that it is linked to a member.
    pub(super) fn is_linked_to(&self, agent: AgentId) -> bool {
        self.heard.lock().linked.chunks(PREFIX_LEN).any(|it| *it == agent.as_bytes()[..PREFIX_LEN])
    }

    /// The earliest messages that the peer may be given, or `None` if it may be given no entry.
    pub(super) fn horizon(&self, team: &Team) -> Option<Stamp> {
        let is_vetted = self.vetting() != Vetting::Pending && team.is_teammate(self.agent());
        // An admin takes this node's last entries before it removes its agent.
        let sees_off =
            || team.state() == TeamState::Leaving && team.roster().is_admin(self.agent());
        let is_served = (is_vetted || sees_off())
            && !team.is_restoring()
            && team.core().gate.check_sender(self.peer.origin()).is_ok()
            && self.peer.check_clock(team.core());
        team.roster().member(self.agent()).filter(|_| is_served).map(|member| member.horizon)
    }

    pub(super) fn tell_now(&self) {
        self.now.notify_one();
    }

    pub(super) fn tell_soon(&self) {
        self.soon.notify_one();
    }

    /// Has both ends tell all again, since frames may have been lost.
    pub(super) fn restart(&self) {
        self.heard.lock().is_whole = false;
        *self.told.lock() = None;
        self.tell_now();
    }

    /// Looks again at what either end may have, since the roster or the contacts have changed.
    pub(super) fn reconsider(&self) {
        self.heard.lock().refused.clear();
        self.news.notify_one();
        self.tell_soon();
    }

    pub(super) async fn keep_telling(&self, team: &Team) {
        let mut pauses = Backoff::up_to(LONGEST_PAUSE);
        loop {
            if self.send(team, Frame::default()).await.is_err() {
                sleep(pauses.next_pause()).await;
                continue;
            }
            pauses.reset();
            tokio::select! {
                () = self.now.notified() => {}
                () = self.soon.notified() => { let _ = timeout(LAZY_PAUSE, self.now.notified()).await; }
            }
        }
    }

    /// Sends a frame with the news added, unless there is then nothing in it.
    pub(super) async fn send(&self, team: &Team, frame: Frame) -> Result<(), Error> {
        let compose = || {
            let news = self.news(team);
            let is_empty =
                news == News::default() && frame.request.is_none() && frame.reply.is_none();
            (!is_empty).then(|| Frame { team: team.id().as_ref().into(), news, ..frame })
        };
        Session::send(&self.peer, compose).await.inspect_err(|_| *self.told.lock() = None)
    }

    /// What the peer may know and has not been told, which then counts as told.
    fn news(&self, team: &Team) -> News {
        let roster = team.roster();
        let agent = self.agent();
        if roster.member(agent).is_none() && roster.departure(agent).is_none() {
            return News::default();
        }
        let horizon = self.horizon(team);
        let mut linked = Vec::from_iter(team.teammates().iter().map(|remote| remote.agent()));
        linked.sort_unstable();
        let linked =
            Vec::from_iter(linked.iter().flat_map(|it| &it.as_bytes()[..PREFIX_LEN]).copied());

        let heard = self.heard.lock();
        let mut told = self.told.lock();
        let is_whole = told.is_none();
        let told = told.get_or_insert_default();
        let mut news = News { is_whole, wants_whole: !heard.is_whole, ..News::default() };
        if told.roster.replace(roster.clone()).is_none_or(|old| !Arc::ptr_eq(&old, &roster)) {
            let changes =
                roster.changes_for(agent).into_iter().filter(|id| told.changes.insert(*id));
            news.changes = changes.flat_map(|id| *id.as_bytes()).collect();
        }
        let Some(horizon) = horizon else { return news };
        for (feed, head) in &team.held.lock().heads {
            let known = told.heads.get(feed).max(heard.heads.get(feed).filter(|_| !is_whole));
            if known < Some(&head.seq) && head.stamp.is_within(head.horizon(horizon)) {
                told.heads.insert(*feed, head.seq);
                news.add_head(*feed, head.seq);
            }
        }
        if told.linked != linked {
            news.linked = Some(linked.clone());
            told.linked = linked;
        }
        news
    }

    /// Takes note of the news in a frame.
    pub(super) fn hear(&self, team: &Team, news: News) {
        let roster = team.roster();
        let mut heard = self.heard.lock();
        if news.is_whole {
            *heard = Heard { is_whole: true, ..Heard::default() };
        }
        let room = Roster::MAX_CHANGES - heard.changes.len();
        heard.changes.extend(news.changes().filter(|id| !roster.contains(*id)).take(room));
        for (feed, seq) in news.heads() {
            if heard.heads.len() < MAX_FEEDS || heard.heads.contains_key(&feed) {
                heard.heads.insert(feed, seq);
            }
        }
        if let Some(linked) = news.linked {
            heard.linked = linked[..linked.len().min(MAX_LINKED * PREFIX_LEN)].into();
        }
        drop(heard);

        if news.wants_whole {
            *self.told.lock() = None;
            self.tell_now();
        }
        if !news.changes.is_empty() || !news.heads.is_empty() {
            self.news.notify_one();
        }
    }

    /// Makes a request, and waits for its reply. By then this node has the peer's news.
    pub(super) async fn ask(&self, team: &Team, request: &Request) -> Result<Reply, Error> {
        let (id, reply) = self.peer.state::<Session>().expect();
        let request = Some(Payload::new(request)?.as_str().to_owned());
        self.peer.touch();
        self.send(team, Frame { id, request, ..Frame::default() }).await?;
        tokio::select! {
            biased;
            reply = timeout(ANSWER_TIME, reply) => reply.ok().and_then(Result::ok),
            () = self.peer.link.closed() => None,
        }
        .ok_or_else(lost)?
        .accepted()
    }

    pub(super) async fn keep_pulling(&self, team: &Arc<Team>) {
        let mut pauses = Backoff::up_to(LONGEST_PAUSE);
        loop {
            self.news.notified().await;
            while let Err(error) = self.pull(team).await {
                tracing::debug!(team = %team.name(), code = %error.code(), "cannot catch up yet");
                sleep(pauses.next_pause()).await;
            }
            pauses.reset();
        }
    }

    /// Takes in all that the peer has said that it holds.
    pub(super) async fn pull(&self, team: &Arc<Team>) -> Result<(), Error> {
        loop {
            self.pull_changes(team).await?;
            if !self.pull_page(team).await? {
                return Ok(());
            }
        }
    }

    /// Takes in the changes to the roster that the peer has said that it holds. They are judged
    /// together, since one that is void is kept only for the sake of a later one.
    pub(super) async fn pull_changes(&self, team: &Arc<Team>) -> Result<(), Error> {
        let _asking = self.asking.lock().await;
        loop {
            let roster = team.roster();
            let is_member = roster.member(self.agent()).is_some();
            let most = if is_member { Roster::MAX_CHANGES } else { STRANGER_CHANGES };
            self.heard.lock().changes.retain(|id| !roster.contains(*id));
            let ids = Vec::from_iter(self.heard.lock().changes.iter().take(most).copied());
            if ids.is_empty() {
                return Ok(());
            }

            let mut changes = Vec::new();
            for page in ids.chunks(PAGE_CHANGES) {
                self.peer.pace().await;
                let reply = self.ask(team, &Request::Changes(page.into())).await?;
                let mut statements: Vec<Statement> = reply.result()?;
                statements.truncate(page.len());
                let verified = members::verify(statements).await;
                changes.extend(verified.inspect_err(|error| self.warn(team, error))?);
            }
            let given = HashSet::<_>::from_iter(ids);
            let mut parents = changes.iter().flat_map(|(change, _)| &change.claim.parents);
            let has_gap = parents.any(|id| !roster.contains(*id) && !given.contains(id));
            team.merge(changes).await?;
            self.heard.lock().changes.retain(|id| !given.contains(id));
            if has_gap && is_member {
                // The parent was dropped here as void, before anything was built on it.
                self.restart();
                return Err(lost());
            }
        }
    }

    /// Asks for one page of entries, and says whether there may be more.
    async fn pull_page(&self, team: &Arc<Team>) -> Result<bool, Error> {
        if self.lacking(team).is_empty() {
            return Ok(false);
        }
        let _turn = timeout(TURN_TIME, team.pulling.lock()).await;
        let lacking = self.lacking(team);
        if lacking.is_empty() {
            return Ok(false);
        }
        let reply = self.ask(team, &Request::Entries(lacking)).await?;
        let sealed = reply.into_entries(Some(self.peer.key.verifying_key())).ok_or_else(lost)?;
        let entries = team.open(sealed, self.peer.origin()).await;
        let entries = entries.inspect_err(|error| self.warn(team, error))?;
        // The reply's news may have the change that lets their authors write.
        self.pull_changes(team).await?;
        let intake = team.take(entries, Delivery::Asked).await?;

        let mut heard = self.heard.lock();
        let before = heard.refused.len();
        let refused =
            Vec::from_iter(intake.refused.into_iter().filter(|it| heard.heads.contains_key(it)));
        heard.refused.extend(refused);
        Ok(intake.taken > 0 || heard.refused.len() > before)
    }

    /// How far this node has each feed of which the peer has more.
    fn lacking(&self, team: &Team) -> BTreeMap<FeedId, u64> {
        if !team.is_teammate(self.agent()) {
            return BTreeMap::new();
        }
        let heard = self.heard.lock();
        let held = team.held.lock();
        let wanted = heard.heads.iter().filter(|(feed, _)| !heard.refused.contains(feed));
        let lacking = wanted.filter_map(|(feed, theirs)| {
            let ours = held.heads.get(feed).map_or(0, |head| head.seq);
            (ours < *theirs).then_some((*feed, ours))
        });
        lacking.take(FEEDS_ASKED).collect()
    }

    /// It leaves out the error's message, which may quote the peer.
    fn warn(&self, team: &Team, error: &Error) {
        let Some(member) = team.roster().member(self.agent()).cloned() else { return };
        let warning = format_args!(
            "{} has sent something for the team {} that was refused with {}. It is forged, or this \
             Kith must be upgraded to read it",
            member.name,
            team.name(),
            error.code()
        );
        team.core().warnings.raise(Concern::Team, warning);
    }
}
