//! A team's links, at the admin that makes one and at the agent that uses it.
//!
//! A link is an [`Invitation`] that names a team. Only the node that made it has its terms, and the
//! roster says who has joined by it, so a use and its admission are one write.

use std::sync::Arc;
use std::time::Duration;

use kith_store::{StoreError, TeamOffer};
use kith_teams::{Action, LinkId, Name, Refusal, Role, Roster};
use kith_transport::{Stream, StreamProtocol, frame};
use kith_xprotocol::{Error, ErrorCode, Statement};
use prost::Message;

use super::Teams;
use super::team::{Team, TeamState};
use super::wire::Reply;
use crate::core::{suspended, unavailable};
use crate::invitation::{Invitation, InviteError, JoinError, LinkUse};
use crate::mesh::{Peer, Unreachable};

pub(super) const PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/teams/join/1");

const MAX_REQUEST_LEN: usize = 256;
/// Room for all the changes that a roster which still admits can have.
const MAX_REPLY_LEN: usize = 80 << 20;
const MAX_USES: u32 = 512;

/// Whom a link admits, and as what.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LinkTerms {
    /// How many agents can join by it: one by default.
    pub uses: u32,
    /// The role that each gets: `member` by default.
    pub role: Role,
    /// How long it can be used: a day by default, and at most 30.
    pub lifetime: Duration,
}

impl Default for LinkTerms {
    fn default() -> Self {
        Self { uses: 1, role: Role::Member, lifetime: Duration::from_secs(24 * 3600) }
    }
}

#[derive(Message)]
struct Request {
    #[prost(bytes = "vec", tag = "1")]
    secret: Vec<u8>,
    #[prost(string, tag = "2")]
    name: String,
}

impl Teams {
    /// Makes a link with which others can join a team while this node is running, as an admin.
    ///
    /// Removing an agent that has joined by it ends the link, since that agent could otherwise come
    /// back with a new key.
    pub async fn invite(&self, team: &Team, terms: LinkTerms) -> Result<Invitation, InviteError> {
        let LinkTerms { uses, role, lifetime } = terms;
        let roster = team.roster();
        team.check_member()?;
        roster.check_appointment(team.own(), role).map_err(Error::from)?;
        if !(1..=MAX_USES).contains(&uses) {
            let words = format!("a link has from 1 to {MAX_USES} uses");
            return Err(Error::new(ErrorCode::FieldOutOfRange, words).at("uses").into());
        }
        let mut link = self.parts.invitations.draft(lifetime)?;
        link.team = Some((team.id(), team.name().clone()));
        let epoch = roster.epoch();
        let offer = TeamOffer { team: team.id(), expires: link.expires(), uses, role, epoch };
        self.parts.core.store.invite_to_team(link_id(&link.secret), offer).await?;
        Ok(link)
    }

    /// What has become of a link to a team, or `None` if it was cancelled or is not on record.
    pub async fn use_of(&self, link: &Invitation) -> Result<Option<LinkUse>, StoreError> {
        let core = &self.parts.core;
        let link = link_id(&link.secret);
        let Some(offer) = core.store.team_offer(link).await? else { return Ok(None) };
        let Some(roster) = self.get(offer.team).map(|team| team.roster()) else { return Ok(None) };
        let used_by = roster.joined_by(link).to_vec();
        let has_expired = core.latest_time() > offer.expires;
        let is_open = check_link(&roster, (link, &offer), core.agent_id(), has_expired).is_ok();
        let uses_left = if is_open { offer.uses - used_by.len() as u32 } else { 0 };
        Ok(Some(LinkUse { used_by, uses_left }))
    }

