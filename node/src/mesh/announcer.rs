//! What this node says about itself, and when.

use std::sync::Arc;
use std::time::Duration;

use kith_discovery::{Announcement, Beat, Claim, Heartbeat, Profile, Reach};
use kith_gossip::Subject;
use kith_identity::{AgentCertificate, UserId};
use kith_transport::Backoff;
use kith_xprotocol::DirectMessage;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep_until};

use super::Mesh;
use super::link::Greeting;
use crate::core::{Concern, Config, Core, HomeError, User};

/// Changes of position come in bursts, and are announced together.
const GATHER: Duration = Duration::from_millis(60);
/// The pause between such announcements doubles up to this, which keeps them within what peers
/// forward in one window.
const LONGEST_SPACING: Duration = Duration::from_secs(5);

/// Whether an announcement may newly name the user.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Disclosure {
    /// Only if consent has been given since the node started.
    AsBefore,
    /// A person has agreed to be named, in this announcement and all until the node stops.
    ///
    /// Never pass this on a program's own initiative.
    HumanConsented,
}

impl Mesh {
    /// Announces the node now, and gives the user that the announcement named.
    pub async fn announce(&self, disclosure: Disclosure) -> Result<Option<UserId>, AnnounceError> {
        let mut state = self.announcer.state.lock().await;
        if disclosure == Disclosure::HumanConsented {
            load_user(self).await?;
            state.consented = true;
        }
        let beat = state.heartbeat.force(network_size(self), self.core.now());
        Ok(announce(self, state.consented, beat).await)
    }

    /// The user who has certified this agent, whether or not that is disclosed.
    pub async fn user_id(&self) -> Option<UserId> {
        let user = self.core.blocking(|core| core.home.user(&core.agent)).await;
        let user = user.inspect_err(|error| self.core.warnings.raise(Concern::User, error));
        Some(user.ok()??.certificate.user())
    }

    /// Whether announcements name the user.
    pub fn is_user_disclosed(&self) -> bool {
        let is_named =
            |it: &Announcement| matches!(it.claim(), Claim::Identity { certificate: Some(_), .. });
        self.announcer.current().iter().any(is_named)
    }
}

pub(crate) struct Announcer {
    /// What the next announcement says of the agent. Each part writes its own fields.
    pub(crate) profile: parking_lot::Mutex<Profile>,
    pub(crate) latest: watch::Sender<Announced>,
    state: Mutex<State>,
}

/// This node's latest announcements.
#[derive(Clone, Default)]
pub(crate) struct Announced {
    /// The identity announcement comes first. There are none until the node has started.
    pub(crate) announcements: Vec<Announcement>,
    /// Grows each time that they are to go to everyone, and not only to their shards.
    pub(crate) broadcasts: u64,
}

struct State {
    heartbeat: Heartbeat,
    /// Never written to disk, so that it ends with the process.
    consented: bool,
}

impl Announcer {
    pub(super) fn new(config: &Config) -> Self {
        let mut profile = Profile::default();
        profile.capabilities.push(DirectMessage::KIND.to_owned());
        let state = State { heartbeat: Heartbeat::new(config.heartbeat), consented: false };
        Self { profile: profile.into(), latest: watch::Sender::default(), state: state.into() }
    }

    pub(crate) fn current(&self) -> Vec<Announcement> {
        self.latest.borrow().announcements.clone()
    }

    /// What the latest announcement says of this machine.
    fn reach(&self) -> Reach {
        match self.latest.borrow().announcements.first().map(Announcement::claim) {
            Some(Claim::Identity { reach, .. }) => reach.clone(),
            _ => Reach::default(),
        }
    }
}

/// Signs a first announcement, since no hello can be sent without one, and later ones when they are
/// due.
pub(super) async fn start(mesh: &Arc<Mesh>) {
    let beat = mesh.announcer.state.lock().await.heartbeat.force(1, mesh.core.now());
    publish(mesh, sign(mesh, None, Reach::default(), beat), true);
    mesh.core.spawn(keep_announcing(mesh.clone()));
}

