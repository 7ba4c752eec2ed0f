//! Changing a team's roster, and taking in others' changes.

use std::sync::Arc;

use kith_identity::AgentId;
use kith_teams::{Action, Change, Cut, Member, Name, Refusal, Role, Roster};
use kith_xprotocol::{Error, Signed, Statement};

use super::team::{Team, TeamState};

/// Twice what an honest change needs. Without a limit, a page of them would not fit in a frame.
const MAX_CHANGE_LEN: usize = 24 * 1024;

/// A change, and the form in which it travels.
pub(super) type Verified = (Signed<Change>, Statement);

impl Team {
    /// The member with a name or a whole id.
    pub fn member(&self, name: &str) -> Result<Member, Error> {
        let roster = self.roster();
        let by_name = name.parse().ok().and_then(|name: Name| roster.named(&name));
        let found = by_name.or_else(|| roster.member(name.parse().ok()?));
        Ok(found.cloned().ok_or_else(|| Refusal::NoSuchMember(name.chars().take(80).collect()))?)
    }

    /// Removes a member, as an admin. On each node that hears of it, that ends the member's rooms,
    /// grants, subscriptions and claims, and the links that it joined by.
    ///
    /// What the member wrote counts as far as this node has it, and no further.
    pub async fn remove(self: &Arc<Self>, agent: AgentId) -> Result<(), Error> {
        self.take_out(agent, false).await
    }

    /// As [`remove`](Self::remove), and takes back on every node all the tasks, notes and decisions
    /// that the member has written since it last joined or was a reader.
    pub async fn remove_and_discard(self: &Arc<Self>, agent: AgentId) -> Result<(), Error> {
        self.change(move |_| Ok(Action::Remove { agent, cut: Cut::new(), has_left: false }))
            .await?;
        self.parts.contacts.apply_to_all().await;
        Ok(())
    }

    /// Gives a member another role, as an admin. Only the owner gives or takes that of admin.
    pub async fn set_role(self: &Arc<Self>, agent: AgentId, role: Role) -> Result<(), Error> {
        self.change(move |team| {
            let cut = if role == Role::Reader { team.cut_of(agent) } else { Cut::new() };
            Ok(Action::SetRole { agent, role, cut })
        })
        .await
    }

    /// Says, as an admin, whether those who join from now on see the messages from before.
    pub async fn share_history(self: &Arc<Self>, is_shared: bool) -> Result<(), Error> {
        self.change(move |_| Ok(Action::ShareHistory { is_shared })).await
    }

    /// Names the member that decides claims, as an admin.
    ///
    /// It begins once the last keeper has handed over. If it `is_forced` it begins at once, and then
    /// a task can be claimed twice for as long as the last keeper runs without hearing of that.
    pub async fn name_keeper(
        self: &Arc<Self>,
        agent: AgentId,
        is_forced: bool,
    ) -> Result<(), Error> {
        self.change(move |_| Ok(Action::NameKeeper { agent, is_forced })).await
    }

    /// Names, as an admin, the member that every other is to use as a mailbox, or none.
    pub async fn name_mailbox(self: &Arc<Self>, agent: Option<AgentId>) -> Result<(), Error> {
        self.change(move |_| Ok(Action::NameMailbox { agent })).await
    }

    /// Stops taking part at once, and asks the admins to remove this agent until one has.
    pub async fn leave(self: &Arc<Self>) -> Result<(), Error> {
        match self.state() {
            TeamState::Removed | TeamState::Leaving => Ok(()),
            _ if self.roster().owner() == self.own() => Err(Refusal::OwnerStays.into()),
            _ => {
                self.set_leaving(true).await?;
                self.parts.contacts.apply_to_all().await;
                Ok(())
            }
        }
    }

    pub(super) async fn take_out(
        self: &Arc<Self>,
        agent: AgentId,
        has_left: bool,
    ) -> Result<(), Error> {
        self.change(move |team| Ok(Action::Remove { agent, cut: team.cut_of(agent), has_left }))
            .await?;
        self.parts.contacts.apply_to_all().await;
        Ok(())
    }

    /// Signs a change and puts it in force. Nothing is written between `decide` and that.
    pub(super) async fn change(
        self: &Arc<Self>,
        decide: impl FnOnce(&Self) -> Result<Action, Error> + Send + 'static,
    ) -> Result<(), Error> {
        let this = self.clone();
        let changing = async move {
            this.check_member()?;
            let change = this.roster().propose(this.own(), decide(&this)?)?;
            let statement = this.core().sign(&change)?;
            this.commit(vec![(statement.verify()?, statement)]).await
        };
        self.core().finish_locked(&self.writing, changing).await
    }

    /// Takes in what counts of some changes, each of which must come after its parents.
    pub(super) async fn merge(self: &Arc<Self>, changes: Vec<Verified>) -> Result<(), Error> {
        let this = self.clone();
        self.core().finish_locked(&self.writing, async move { this.commit(changes).await }).await
    }

    async fn commit(self: &Arc<Self>, mut changes: Vec<Verified>) -> Result<(), Error> {
        let old = self.roster();
        let roster = old.merge(changes.iter().map(|(change, _)| change.clone()));
        changes.retain(|(change, _)| roster.contains(change.id) && !old.contains(change.id));
        if changes.is_empty() {
            return Ok(());
        }
        let cut = self.past_their_ends(&roster);
        let has_lost_entries = !cut.is_empty();
        self.set_roster(roster, changes, cut).await?;
        for remote in self.remotes() {
            if has_lost_entries {
                remote.restart();
            }
            remote.tell_now();
        }
        Ok(())
    }

    /// The feeds that this node holds more of than counts, with the last entry that does. A former
    /// member keeps what it had.
    fn past_their_ends(&self, roster: &Roster) -> Vec<(kith_teams::FeedId, u64)> {
        let held = self.held.lock();
        let heads = held.heads.iter().filter(|_| roster.member(self.own()).is_some());
        let ends = heads.filter_map(|(feed, head)| {
            Some((*feed, roster.end_of(head.term, *feed).filter(|end| *end < head.seq)?))
        });
        ends.collect()
    }

    /// How far this node has what a member has written in its present term.
    fn cut_of(&self, agent: AgentId) -> Cut {
        let held = self.held.lock();
        let term = held.roster.member(agent).and_then(|member| member.term);
        let heads = held.heads.iter().filter(|(_, head)| Some(head.term) == term);
        heads.map(|(feed, head)| (*feed, head.seq)).collect()
    }
}

/// Checks the signature of each change.
pub(super) async fn verify(statements: Vec<Statement>) -> Result<Vec<Verified>, Error> {
    let mut changes = Vec::new();
    for statement in statements {
        if statement.as_str().len() > MAX_CHANGE_LEN {
            return Err(Refusal::ForgedRoster.into());
        }
        changes.push((statement.verify().map_err(|error| error.at("roster"))?, statement));
        tokio::task::yield_now().await;
    }
    Ok(changes)
}
