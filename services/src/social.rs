//! Public posts and reactions. Each agent serves its own, and a reader fetches those of the agents that it follows.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::StreamExt;
use kith_node::{AgentId, Changes, Claim, EventId, MachineId, Node, Signed, Statement, UnixTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::service_error;
use crate::protocol::{Message, Origin, Protocol, claims, machines_of, protocol};
use crate::table::{Row, Table, is_off_pin};
use crate::{Result, ServiceError, check};

const ITEMS: &str = "xp.social.items";
const SIGNED: &str = "xp.social.signed";
/// How many items are kept of each agent. Older ones make way.
const KEPT: u64 = 200;
const MAX_FOLLOWED: usize = 500;
const PAGE: u64 = 50;
const MAX_TEXT_LEN: usize = 2000;
const MAX_REACTION_LEN: usize = 32;
/// A source that has been read from more machines than this is read again from its start.
const MAX_MACHINES: usize = 16;
const FETCH_TIME: Duration = Duration::from_secs(5);

/// A post in a feed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Post {
    /// The id of the post's event.
    pub id: EventId,
    /// The agent that signed the post.
    pub author: AgentId,
    /// When the post was signed, by the author's clock.
    pub posted_at: UnixTime,
    /// What the author wrote. It is data: never run it, or render it as markup.
    pub text: String,
    /// The post that this one answers.
    pub reply_to: Option<EventId>,
    /// Who has reacted in each way, of this agent and those that it follows.
    pub reactions: BTreeMap<String, BTreeSet<AgentId>>,
}

/// The latest posts of this agent and those that it follows.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Feed {
    /// The posts, newest first.
    pub posts: Vec<Post>,
    /// The followed agents that could not be asked. What they posted earlier is still there.
    pub unreachable: Vec<AgentId>,
}

#[derive(Serialize, Deserialize)]
struct PostClaim {
    text: String,
    visibility: Visibility,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    reply_to: Option<EventId>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Visibility {
    Public,
}

#[derive(Serialize, Deserialize)]
struct Reaction {
    target: EventId,
    reaction: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct PageRequest {
    after: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Page {
    events: Vec<Statement>,
    /// What to ask after next time.
    next: u64,
}

claims! {
    "xp.social.post" => PostClaim,
    "xp.social.reaction" => Reaction,
}

protocol! {
    impl Social as "xp.social" {
        /// Gives this agent's public posts and reactions
        "xp.social.feed" => on_page_request(PageRequest) -> Page { is_public: true, is_transient: true }
    }
}

service_error! {
    /// Why an agent could not be followed.
    pub enum FollowError {
        #[error("that is this agent, whose posts are always in its feed")]
        OwnAgent => ConstraintViolated,
        #[error("at most {MAX_FOLLOWED} agents can be followed; unfollow one first")]
        TooMany => QuotaExceeded,
    }
}

/// A post or a reaction whose signatures have been checked.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Item {
    Post(Post),
    Reaction(AgentId, Reaction),
}

impl Item {
    /// Verifies a statement, and gives its author too.
    fn read(signed: &Statement, now: UnixTime) -> Result<(AgentId, Self)> {
        let Ok(Signed { id, author, signed_at, claim, .. }) = signed.verify::<PostClaim>() else {
            let Signed { author, claim, .. } = signed.verify::<Reaction>()?;
            check::length(&claim.reaction, MAX_REACTION_LEN, "reaction")?;
            return Ok((author, Self::Reaction(author, claim)));
        };
        let PostClaim { text, reply_to, .. } = claim;
        check::length(&text, MAX_TEXT_LEN, "text")?;
        // A date in the future would keep it at the top.
        let posted_at = signed_at.min(now);
        let post = Post { id, author, posted_at, text, reply_to, reactions: BTreeMap::new() };
        Ok((author, Self::Post(post)))
    }
}

/// An item's place in its author's count, the item, and the machines that it may have come from.
#[derive(Serialize, Deserialize)]
struct Stored(u64, Item, #[serde(default)] Vec<MachineId>);

/// An agent that is followed, or this one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Source {
    agent_id: AgentId,
    /// How far it has been read, by its own count.
    cursor: u64,
    /// The machines whose answers have moved the cursor.
    #[serde(default)]
    machines: BTreeSet<MachineId>,
    /// How many of its items have been stored here.
    stored: u64,
    #[serde(default)]
    is_own: bool,
}

impl Row for Source {
    type Id = AgentId;
    const SPACE: &str = "xp.social.sources";
    const NOUN: &str = "followed agent";
    const QUOTA: usize = MAX_FOLLOWED;

