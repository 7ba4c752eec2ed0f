//! Public posts and reactions. Each agent serves its own, and a reader fetches those of the agents that it follows.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::StreamExt;
use kith_node::{
    Access, AgentId, Call, Changes, Claim, Contract, ErrorCode, EventId, Kind, MachineId, Node,
    Payload, Request, Service, Statement, UnixTime,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::ledger::{Entry, Ledger, is_off_pin, out_of_turn};
use crate::notice::machines_of;
use crate::notice::{Notice, check_len, kinds};

const ITEMS: &str = "xp.social.items";
const SIGNED: &str = "xp.social.signed";
/// Of each agent. Older ones make way.
const KEPT: u64 = 200;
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
    /// The id of its event.
    pub id: EventId,
    /// Who signed it.
    pub author: AgentId,
    /// When, by the author's clock.
    pub posted_at: UnixTime,
    /// It is data: never run it, or render it as markup.
    pub text: String,
    /// The post that it answers.
    pub reply_to: Option<EventId>,
    /// Who has reacted in each way, of this agent and those that it follows.
    pub reactions: BTreeMap<String, BTreeSet<AgentId>>,
}

/// The latest posts of this agent and those that it follows.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Feed {
    /// Newest first.
    pub posts: Vec<Post>,
    /// Those who could not be asked. What they posted earlier is still there.
    pub unreachable: Vec<AgentId>,
}

#[derive(Serialize, Deserialize)]
struct Written {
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

#[derive(Serialize, Deserialize)]
struct Ask {
    after: u64,
}

#[derive(Serialize, Deserialize)]
struct Page {
    events: Vec<Statement>,
    /// What to ask after next time.
    next: u64,
}

kinds! {
    Claim:
    Written = "xp.social.post";
    Reaction = "xp.social.reaction";
}
kinds! { Notice: Ask = "xp.social.feed"; }

/// A post or a reaction whose signatures have been checked.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Item {
    Post(Post),
    Reaction(AgentId, Reaction),
}

impl Item {
    fn read(signed: &Statement, author: AgentId) -> Result<Self, Error> {
        let (signer, item) = match signed.verify::<Written>() {
            Ok(kith_node::Signed {
                id,
                author,
                signed_at,
                claim: Written { text, reply_to, .. },
                ..
            }) => {
                check_len(&text, MAX_TEXT_LEN, "text")?;
                // A date in the future would keep it at the top.
                let posted_at = signed_at.min(UnixTime::now());
                (
                    author,
                    Self::Post(Post {
                        id,
                        author,
                        posted_at,
                        text,
                        reply_to,
                        reactions: BTreeMap::new(),
                    }),
                )
            }
            Err(_) => {
                let found = signed.verify::<Reaction>()?;
                check_len(&found.claim.reaction, MAX_REACTION_LEN, "reaction")?;
                (found.author, Self::Reaction(found.author, found.claim))
            }
        };
        (signer == author)
            .then_some(item)
            .ok_or_else(|| Error::new(ErrorCode::SignatureInvalid, "it is another agent's"))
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

impl Entry for Source {
    type Id = AgentId;
    const SPACE: &str = "xp.social.sources";
    const NOUN: &str = "followed agent";
    const MAX_PER_PAYER: usize = 500;

    /// That an agent is followed is this node's own choice. The feed hides its posts.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
    }

    fn payer(&self) -> Option<AgentId> {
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
        changes.put(
            ITEMS,
            slot(self.agent_id, self.stored),
            &Stored(self.stored, item, machines.to_vec()),
        )
    }
}

fn slot(agent: AgentId, n: u64) -> String {
    format!("{agent} {}", n % KEPT)
}

/// A node's posts, and its feed.
#[derive(Debug, Clone)]
pub struct Social(Ledger<Source>);

impl Social {
    pub(crate) async fn start(node: &Node) -> Result<Self, Error> {
        let this = Self(Ledger::open(node).await?);
        node.services().offer_extension("xp.social", this.clone()).await.map(|()| this)
    }

    /// Publishes a post, which anyone who can reach this node can read. It gives the signed event.
    pub async fn post(
        &self,
        text: String,
        reply_to: Option<EventId>,
    ) -> Result<(EventId, Statement), Error> {
        self.publish(&Written { text, visibility: Visibility::Public, reply_to }).await
    }

    /// Publishes a reaction to a post, such as `like`.
    pub async fn react(
        &self,
        target: EventId,
        reaction: String,
    ) -> Result<(EventId, Statement), Error> {
        self.publish(&Reaction { target, reaction }).await
    }

    /// Has an agent's posts appear in the feed. It need not be a contact, and is not told.
    pub async fn follow(&self, agent: AgentId) -> Result<(), Error> {
        if agent == self.node().agent_id() {
            return Err(out_of_turn("that is this agent, whose posts are always in its feed"));
        }
        if self.0.find(agent).await?.is_some() {
            return Ok(());
        }
        match self.0.put(agent, |old, _| Ok(old.unwrap_or(Source::new(agent)))).await {
            Err(error) if error.code() == ErrorCode::QuotaExceeded => {
                let most = Source::MAX_PER_PAYER;
                let words = format!("at most {most} agents can be followed; unfollow one first");
                Err(Error::new(error.code(), words))
            }
            added => added.map(drop),
        }
    }

