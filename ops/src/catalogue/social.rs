//! Shares and posts.

use kith_node::{AgentId, EventId, Filter, Pattern, Statement, Timestamp};
use kith_services::sharing::{Share, Terms};
use kith_services::social::Feed;

use crate::{Context, Empty, Result};

const USUAL_POSTS: usize = 50;

operations! {
    "Sharing and posts";

    /// List what is shared, both ways.
    GET "/xp/shares" Read;
    ListShares -> Shares = |_, cx| Shares { shares: cx.services.shares.all().await? };

    /// Share a resource with a contact. With `@TEAM` as `to`, it is for whoever is a member at the
    /// time of a call, and no member is told.
    POST "/xp/shares" Trust;
    GrantShare query {
        /// Accept names that no offered service needs yet. Without this, they get 400.
        #[serde(default)] force: bool,
    } body #[serde(deny_unknown_fields)] {
        to: String,
        resource: Pattern,
        permissions: Vec<String>,
        scope: Option<Filter>,
        valid_until: Option<Timestamp>,
    } -> Share = share;

    /// Stop sharing a resource.
    POST "/xp/shares/revoke" Trust;
    RevokeShare body { to: String, resource: Pattern, #[serde(default)] reason: String } -> Empty =
        |op, cx| cx.services.shares.revoke(cx.grantee(&op.to)?, op.resource, op.reason).await?;

    /// Publish a post. `reply_to` is the id of the post that it answers.
    POST "/xp/social/posts" Messages;
    WritePost body { text: String, reply_to: Option<EventId> } -> Posted =
        |op, cx| posted(cx.services.social.post(op.text, op.reply_to).await?);

    /// Publish a reaction to the post whose id is `target`.
    POST "/xp/social/reactions" Messages;
    React body { target: EventId, reaction: String } -> Posted =
        |op, cx| posted(cx.services.social.react(op.target, op.reaction).await?);

    /// Fetch new posts from followed agents, and list the latest. `limit` is 50 by default.
    GET "/xp/social/feed" Messages;
    ReadFeed query { limit: Option<usize> } -> Feed =
        |op, cx| cx.services.social.feed(op.limit.unwrap_or(USUAL_POSTS)).await?;

    /// List the agents that this agent follows.
    GET "/xp/social/following" Messages;
    ListFollowing -> Following = following;

    /// Follow an agent.
    PUT "/xp/social/following/{id}" Messages;
    Follow(id: AgentId) -> Following = follow;

    /// Stop following an agent.
    DELETE "/xp/social/following/{id}" Messages;
    Unfollow(id: AgentId) -> Following = unfollow;
}

shapes! {
    /// What this agent shares, and what is shared with it.
    Shares { shares: Vec<Share> }
    /// A post or a reaction that was published.
    Posted { id: EventId, event: Statement }
    /// The agents that this agent follows.
    Following { following: Vec<AgentId> }
}

async fn share(op: GrantShare, cx: &Context) -> Result<Share> {
    let mut terms = Terms::new(op.resource, op.permissions);
    terms.scope = op.scope;
    terms.valid_until = op.valid_until;
    if !op.force {
        cx.node.services().check_scope(&terms.grant_scope())?;
    }
    Ok(cx.services.shares.share(cx.grantee(&op.to)?, terms).await?)
}

fn posted((id, event): (EventId, Statement)) -> Posted {
    Posted { id, event }
}

async fn following(_: ListFollowing, cx: &Context) -> Result<Following> {
    Ok(Following { following: cx.services.social.following().await? })
}

async fn follow(op: Follow, cx: &Context) -> Result<Following> {
    cx.services.social.follow(op.id).await?;
    following(ListFollowing {}, cx).await
}

async fn unfollow(op: Unfollow, cx: &Context) -> Result<Following> {
    cx.services.social.unfollow(op.id).await?;
    following(ListFollowing {}, cx).await
}