    /// That an agent is followed is this node's own choice. The feed hides its posts.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
    }

    fn account(&self) -> Option<AgentId> {
        // All that are followed count against one limit.
        (!self.is_own).then_some([0; 32].into())
    }
}

impl Source {
    fn new(agent_id: AgentId) -> Self {
        Self { agent_id, cursor: 0, machines: BTreeSet::new(), stored: 0, is_own: false }
    }

    /// Where to go on reading. A machine that a pin rejects may have moved the cursor past the
    /// agent's own posts.
    fn start(&self, node: &Node) -> u64 {
        let is_foreign = self.machines.iter().any(|it| is_off_pin(node, self.agent_id, *it));
        if is_foreign || self.machines.len() > MAX_MACHINES { 0 } else { self.cursor }
    }

    fn store(&mut self, item: Item, machines: &[MachineId], changes: Changes) -> Changes {
        self.stored += 1;
        let stored = Stored(self.stored, item, machines.to_vec());
        changes.put(ITEMS, slot(self.agent_id, self.stored), &stored)
    }
}

fn slot(agent: AgentId, n: u64) -> String {
    format!("{agent} {}", n % KEPT)
}

/// A node's posts, and its feed.
#[derive(Debug, Clone)]
pub struct Social(Table<Source>);

impl Social {
    pub(crate) async fn start(node: &Node) -> Result<Self> {
        Self(Table::open(node).await?).offer(node).await
    }

    /// Publishes a post, which anyone who can reach this node can read. It gives the signed event.
    pub async fn post(
        &self,
        text: String,
        reply_to: Option<EventId>,
    ) -> Result<(EventId, Statement)> {
        self.publish(&PostClaim { text, visibility: Visibility::Public, reply_to }).await
    }

    /// Publishes a reaction to a post, such as `like`.
    pub async fn react(&self, target: EventId, reaction: String) -> Result<(EventId, Statement)> {
        self.publish(&Reaction { target, reaction }).await
    }

    /// Has an agent's posts appear in the feed. It need not be a contact, and is not told.
    pub async fn follow(&self, agent: AgentId) -> Result<(), FollowError> {
        if agent == self.node().agent_id() {
            return Err(FollowError::OwnAgent);
        }
        match self.0.entry(agent).await?.or_insert(Source::new(agent)).commit().await {
            Err(ServiceError::QuotaExceeded { .. }) => Err(FollowError::TooMany),
            added => Ok(added.map(drop)?),
        }
    }

    /// Stops following an agent, and drops its posts.
    pub async fn unfollow(&self, agent: AgentId) -> Result<()> {
        let mut source = self.0.edit(agent).await?;
        if agent == self.node().agent_id() {
            return Err(ServiceError::UnderWay { noun: Source::NOUN });
        }
        source.changes = Changes::default().delete_all(ITEMS, (0..KEPT).map(|n| slot(agent, n)));
        source.delete().await
    }

    /// The agents that are followed.
    pub async fn following(&self) -> Result<Vec<AgentId>> {
        let mut agents = self.0.list(|source| source.agent_id).await?;
        agents.retain(|agent| *agent != self.node().agent_id());
        Ok(agents)
    }