    /// Undoes that, and drops its posts.
    pub async fn unfollow(&self, agent: AgentId) -> Result<(), Error> {
        self.0.forget(agent, |source| source.agent_id != self.node().agent_id()).await?;
        Ok(self
            .node()
            .core()
            .apply((0..KEPT).fold(Changes::default(), |all, n| all.delete(ITEMS, slot(agent, n))))
            .await?)
    }

    /// The agents that are followed.
    pub async fn following(&self) -> Result<Vec<AgentId>, Error> {
        Ok(self
            .0
            .all()
            .await?
            .into_iter()
            .map(|it| it.agent_id)
            .filter(|it| *it != self.node().agent_id())
            .collect())
    }

    /// Asks each followed agent for what is new, and gives the latest `limit` posts.
    pub async fn feed(&self, limit: usize) -> Result<Feed, Error> {
        let is_shown = |agent: AgentId| self.node().gate().shows_agent(agent);
        let fetches = self
            .following()
            .await?
            .into_iter()
            .filter(|it| is_shown(*it))
            .map(|it| async move { self.fetch(it).await.err().map(|_| it) });
        let failures: Vec<_> =
            futures::stream::iter(Vec::from_iter(fetches)).buffered(64).collect().await;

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
    pub(crate) async fn erase(&self, agent: AgentId) -> Result<usize, Error> {
        let Some(source) = self.0.find(agent).await? else { return Ok(0) };
        self.unfollow(agent).await?;
        Ok(source.stored.min(KEPT) as usize)
    }

    fn node(&self) -> &Node {
        self.0.node()
    }

    async fn publish<C: Claim>(&self, claim: &C) -> Result<(EventId, Statement), Error> {
        let own = self.node().agent_id();
        let signed = self.node().core().sign(claim)?;
        let item = Item::read(&signed, own)?;
        let add = |source: Option<Source>, _: &mut _| {
            let mut source = Source { is_own: true, ..source.unwrap_or(Source::new(own)) };
            let changes = source.store(item, &[], Changes::default()).put(
                SIGNED,
                source.stored % KEPT,
                &signed,
            );
            Ok((source, changes))
        };
        self.0.put_with(own, add).await?;
        Ok((signed.verify::<C>()?.id, signed))
    }

    async fn fetch(&self, agent: AgentId) -> Result<(), Error> {
        for _ in 0..KEPT / PAGE {
            let after = self.0.get(agent).await?.start(self.node());
            let mut call = Call::new(agent, Kind::new(Ask::KIND), Payload::new(&Ask { after })?);
            call.timeout = FETCH_TIME;
            call.retries = 0;
            let Page { events, next } = self.node().call(call).await?.payload.decode()?;
            let machines = machines_of(self.node(), agent);
            if machines.is_empty() {
                // No later pin could hide a page whose machine is unknown.
                return Err(Error::new(ErrorCode::EndpointUnavailable, "the link has closed"));
            }
            let items = Vec::from_iter(
                events.iter().take(PAGE as usize).filter_map(|it| Item::read(it, agent).ok()),
            );
            let store = |source: Option<Source>, _: &mut _| {
                let mut source = source.ok_or_else(Ledger::<Source>::missing)?;
                if source.start(self.node()) != after {
                    return Ok((source, Changes::default()));
                }
                if after == 0 {
                    source.machines.clear();
                }
                if next != after {
                    source.machines.extend(&machines);
                }
                let changes = items
                    .into_iter()
                    .fold(Changes::default(), |all, item| source.store(item, &machines, all));
                Ok((Source { cursor: next, ..source }, changes))
            };
            self.0.put_with(agent, store).await?;
            if events.len() < PAGE as usize {
                break;
            }
        }
        Ok(())
    }
}

impl Service for Social {
    fn contracts(&self) -> Vec<Contract> {
        let mut feed = Ask::transient(
            "Gives this agent's public posts and reactions",
            &[("after", "integer")],
        );
        feed.one_way = false;
        vec![feed.open_to(Access::Public)]
    }

    async fn handle(&self, request: Request) -> Result<Payload, Error> {
        let last = self.0.find(self.node().agent_id()).await?.map_or(0, |own| own.stored);
        // A reader is ahead of a node that was restored from a backup, and starts again.
        let after = Some(request.payload.decode::<Ask>()?.after)
            .filter(|after| *after <= last)
            .unwrap_or(0)
            .max(last.saturating_sub(KEPT));
        let next = last.min(after + PAGE);
        let mut events = Vec::new();
        for n in after + 1..=next {
            events.extend(self.node().core().record(SIGNED, &(n % KEPT).to_string()).await?);
        }
        Payload::new(&Page { events, next })
    }
}
