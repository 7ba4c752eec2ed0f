//! Teams: a roster and a log that each member holds, and passes on to the others.
//!
//! The rules are in [`kith_teams`]. Here, each [`Team`] has a [`Remote`](remote::Remote) for each
//! member that it is linked to. The two ends tell each other how far they have come, and each asks
//! for what it lacks. So one exchange serves both a new message and a member that was away.

use std::collections::BTreeMap;
use std::sync::Arc;

use kith_identity::{AgentId, UnixTime};
use kith_store::{Changes, StoreError};
use kith_teams::{Action, Change, Name, Roster, TeamId};
use kith_xprotocol::{CorrelationId, Error, ErrorCode, Statement};
use parking_lot::RwLock;

use crate::contacts::Contacts;
use crate::core::Core;
use crate::files::Files;
use crate::invitation::Invitations;
use crate::mail::{Inbox, MAX_EVENT_STREAMS, Mail, Outbox};
use crate::mesh::{Mesh, Peer, Protocol, Router};

mod board;
mod duties;
mod joining;
mod keeper;
mod log;
mod mailbox;
mod members;
mod notes;
mod post;
mod remote;
mod rooms;
mod serve;
mod team;
mod vetting;
mod wire;

pub use joining::LinkTerms;
pub use team::{Team, TeamState};
#[cfg(feature = "fuzzing")]
pub(crate) use wire::{read_frame, write_frame};

const MAX_TEAMS: usize = 64;

/// The teams that a node's agent is or was in.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # use kith_node::{Config, Home, Node};
/// # let lead = Node::start(Home::at(folder.path()), Config::loopback()).await?;
/// # let other = tempfile::tempdir()?;
/// # let coder = Node::start(Home::at(other.path()), Config::loopback()).await?;
/// use std::time::Duration;
///
/// use kith_node::team::{Lease, LinkTerms, NewTask};
///
/// let acme = lead.teams().create("acme".parse()?, "lead".parse()?, false).await?;
/// let link = lead.teams().invite(&acme, LinkTerms::default()).await?;
/// acme.add_tasks(vec![NewTask { title: "Fix the build".into(), ..NewTask::default() }]).await?;
///
/// let team = coder.teams().join(&link, "coder".parse()?).await?;
/// let task = team.claim(Lease::DEFAULT_LENGTH, Duration::ZERO).await?;
/// assert_eq!(task.unwrap().spec.title, "Fix the build");
/// # coder.shutdown().await;
/// # lead.shutdown().await; Ok(()) }
/// ```
pub struct Teams {
    parts: Arc<Parts>,
    all: RwLock<BTreeMap<TeamId, Arc<Team>>>,
    /// Held while a team is made, joined or forgotten.
    changing: Arc<tokio::sync::Mutex<()>>,
}

/// What every team stands on.
struct Parts {
    core: Arc<Core>,
    mesh: Arc<Mesh>,
    inbox: Arc<Inbox>,
    outbox: Arc<Outbox>,
    files: Arc<Files>,
    contacts: Arc<Contacts>,
    invitations: Arc<Invitations>,
    restored_at: Option<UnixTime>,
}

impl Teams {
    pub(crate) async fn load(
        mail: &Mail,
        files: &Arc<Files>,
        contacts: &Arc<Contacts>,
        invitations: &Arc<Invitations>,
        router: &mut Router,
    ) -> Result<Arc<Self>, StoreError> {
        let parts = Arc::new(Parts {
            core: contacts.core.clone(),
            mesh: contacts.mesh.clone(),
            inbox: mail.inbox.clone(),
            outbox: mail.outbox.clone(),
            files: files.clone(),
            contacts: contacts.clone(),
            invitations: invitations.clone(),
            restored_at: contacts.authority.restored_at().await?,
        });
        let mut all = BTreeMap::new();
        for stored in parts.core.store.teams().await? {
            let team = Team::start(&parts, stored);
            all.insert(team.id(), team);
        }
        let teams = Arc::new(Self { parts, all: all.into(), changing: Arc::default() });
        router.serve(Protocol::lasting(wire::PROTOCOL, MAX_EVENT_STREAMS), &teams, serve::read);
        let joining = Protocol::requests(joining::PROTOCOL).open_to_rejected();
        router.serve(joining, &teams, Self::welcome);
        router.with_each_peer(&teams, Self::meet);
        if !teams.all().is_empty() {
            let this = teams.clone();
            teams.parts.core.spawn(async move { _ = this.take_posts().await });
        }
        Ok(teams)
    }