    /// Joins the team that a link names, under a name that no member has.
    ///
    /// If this agent is a member already, nothing changes, and the link's maker need not be there.
    pub async fn join(
        self: &Arc<Self>,
        link: &Invitation,
        name: Name,
    ) -> Result<Arc<Team>, JoinError> {
        let (id, team_name) = link.team.clone().ok_or(JoinError::NotForTeam)?;
        match self.get(id) {
            Some(team) if matches!(team.state(), TeamState::Member | TeamState::Suspended) => {
                return Ok(team);
            }
            Some(_) => {}
            None => self.check_room(&team_name)?,
        }
        let host = self.parts.invitations.find_host(link).await?;
        let request = Request { secret: link.secret.into(), name: name.to_string() };
        let reply = frame::request::<Reply>(&host.link, PROTOCOL, &request, MAX_REPLY_LEN).await;
        let reply = reply.map_err(|error| Unreachable::NoAnswer(error.to_string()))?;
        Ok(self.adopt(id, reply.accepted()?.result()?).await?)
    }

    /// Answers a peer that presents a link.
    pub(super) async fn welcome(self: Arc<Self>, guest: Arc<Peer>, stream: Stream) {
        let answer = async |request| {
            let reply = self.admit(&guest, request).await.and_then(|roster| Reply::of(&roster));
            Some(reply.unwrap_or_else(Reply::refusing))
        };
        let _ = frame::respond(&guest.link, stream, MAX_REQUEST_LEN, answer).await;
    }

    /// Gives the changes of the roster that has the guest in it.
    async fn admit(&self, guest: &Peer, request: Request) -> Result<Vec<Statement>, Error> {
        let core = &self.parts.core;
        core.gate.check_sender(guest.origin())?;
        let link = link_id(&request.secret);
        let offer = core.store.team_offer(link).await?;
        let found = offer.and_then(|offer| Some((self.get(offer.team)?, offer)));
        let (team, offer) = found.ok_or_else(|| {
            let words = "the node that made the link has no record of it. Ask for a new one";
            Error::new(ErrorCode::EntityNotFound, words)
        })?;
        if team.is_restoring() {
            return Err(suspended());
        }
        let agent = guest.agent();
        let name: Name = request.name.parse()?;
        team.catch_up(agent).await;

        // A member may have missed the first answer.
        if team.roster().member(agent).is_none() {
            let admit = move |team: &Team| {
                let now = team.core().latest_time();
                check_link(&team.roster(), (link, &offer), agent, now > offer.expires)?;
                let at_ms = team.core().now().as_millis();
                Ok(Action::Admit { agent, name, role: offer.role, at_ms, link: Some(link) })
            };
            match team.change(admit).await {
                Ok(_) => {
                    tracing::info!(agent = %agent.short(), team = %team.name(), "a member has joined")
                }
                // The guest asked twice at once, as when two hosts share an agent.
                Err(_) if team.roster().member(agent).is_some() => {}
                Err(error) => return Err(for_guest(error)),
            }
        }
        let roster = team.roster();
        roster
            .member(agent)
            .ok_or_else(|| unavailable("the roster has just changed. Try again"))?;
        Ok(core.store.team_changes(roster.changes_for(agent)).await?)
    }
}

fn check_link(
    roster: &Roster,
    (link, offer): (LinkId, &TeamOffer),
    guest: kith_identity::AgentId,
    has_expired: bool,
) -> Result<(), Refusal> {
    let users = roster.joined_by(link);
    if users.iter().chain([&guest]).any(|agent| roster.has_expelled(*agent, offer.epoch)) {
        return Err(Refusal::LinkEnded);
    }
    if users.len() >= offer.uses as usize {
        return Err(Refusal::LinkSpent);
    }
    if has_expired { Err(Refusal::LinkExpired) } else { Ok(()) }
}

/// The host's own want of rights is put in words that the guest can act on.
fn for_guest(error: Error) -> Error {
    match error.code() {
        ErrorCode::AuthorizationInsufficient => {
            let words =
                "the link's maker is no longer an admin of the team. Ask one for a new link";
            Error::new(error.code(), words)
        }
        _ => error,
    }
}

/// It differs from the hash of an invitation's secret, so that neither kind can pass for the other.
fn link_id(secret: &[u8]) -> LinkId {
    blake3::derive_key("kith/v1/team-link", secret).into()
}
