//! Using the mailbox that a team names, for as long as it does.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::AgentId;
use kith_store::Changes;
use kith_transport::Backoff;
use kith_xprotocol::{Address, Error};
use tokio::time::timeout;

use super::team::Team;
use crate::core::Concern;
use crate::mail::Mailbox;

/// The mailbox that this node uses only because a team named it, under the team's id.
const SPACE: &str = "kith.teams.mailboxes";
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

pub(super) async fn run(team: Arc<Team>) {
    let mut pauses = Backoff::up_to(LONGEST_PAUSE);
    loop {
        let changed = team.core().gate.changed();
        let named = team.roster().mailbox().filter(|it| *it != team.own() && team.is_teammate(*it));
        match team.use_mailbox(named).await {
            Ok(()) => {
                pauses.reset();
                changed.await;
            }
            Err(error) => {
                let warning = format!(
                    "the mailbox of the team {} cannot be used: {}. It must be online, and run \
                     with `kith up --mailbox`",
                    team.name(),
                    error.message()
                );
                // At first it may only not have heard of this member.
                if pauses.failures() > 2 {
                    team.core().warnings.raise(Concern::TeamMailbox, warning);
                }
                let _ = timeout(pauses.next_pause(), changed).await;
            }
        }
    }
}

impl Team {
    /// Replaces the mailbox that this node uses for the team's sake. One that the operator has added
    /// is left alone.
    pub(super) async fn use_mailbox(&self, named: Option<AgentId>) -> Result<(), Error> {
        let core = self.core();
        let mailboxes = &self.parts.contacts.mailboxes;
        let adopted: Option<AgentId> = core.record(SPACE, &self.id().to_string()).await?;
        if let Some(old) = adopted.filter(|old| Some(*old) != named) {
            mailboxes.remove(old, None).await?;
            core.apply(Changes::default().delete(SPACE, self.id())).await?;
        }
        let Some(address) = named.map(Address::Hybrid) else { return Ok(()) };
        if !mailboxes.announced().contains(&address) {
            if adopted != named {
                core.apply(Changes::default().put(SPACE, self.id(), &named)).await?;
            }
            mailboxes.add(Mailbox::new(address)).await?;
            core.warnings.clear(&Concern::TeamMailbox);
        }
        Ok(())
    }
}