    /// Makes a team with this agent as its owner, called `own_name` in it.
    ///
    /// With `shares_history`, those who join see the messages from before they did.
    pub async fn create(
        self: &Arc<Self>,
        name: Name,
        own_name: Name,
        shares_history: bool,
    ) -> Result<Arc<Team>, Error> {
        let core = &self.parts.core;
        let nonce = CorrelationId::random();
        let team = TeamId::new(core.agent_id(), &nonce);
        let action = Action::Create { nonce, name, owner: own_name, shares_history };
        let first = core.sign(&Change { team, parents: Vec::new(), action })?;
        self.adopt(team, vec![first]).await
    }

    /// Every team, in the order of their names.
    pub fn all(&self) -> Vec<Arc<Team>> {
        let mut all = Vec::from_iter(self.all.read().values().cloned());
        all.sort_by(|a, b| a.name().cmp(b.name()));
        all
    }

    /// The team with this name. No two of a node's teams have the same one.
    pub fn named(&self, name: &Name) -> Result<Arc<Team>, Error> {
        self.all().into_iter().find(|team| team.name() == name).ok_or_else(|| {
            let words =
                format!("this agent is in no team called {name}; `kith team list` has them");
            Error::new(ErrorCode::EntityNotFound, words)
        })
    }

    /// The team with this id, if there is one.
    pub fn get(&self, id: TeamId) -> Option<Arc<Team>> {
        self.all.read().get(&id).cloned()
    }

    /// The team that a grantee or a recipient [stands for](TeamId::party), if it is one.
    pub fn of_party(&self, party: AgentId) -> Option<Arc<Team>> {
        self.get((*party.as_bytes()).into())
    }

    /// Deletes this node's copy of a team's roster, board and notes, and its grants to the team.
    /// Messages stay in the inbox and the history.
    ///
    /// It refuses a team in which this agent is still at work with others: [leave](Team::leave) first.
    pub async fn forget(self: &Arc<Self>, team: &Arc<Team>) -> Result<(), Error> {
        if team.state() == TeamState::Member && team.roster().members().len() > 1 {
            let words = "this agent is still in the team. Leave it first or, as its owner, remove \
                         the others";
            return Err(Error::new(ErrorCode::ConstraintViolated, words));
        }
        let this = self.clone();
        let team = team.clone();
        let forgetting = async move {
            this.parts.contacts.authority.end_grants_through(team.id().party()).await?;
            team.use_mailbox(None).await?;
            team.close().await?;
            this.parts.core.apply(Changes::default().delete(post::SPACE, team.id())).await?;
            this.all.write().remove(&team.id());
            this.parts.contacts.apply_to_all().await;
            this.parts.files.tidy().await;
            Ok(())
        };
        self.parts.core.finish_locked(&self.changing, forgetting).await
    }

    /// Takes up a team from its roster's changes, or adds them to the team if it is here.
    async fn adopt(
        self: &Arc<Self>,
        id: TeamId,
        statements: Vec<Statement>,
    ) -> Result<Arc<Team>, Error> {
        let changes = members::verify(statements).await?;
        let roster = Roster::from_changes(changes.iter().map(|(it, _)| it.clone()).collect())?;
        if roster.id() != id || roster.member(self.parts.core.agent_id()).is_none() {
            return Err(kith_teams::Refusal::ForgedRoster.into());
        }
        let this = self.clone();
        let adopting = async move {
            if let Some(team) = this.get(id) {
                team.merge(changes).await?;
                return team.set_leaving(false).await.map(|()| team);
            }
            this.check_room(roster.name())?;
            this.take_posts().await?;
            let team = Team::add(&this.parts, roster, changes).await?;
            this.all.write().insert(id, team.clone());
            team.attach_linked();
            Ok(team)
        };
        self.parts.core.finish_locked(&self.changing, adopting).await
    }

    fn check_room(&self, name: &Name) -> Result<(), Error> {
        if self.named(name).is_ok() {
            let words = format!(
                "this agent has another team called {name}. Use another agent (`--name`), or give \
                 that team up with `kith team leave {name}` and `kith team forget {name}`"
            );
            return Err(Error::new(ErrorCode::EntityAlreadyExists, words));
        }
        if self.all.read().len() >= MAX_TEAMS {
            let words = format!("an agent has at most {MAX_TEAMS} teams; `kith team forget` one");
            return Err(Error::new(ErrorCode::QuotaExceeded, words));
        }
        Ok(())
    }

    /// Has each team take up a new peer, and then keeps their stream on the link's best path.
    async fn meet(self: Arc<Self>, peer: Arc<Peer>) {
        self.all().iter().for_each(|team| team.meet(&peer));
        loop {
            peer.link.moved().await;
            wire::Session::close(&peer).await;
            self.all().iter().filter_map(|team| team.remote_on(&peer)).for_each(|it| it.restart());
        }
    }
}
