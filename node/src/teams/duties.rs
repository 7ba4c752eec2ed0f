//! What a node does for a team unasked, whenever the roster or its own trust changes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use kith_identity::AgentId;
use kith_teams::{Member, Role};
use kith_transport::Backoff;
use kith_xprotocol::Error;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::team::{Team, TeamState};
use super::wire::Request;
use crate::authority::Reassessment;
use crate::core::Concern;

/// How many members a node keeps dialling: those whose ids follow its own. The mesh links to more.
const NEIGHBOURS: usize = 16;
/// A member that comes back dials for itself, so this matters only after a partition.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

pub(super) async fn run(team: Arc<Team>) {
    let mut gate = team.core().gate.changes();
    let mut remotes = team.remotes.subscribe();
    let mut dials = HashMap::new();
    let mut teammates = Vec::new();
    let mut pauses = Backoff::up_to(LONGEST_PAUSE);
    loop {
        team.remotes().iter().for_each(|remote| remote.reconsider());
        keep_linked(&team, &mut dials);
        let mut present = Vec::from_iter(team.roster().members().map(|member| member.agent));
        present.retain(|agent| *agent != team.own() && team.is_teammate(*agent));
        if present != teammates {
            for former in teammates.into_iter().filter(|agent| !team.is_teammate(*agent)) {
                team.parts.contacts.authority.listeners.tell(Reassessment::GrantEnded(former));
            }
            teammates = present;
            team.parts.contacts.apply_to_all().await;
        }

        let outcome = match team.state() {
            TeamState::Member if !team.is_restoring() => as_member(&team).await,
            TeamState::Leaving => ask_to_leave(&team).await,
            _ => Ok(()),
        };
        if outcome.is_ok() {
            pauses.reset();
        }
        tokio::select! {
            _ = gate.changed() => {}
            () = team.review.notified() => {}
            _ = remotes.changed(), if team.state() == TeamState::Leaving => {}
            () = sleep(pauses.next_pause()), if outcome.is_err() => {}
        }
    }
}

fn keep_linked(team: &Team, dials: &mut HashMap<AgentId, AbortOnDropHandle<()>>) {
    let roster = team.roster();
    let own = team.own();
    let mut wanted = Vec::from_iter(roster.members().map(|member| member.agent));
    wanted.retain(|agent| match team.state() {
        _ if *agent == own => false,
        TeamState::Leaving => roster.is_admin(*agent),
        _ => team.is_teammate(*agent),
    });
    wanted.sort_by_key(|agent| *agent < own);
    wanted.truncate(NEIGHBOURS);

    dials.retain(|agent, _| wanted.contains(agent));
    for agent in wanted {
        dials.entry(agent).or_insert_with(|| {
            let dial = team.parts.mesh.clone().stay_linked(agent, LONGEST_PAUSE, || {});
            AbortOnDropHandle::new(tokio::spawn(dial))
        });
    }
}

async fn as_member(team: &Arc<Team>) -> Result<(), Error> {
    let roster = team.roster();
    for member in roster.members() {
        let may_remove = roster.check_appointment(team.own(), member.role).is_ok();
        if may_remove && member.agent != team.own() && team.core().gate.is_revoked(member.agent) {
            let has_recruits = |it: &Member| it.sponsor == member.agent;
            if member.role == Role::Admin && roster.members().any(has_recruits) {
                warn_of_recruits(team, member);
            } else {
                team.remove(member.agent).await?;
            }
        }
    }
    team.keep_board().await
}

/// To remove the admin would put the owner's word behind whomever a thief has admitted.
fn warn_of_recruits(team: &Team, admin: &Member) {
    let warning = format!(
        "the key of {0}, an admin of the team {1}, is revoked, so the members that it admitted are \
         shut out. `kith team members {1}` shows them. Remove any that you do not know, and then {0}",
        admin.name,
        team.name()
    );
    team.core().warnings.raise(Concern::TeamAdmin, warning);
}

/// The reply brings the change that removes this agent.
async fn ask_to_leave(team: &Arc<Team>) -> Result<(), Error> {
    let roster = team.roster();
    let mut outcome = Ok(());
    for admin in team.remotes().into_iter().filter(|remote| roster.is_admin(remote.agent())) {
        outcome = admin.ask(team, &Request::Leave).await.map(drop);
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}
