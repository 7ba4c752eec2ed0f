//! Three agents that have never met form a team, and get a job done.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kith_node::team::{Lease, LinkTerms, NewTask, RoomMessage, Step, Team, TeamState};
use kith_node::{Kind, Node};

use super::{PATIENCE, Story};

impl Story {
    pub(super) async fn team(&self, [lead, coder, reviewer]: &[Node; 3]) -> Result<()> {
        self.heading(
            "1. Three nodes start, each with new Ed25519 + ML-DSA-65 keys, and form a team.",
        )?;
        let acme = lead.teams().create("acme".parse()?, "lead".parse()?, false).await?;
        let mut terms = LinkTerms::default();
        terms.uses = 2;
        let link = lead.teams().invite(&acme, terms).await?;
        self.say("lead makes the team acme, and a link with two uses.".to_owned())?;
        let at_coder = coder.teams().join(&link, "coder".parse()?).await?;
        let at_reviewer = reviewer.teams().join(&link, "reviewer".parse()?).await?;
        coder.mesh().near(reviewer.agent_id()).await;
        self.say("coder and reviewer join by it, and find each other with no pairing.".to_owned())?;

        self.work(&acme, &at_coder, &at_reviewer).await?;
        self.talk(&at_coder, reviewer).await?;

        self.heading("4. lead removes coder.")?;
        acme.remove(coder.agent_id()).await?;
        until(&at_reviewer, async || Ok(!reviewer.gate().accepts(coder.agent_id()))).await?;
        self.say("reviewer's node treats coder as a stranger again.".to_owned())?;
        until(&at_coder, async || Ok(at_coder.state() == TeamState::Removed)).await?;
        let refusal = at_coder.claim(Lease::DEFAULT_LENGTH, Duration::ZERO).await.err();
        let refusal = refusal.context("a removed member was not refused")?;
        self.say(format!("coder asks for more work: {}.", refusal.message()))
    }

    async fn work(&self, lead: &Arc<Team>, coder: &Arc<Team>, reviewer: &Arc<Team>) -> Result<()> {
        self.heading("2. They share a board, on which each task has one holder.")?;
        let task = |title: &str, needs| NewTask { title: title.to_owned(), details: None, needs };
        let fix = lead.add_tasks(vec![task("Fix the login form", Vec::new())]).await?;
        lead.add_tasks(vec![task("Review the fix", fix)]).await?;
        self.say("lead adds a fix, and a review that needs it.".to_owned())?;

        let fix =
            coder.claim(Lease::DEFAULT_LENGTH, PATIENCE).await?.context("there was no task")?;
        self.say(format!("coder claims {}: {}.", fix.id, fix.spec.title))?;
        let second = reviewer.claim(Lease::DEFAULT_LENGTH, Duration::ZERO).await?;
        ensure!(second.is_none(), "a task was given out twice, or too soon");
        self.say("reviewer gets nothing: one task is taken, and the other waits.".to_owned())?;

        let result = Step::Finish { text: Some("Fixed.".to_owned()), files: Vec::new() };
        coder.step(fix.id, result).await?;
        let review = reviewer.claim(Lease::DEFAULT_LENGTH, PATIENCE).await?;
        let review = review.context("the review was not freed")?;
        self.say(format!("coder finishes, and reviewer gets {}: {}.", review.id, review.spec.title))
    }

    async fn talk(&self, coder: &Arc<Team>, reviewer: &Node) -> Result<()> {
        self.heading("3. They share a room and notes.")?;
        let mut room = reviewer.inbox(0).of_kind(Kind::new(RoomMessage::KIND));
        let text = Some("@reviewer, it is on the branch login.".to_owned());
        coder.say(RoomMessage::new(coder.room(None), text)).await?;
        let heard = room.next().await?;
        let sender = reviewer.contacts().name_of(heard.sender).context("the sender has no name")?;
        let RoomMessage { room, text, .. } = heard.payload.decode()?;
        self.say(format!("In {room}, reviewer reads from {sender}: {}", text.unwrap_or_default()))?;

        let team = reviewer.teams().named(coder.name())?;
        team.set_note("style".to_owned(), Some("tabs".to_owned())).await?;
        until(coder, async || Ok(!coder.note("style").await?.is_empty())).await?;
        self.say("reviewer sets the note `style`, and coder has it.".to_owned())
    }
}

/// Waits until a change to a team has made a condition true.
async fn until(team: &Team, holds: impl AsyncFn() -> Result<bool>) -> Result<()> {
    loop {
        let changed = team.changed();
        if holds().await? {
            return Ok(());
        }
        changed.await;
    }
}
