//! Finding out whether a member is still one, before it is served on a new link.
//!
//! A node cannot tell whether it has been away, so it always asks. A member that it already serves
//! has been in touch, and answers within a round trip. Failing that, the node tries the admins.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kith_identity::AgentId;
use kith_teams::Role;
use kith_transport::Backoff;
use tokio::time::{sleep, timeout};

use super::remote::Remote;
use super::team::Team;
use super::wire::Request;
use crate::core::Vetting;

/// How long members that are linked have to show their rosters.
const LINKED_TIME: Duration = Duration::from_secs(1);
/// How long the admins have to be reached.
const ADMINS_TIME: Duration = Duration::from_secs(3);
const MEMBERS_ASKED: usize = 3;
/// Between attempts, each of which may itself change who is linked.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

impl Team {
    /// Vets a peer once it is a member, and again whenever another may have come to confirm it.
    pub(super) async fn keep_vetting(self: &Arc<Self>, remote: &Remote) {
        let mut remotes = self.remotes.subscribe();
        let mut gate = self.core().gate.changes();
        let mut pauses = Backoff::up_to(LONGEST_PAUSE);
        loop {
            let is_open = || {
                remote.vetting() != Vetting::Confirmed
                    && self.is_teammate(remote.agent())
                    && !self.is_restoring()
            };
            if is_open() {
                let is_confirmed = self.catch_up(remote.agent()).await;
                let verdict = if is_confirmed { Vetting::Confirmed } else { Vetting::Unconfirmed };
                if remote.vetting.send_replace(verdict) != verdict {
                    self.publish_linked();
                    self.remotes().iter().for_each(|other| other.tell_soon());
                    remote.tell_now();
                }
                sleep(SHORTEST_PAUSE).await;
            }
            tokio::select! {
                _ = remotes.changed() => {}
                _ = gate.changed() => {}
                () = sleep(pauses.next_pause()), if is_open() => {}
            }
        }
    }

    /// Takes in what others know of the roster, and says whether that would have shown a removal of
    /// `subject`.
    pub(super) async fn catch_up(self: &Arc<Self>, subject: AgentId) -> bool {
        if !self.roster().is_removable_elsewhere(subject, self.own()) {
            return true;
        }
        if self.ask_linked(subject, Vetting::Unconfirmed).await {
            return true;
        }
        self.ask_admins(subject).await || self.ask_linked(subject, Vetting::Pending).await
    }

    /// Whether any of a few linked members, of those that are vetted at `least` so far, has answered.
    async fn ask_linked(self: &Arc<Self>, subject: AgentId, least: Vetting) -> bool {
        let roster = self.roster();
        let mut others = self.teammates();
        others.retain(|it| it.agent() != subject && it.vetting() >= least);
        others.sort_by_key(|it| (it.peer.link.is_stalled(), !roster.is_admin(it.agent())));
        let answers = others.into_iter().take(MEMBERS_ASKED).map(|it| self.compare_with(it));
        let any = answers.collect::<FuturesUnordered<_>>().any(std::future::ready);
        timeout(LINKED_TIME, any).await.unwrap_or(false)
    }

    /// Whether any admin has answered. It waits for them all, since one may have been away too.
    async fn ask_admins(self: &Arc<Self>, subject: AgentId) -> bool {
        let roster = self.roster();
        let admins = roster.members().filter(|it| it.role == Role::Admin).map(|it| it.agent);
        let mut answers = FuturesUnordered::new();
        for admin in admins.filter(|it| ![subject, self.own()].contains(it)) {
            answers.push(async move {
                let Ok(peer) = self.parts.mesh.link_to(admin).await else { return false };
                self.compare_with(self.attach(&peer)).await
            });
        }
        let mut has_answer = false;
        let gather = async {
            while let Some(is_answered) = answers.next().await {
                has_answer |= is_answered;
            }
        };
        let _ = timeout(ADMINS_TIME, gather).await;
        has_answer
    }

    /// Takes in a peer's roster as it is now, and says whether that worked and it is a member.
    async fn compare_with(self: &Arc<Self>, remote: Arc<Remote>) -> bool {
        remote.ask(self, &Request::News).await.is_ok()
            && remote.pull_changes(self).await.is_ok()
            && self.is_teammate(remote.agent())
    }
}
