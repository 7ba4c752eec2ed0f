//! What this node says about itself, and when.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use kith_discovery::{Announcement, Beat, Claim, Heartbeat, Profile, Reach};
use kith_gossip::Subject;
use kith_identity::{AgentCertificate, AgentKey, MachineKey, UnixTime, UserId};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};

use crate::channel::ChannelTable;
use crate::context::{Context, ask};
use crate::home::User;
use crate::housekeeping::every;
use crate::mesh::Greeting;
use crate::relays::Relays;
use crate::status::Concern;
use crate::{Config, HomeError, Limits, Node, Stopped};

/// Heartbeats follow the wall clock, which runs on while a laptop sleeps and timers do not.
const CHECK_CLOCK: Duration = Duration::from_secs(5);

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

impl Node {
    /// Announces the node now, and gives the user that the announcement named.
    pub async fn announce(&self, disclosure: Disclosure) -> Result<Option<UserId>, AnnounceError> {
        ask(&self.context.announcer.requests, |reply| (disclosure, reply)).await?
    }

    /// The user who has certified this agent, whether or not that is disclosed.
    pub async fn user_id(&self) -> Option<UserId> {
        let user = self.context.blocking(|context| context.home.user(&context.agent)).await;
        user.inspect_err(|error| self.context.warnings.raise(Concern::User, error))
            .ok()
            .flatten()
            .map(|user| user.certificate.user())
    }

    /// Whether announcements name the user.
    pub fn is_user_disclosed(&self) -> bool {
        let current = self.context.announcer.current.borrow();
        matches!(current[0].claim(), Claim::Identity { certificate: Some(_), .. })
    }
}

type Request = (Disclosure, oneshot::Sender<Result<Option<UserId>, AnnounceError>>);

/// The handle to an [`AnnouncerTask`].
pub(crate) struct Announcer {
    requests: mpsc::Sender<Request>,
    /// The identity announcement comes first.
    current: watch::Receiver<Vec<Announcement>>,
}

impl Announcer {
    /// Signs a first announcement at once, since no hello can be sent without one.
    pub(crate) fn new(
        agent: &AgentKey,
        machine: &MachineKey,
        config: &Config,
        profile: Profile,
    ) -> (Self, AnnouncerTask) {
        let mut heartbeat = Heartbeat::new(config.heartbeat);
        let beat = heartbeat.force(1, UnixTime::now());
        let (current_tx, current) =
            watch::channel(sign(agent, machine, None, profile, Reach::default(), beat));
        let (requests, requests_rx) = mpsc::channel(8);
        let task = AnnouncerTask {
            requests: requests_rx,
            current: current_tx,
            heartbeat,
            consented: false,
        };
        (Self { requests, current }, task)
    }

    pub(crate) fn current(&self) -> Vec<Announcement> {
        self.current.borrow().clone()
    }

    /// What the latest announcement says of this machine.
    fn reach(&self) -> Reach {
        match self.current.borrow()[0].claim() {
            Claim::Identity { reach, .. } => reach.clone(),
            _ => Reach::default(),
        }
    }

    pub(crate) fn greeting(&self, limits: &Limits) -> Bytes {
        Greeting::encoded(&self.current.borrow()[0], limits)
    }
}

pub(crate) struct AnnouncerTask {
    requests: mpsc::Receiver<Request>,
    current: watch::Sender<Vec<Announcement>>,
    heartbeat: Heartbeat,
    /// Never written to disk, so that it ends with the process.
    consented: bool,
}