async fn keep_announcing(mesh: Arc<Mesh>) {
    let mut position = mesh.network.position();
    let mut network_changes = mesh.network.network_changes();
    let mut links = mesh.network.links();
    let mut beat_at = Instant::now();
    let mut news_at = None;
    let mut spacing = Duration::ZERO;
    let mut spacings = Backoff::exact(4 * GATHER, 2.0, LONGEST_SPACING);
    let mut last_news = Instant::now();
    position.mark_changed();
    loop {
        tokio::select! {
            Ok(()) = position.changed(), if news_at.is_none() => {
                let due = (last_news + spacing).max(Instant::now() + GATHER);
                news_at = has_news(&mesh).then_some(due);
            }
            () = sleep_until(news_at.unwrap_or(last_news)), if news_at.is_some() => {
                if last_news.elapsed() > 4 * LONGEST_SPACING {
                    spacings.reset();
                }
                news_at = None;
                last_news = Instant::now();
                spacing = spacings.next_pause();
                if has_news(&mesh) {
                    let _ = mesh.announce(Disclosure::AsBefore).await;
                }
            }
            // Heartbeats follow the wall clock, which runs on while a laptop sleeps. Timers do not.
            Ok(()) = network_changes.changed() => beat_at = Instant::now(),
            // A peer refuses a hello that was signed while the clock was wrong, however briefly.
            Ok(()) = links.changed() => beat_at = Instant::now(),
            () = sleep_until(beat_at) => {
                let mut state = mesh.announcer.state.lock().await;
                if let Some(beat) = state.heartbeat.poll(network_size(&mesh), mesh.core.now()) {
                    announce(&mesh, state.consented, beat).await;
                }
                beat_at = Instant::now() + state.heartbeat.due_in(mesh.core.now()).max(GATHER);
            }
        }
    }
}

async fn announce(mesh: &Mesh, consented: bool, beat: Beat) -> Option<UserId> {
    let core = &mesh.core;
    // Read afresh each time: a certificate that has stopped matching the keys is not shown.
    let user = match consented {
        true => core.warnings.check(Concern::User, load_user(mesh).await),
        false => {
            let unnamed = core.blocking(|core| core.home.user(&core.agent)).await;
            core.warnings.check(Concern::User, unnamed);
            None
        }
    };
    let certificate = user.as_ref().map(|user| &user.certificate);
    let mut announcements = sign(mesh, certificate, reach(mesh), beat);
    if let Some(User { certificate, key: Some(key) }) = &user {
        announcements.push(Announcement::user(key, &siblings(mesh, certificate), beat.validity));
    }
    publish(mesh, announcements, beat.broadcast);
    certificate.map(AgentCertificate::user)
}

fn publish(mesh: &Mesh, announcements: Vec<Announcement>, is_broadcast: bool) {
    mesh.network.set_greeting(Greeting::encoded(&announcements[0], mesh.core.limits()));
    mesh.announcer.latest.send_modify(|latest| {
        latest.announcements = announcements;
        latest.broadcasts += u64::from(is_broadcast);
    });
}

fn sign(
    mesh: &Mesh,
    certificate: Option<&AgentCertificate>,
    reach: Reach,
    beat: Beat,
) -> Vec<Announcement> {
    let Core { agent, machine, .. } = &*mesh.core;
    let profile = mesh.announcer.profile.lock().clone();
    vec![
        Announcement::identity(agent, machine, certificate, profile, reach.clone(), beat.validity),
        Announcement::machine(machine, reach, beat.validity),
    ]
}

fn reach(mesh: &Mesh) -> Reach {
    Reach::of(&mesh.network.position().borrow())
}

/// Candidates come and go with every peer, and are not worth a broadcast.
fn has_news(mesh: &Mesh) -> bool {
    let mut now = reach(mesh);
    let announced = mesh.announcer.reach();
    now.relay_candidates.clone_from(&announced.relay_candidates);
    now != announced
}

fn network_size(mesh: &Mesh) -> usize {
    mesh.discovery.directory().agent_ids().len() + 1
}

async fn load_user(mesh: &Mesh) -> Result<User, AnnounceError> {
    mesh.core.blocking(|core| core.home.user(&core.agent)).await?.ok_or(AnnounceError::NoUser)
}

/// `own`, and the certificates that the same user's other agents have themselves disclosed.
fn siblings(mesh: &Mesh, own: &AgentCertificate) -> Vec<AgentCertificate> {
    let directory = mesh.discovery.directory();
    let others = directory.agents_of(own.user()).filter(|agent| *agent != own.agent());
    let others =
        others.filter_map(|agent| match directory.announcement(Subject::Agent(agent))?.claim() {
            Claim::Identity { certificate, .. } => certificate.clone(),
            _ => None,
        });
    [own.clone()].into_iter().chain(others).collect()
}

/// Why the user could not be named.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum AnnounceError {
    #[error("this agent has no user to disclose. Make one with `kith user create`")]
    NoUser,
    #[error(transparent)]
    Home(#[from] HomeError),
}