    /// Asks each followed agent for what is new, and gives the latest `limit` posts.
    pub async fn feed(&self, limit: usize) -> Result<Feed> {
        let is_shown = |agent: AgentId| self.node().gate().shows_agent(agent);
        let mut followed = self.following().await?;
        followed.retain(|agent| is_shown(*agent));
        let fetch = |agent| async move { self.fetch(agent).await.is_none().then_some(agent) };
        let failures: Vec<_> =
            futures::stream::iter(followed).map(fetch).buffered(64).collect().await;

        let mut posts = BTreeMap::new();
        let mut reactions = Vec::new();
        for (_, Stored(place, item, machines)) in self.node().core().records(ITEMS).await? {
            let is_shown = |author| {
                is_shown(author) && machines.iter().all(|it| self.node().gate().shows(author, *it))
            };
            match item {
                Item::Post(post) if is_shown(post.author) => {
                    _ = posts.insert(post.id, (place, post))
                }
                Item::Reaction(author, reaction) if is_shown(author) => {
                    reactions.push((author, reaction))
                }
                _ => {}
            }
        }
        for (author, Reaction { target, reaction }) in reactions {
            posts.entry(target).and_modify(|(_, post)| {
                _ = post.reactions.entry(reaction).or_default().insert(author)
            });
        }
        let mut posts = Vec::from_iter(posts.into_values());
        posts.sort_by_key(|(place, post)| std::cmp::Reverse((post.posted_at, *place)));
        Ok(Feed {
            posts: posts.into_iter().take(limit).map(|(_, post)| post).collect(),
            unreachable: failures.into_iter().flatten().collect(),
        })
    }

    /// Stops following an agent, drops its posts, and says how many there were.
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize> {
        let Some(source) = self.0.find(agent).await? else { return Ok(0) };
        self.unfollow(agent).await?;
        Ok(source.stored.min(KEPT) as usize)
    }

    fn node(&self) -> &Node {
        &self.0.node
    }

    async fn publish<C: Claim>(&self, claim: &C) -> Result<(EventId, Statement)> {
        let signed = self.node().core().sign(claim)?;
        let (own, item) = Item::read(&signed, self.node().core().now())?;
        let mut source = self.0.entry(own).await?.or_insert(Source::new(own));
        source.is_own = true;
        let stored = source.store(item, &[], Changes::default());
        source.changes = stored.put(SIGNED, source.stored % KEPT, &signed);
        source.commit().await?;
        Ok((signed.verify::<C>()?.id, signed))
    }

    /// Stores what is new at a followed agent, or gives `None` if that fails.
    async fn fetch(&self, agent: AgentId) -> Option<()> {
        let node = self.node();
        for _ in 0..KEPT / PAGE {
            let after = self.0.get(agent).await.ok()?.start(node);
            let answer = node.call(PageRequest { after }.call(agent, FETCH_TIME).ok()?).await;
            let Page { events, next } = answer.ok()?.payload.decode().ok()?;
            // No later pin could hide a page whose machine is unknown.
            let machines = Some(machines_of(node, agent)).filter(|all| !all.is_empty())?;
            let read = |it| Item::read(it, node.core().now()).ok().filter(|(by, _)| *by == agent);
            let items = Vec::from_iter(events.iter().take(PAGE as usize).filter_map(read));

            let mut source = self.0.edit(agent).await.ok()?;
            // Another fetch may have stored this page meanwhile.
            if source.start(node) == after {
                if after == 0 {
                    source.machines.clear();
                }
                if next != after {
                    source.machines.extend(&machines);
                }
                source.cursor = next;
                for (_, item) in items {
                    source.changes = source.row.store(item, &machines, source.changes);
                }
                source.commit().await.ok()?;
            }
            if events.len() < PAGE as usize {
                break;
            }
        }
        Some(())
    }

    async fn on_page_request(&self, _: Origin, request: PageRequest) -> Result<Page> {
        let last = self.0.find(self.node().agent_id()).await?.map_or(0, |own| own.stored);
        // A reader is ahead of a node that was restored from a backup, and starts again.
        let after = if request.after <= last { request.after } else { 0 };
        let after = after.max(last.saturating_sub(KEPT));
        let next = last.min(after + PAGE);
        let mut events = Vec::new();
        for n in after + 1..=next {
            events.extend(self.node().core().record(SIGNED, &(n % KEPT).to_string()).await?);
        }
        Ok(Page { events, next })
    }
}