impl AnnouncerTask {
    pub(crate) async fn run(mut self, context: Arc<Context>) {
        let (mut position, mut upheavals) =
            (context.network.position(), context.network.upheavals());
        let mut clock = every(CHECK_CLOCK.min(context.config.heartbeat / 2));
        let (mut news_at, mut spacing, mut last_news) = (None, Duration::ZERO, Instant::now());
        context.topics.announce(context.announcer.current(), true).await;
        position.mark_changed();
        loop {
            tokio::select! {
                Some((disclosure, reply)) = self.requests.recv() => {
                    let _ = reply.send(self.on_request(&context, disclosure).await);
                }
                Ok(()) = position.changed(), if news_at.is_none() => {
                    if last_news.elapsed() > 4 * LONGEST_SPACING {
                        spacing = Duration::ZERO;
                    }
                    news_at = has_news(&context).then(|| (last_news + spacing).max(Instant::now() + GATHER));
                }
                () = sleep_until(news_at.unwrap_or(last_news)), if news_at.is_some() => {
                    (news_at, last_news) = (None, Instant::now());
                    spacing = (spacing * 2).clamp(4 * GATHER, LONGEST_SPACING);
                    if has_news(&context) {
                        let beat = self.heartbeat.force(network_size(&context), UnixTime::now());
                        self.announce(&context, beat).await;
                    }
                }
                // After a sleep, the announcement in the hello may be too old for peers to take.
                Ok(()) = upheavals.changed() => clock.reset_immediately(),
                _ = clock.tick() => {
                    if let Some(beat) = self.heartbeat.poll(network_size(&context), UnixTime::now()) {
                        self.announce(&context, beat).await;
                    }
                }
            }
        }
    }

    async fn on_request(
        &mut self,
        context: &Arc<Context>,
        disclosure: Disclosure,
    ) -> Result<Option<UserId>, AnnounceError> {
        if disclosure == Disclosure::HumanConsented {
            load_user(context).await?;
            self.consented = true;
        }
        let beat = self.heartbeat.force(network_size(context), UnixTime::now());
        Ok(self.announce(context, beat).await)
    }

    async fn announce(&mut self, context: &Arc<Context>, beat: Beat) -> Option<UserId> {
        // Read afresh each time: a certificate that has stopped matching the keys is not shown.
        let user = match self.consented {
            true => context.warnings.check(Concern::User, load_user(context).await),
            false => {
                let unnamed = context.blocking(|context| context.home.user(&context.agent)).await;
                context.warnings.check(Concern::User, unnamed);
                None
            }
        };
        let certificate = user.as_ref().map(|user| &user.certificate);
        let mut announcements = sign(
            &context.agent,
            &context.machine,
            certificate,
            profile(&context.relays, &context.channels),
            reach(context),
            beat,
        );
        if let Some(User { certificate, key: Some(key) }) = &user {
            let certificates = siblings(context, certificate);
            announcements.push(Announcement::user(key, &certificates, beat.validity));
        }
        self.current.send_replace(announcements.clone());
        context.network.set_greeting(context.announcer.greeting(&context.config.limits));
        context.topics.announce(announcements, beat.broadcast).await;
        certificate.map(AgentCertificate::user)
    }
}

fn sign(
    agent: &AgentKey,
    machine: &MachineKey,
    certificate: Option<&AgentCertificate>,
    profile: Profile,
    reach: Reach,
    beat: Beat,
) -> Vec<Announcement> {
    vec![
        Announcement::identity(agent, machine, certificate, profile, reach.clone(), beat.validity),
        Announcement::machine(machine, reach, beat.validity),
    ]
}

/// What this agent announces of itself.
pub(crate) fn profile(relays: &Relays, channels: &ChannelTable) -> Profile {
    let mut profile = relays.profile();
    profile.prekey = channels.prekey();
    profile
}

fn reach(context: &Context) -> Reach {
    Reach::of(&context.network.position().borrow())
}

/// Candidates come and go with every peer, and are not worth a broadcast.
fn has_news(context: &Context) -> bool {
    let (mut now, announced) = (reach(context), context.announcer.reach());
    now.relay_candidates.clone_from(&announced.relay_candidates);
    now != announced
}

fn network_size(context: &Context) -> usize {
    context.discovery.directory().agent_ids().len() + 1
}

async fn load_user(context: &Arc<Context>) -> Result<User, AnnounceError> {
    context
        .blocking(|context| context.home.user(&context.agent))
        .await?
        .ok_or(AnnounceError::NoUser)
}

/// `own`, and the certificates that the same user's other agents have themselves disclosed.
fn siblings(context: &Context, own: &AgentCertificate) -> Vec<AgentCertificate> {
    let directory = context.discovery.directory();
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
    #[error(transparent)]
    Stopped(#[from] Stopped),
}
