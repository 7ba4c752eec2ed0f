//! The key chains that this node's agent holds, and shows to those whom it calls.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kith_identity::{AgentId, UnixTime};
use kith_store::{Changes, Store, StoreError};
use kith_xprotocol::authority::{Chain, Credentials, ValidityProof};
use kith_xprotocol::{Error, ErrorCode, EventId, Kind, Payload, Statement};
use tokio::time::{Instant, sleep};

use super::callers::{MAX_CHAINS, Presentation, Presented};
use super::certificates::Proven;
use crate::call::Exchange;
use crate::context::Context;
use crate::{Call, Node, mesh};

pub(super) const SPACE: &str = "kith.wallet";
const SHORTEST_CHECK: Duration = Duration::from_millis(250);
const LONGEST_CHECK: Duration = Duration::from_secs(30);
/// How long an issuer has to give a proof: while a call waits, and while none does.
const URGENT_TIME: Duration = Duration::from_secs(3);
const LEISURELY_TIME: Duration = Duration::from_secs(20);

/// A chain that ends at this node's agent.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Held {
    /// The key that it starts from. An agent holds one chain from each.
    pub root: AgentId,
    /// Its signed parts.
    pub credentials: Credentials,
    /// What they say.
    pub chain: Chain,
}

impl Held {
    fn new(credentials: Credentials, holder: AgentId) -> Result<Self, Error> {
        let chain = credentials.verify(holder)?;
        let root = chain.issuers().next().unwrap_or(holder);
        Ok(Self { root, credentials, chain })
    }
}

pub(super) struct Wallet {
    pub(super) held: Vec<Held>,
    /// Grows with each change, so that peers are shown it again.
    edition: u64,
}

impl Wallet {
    pub(super) async fn load(store: &Store, own: AgentId) -> Result<Self, StoreError> {
        // After agent.key has been replaced, the old key's chains are of no use.
        let records = store.records(SPACE).await?.into_iter();
        let held =
            records.filter_map(|(_, credentials)| Held::new(credentials, own).ok()).collect();
        Ok(Self { held, edition: 1 })
    }
}

impl Node {
    /// Keeps a chain that ends at this agent, in place of any from the same root.
    ///
    /// From now on it is shown to every agent that this one calls or writes to. Its issuers get no
    /// sight of this agent's events, whatever `credentials` say.
    pub async fn install(&self, mut credentials: Credentials) -> Result<Held, Error> {
        credentials.shares_history = false;
        self.hold(credentials).await
    }

    /// As [`install`](Self::install), and lets the chain's issuers list all that this agent has sent
    /// and received: here, and at each node that is shown the chain.
    pub async fn install_sharing_history(
        &self,
        mut credentials: Credentials,
    ) -> Result<Held, Error> {
        credentials.shares_history = true;
        self.hold(credentials).await
    }

    async fn hold(&self, credentials: Credentials) -> Result<Held, Error> {
        let held = Held::new(credentials, self.agent_id())?;
        self.change_wallet(held.root, Some(held.clone()), |_| true).await.map(|_| held)
    }

    /// Forgets the chain from a root, and says whether there was one.
    pub async fn uninstall(&self, root: AgentId) -> Result<bool, Error> {
        self.change_wallet(root, None, |present| present.is_some()).await
    }

    /// The chains that this agent holds.
    pub fn held(&self) -> Vec<Held> {
        self.context.authority.wallet.borrow().held.clone()
    }

    /// Makes a change, if what is held from `root` at that moment `allows` it.
    async fn change_wallet(
        &self,
        root: AgentId,
        new: Option<Held>,
        allows: impl FnOnce(Option<&Held>) -> bool + Send + 'static,
    ) -> Result<bool, Error> {
        let node = self.downgrade();
        self.finish(async move {
            let keeper = &node.context.authority;
            let _turn = keeper.changing.lock().await;
            let mut held = node.held();
            if !allows(held.iter().find(|held| held.root == root)) {
                return Ok(false);
            }
            let changes = match &new {
                Some(new) => Changes::default().put(SPACE, root, &new.credentials),
                None => Changes::default().delete(SPACE, root),
            };
            held.retain(|held| held.root != root);
            held.extend(new);
            if held.len() > MAX_CHAINS {
                let words = format!("an agent holds at most {MAX_CHAINS} chains; uninstall one");
                return Err(Error::new(ErrorCode::QuotaExceeded, words));
            }
            node.apply(changes).await?;
            keeper
                .wallet
                .send_modify(|wallet| *wallet = Wallet { held, edition: wallet.edition + 1 });
            Ok(true)
        })
        .await
    }
}

/// Shows the chains before the first call on a link. It fails only if the agent is out of reach.
pub(crate) async fn present_if_new(
    context: &Arc<Context>,
    call: &Call,
    deadline: Instant,
) -> Result<(), Error> {
    let edition = context.authority.wallet.borrow().edition;
    if mesh::peer_for(context, call.to)
        .is_some_and(|peer| peer.calls.presented.load(Relaxed) == edition)
    {
        return Ok(());
    }
    match show(context, call, deadline).await {
        Err(error)
            if matches!(error.code(), ErrorCode::EndpointUnavailable | ErrorCode::Timeout) =>
        {
            Err(error.with_executed(false))
        }
        _ => Ok(()),
    }
}

/// Shows the chains again, with fresh proofs, and says whether the agent recognises any.
pub(crate) async fn present(
    context: &Arc<Context>,
    call: &Call,
    deadline: Instant,
) -> Result<bool, Error> {
    renew_proofs(context, deadline.min(Instant::now() + URGENT_TIME)).await;
    show(context, call, deadline).await
}

async fn show(context: &Context, call: &Call, deadline: Instant) -> Result<bool, Error> {
    let (chains, edition): (Vec<_>, _) = {
        let wallet = context.authority.wallet.borrow();
        (wallet.held.iter().map(|held| held.credentials.clone()).collect(), wallet.edition)
    };
    if chains.is_empty() || super::is_suspended(context) {
        return Ok(false);
    }
    let mut showing =
        Call::new(call.to, Kind::new("xp.key.present"), Payload::new(&Presentation { chains })?);
    showing.retries = call.retries;
    let response = Exchange::new(context, &showing, deadline).run().await?;
    if let Some(peer) = mesh::peer_for(context, call.to) {
        peer.calls.presented.store(edition, Relaxed);
    }
    Ok(response.payload.decode::<Presented>()?.recognized > 0)
}

/// Shows the chains to a peer before events go to it, since they may be requests.
pub(crate) async fn present_before_mail(context: &Arc<Context>, agent: AgentId) {
    if context.authority.wallet.borrow().held.is_empty() {
        return;
    }
    let mut call = Call::new(agent, Kind::new("xp.key.present"), Payload::empty());
    call.retries = 0;
    let _ = present_if_new(context, &call, Instant::now() + URGENT_TIME).await;
}

/// Renews proofs while their issuers are there, so that a call need not find them, and passes them
/// on to the peers that were shown the old ones, where a subscription may rest on them.
pub(crate) async fn keep_proofs_fresh(context: Arc<Context>) {
    let mut wallet = context.authority.wallet.subscribe();
    loop {
        let shortest = wallet
            .borrow_and_update()
            .held
            .iter()
            .filter_map(|held| held.chain.proof_interval())
            .min();
        let Some(interval) = shortest else {
            let _ = wallet.changed().await;
            continue;
        };
        sleep((interval / 8).clamp(SHORTEST_CHECK, LONGEST_CHECK)).await;
        renew_proofs(&context, Instant::now() + LEISURELY_TIME).await;
        let shown =
            context.mesh.peers().into_iter().filter(|peer| peer.calls.presented.load(Relaxed) != 0);
        futures::future::join_all(shown.map(|peer| present_before_mail(&context, peer.agent())))
            .await;
    }
}

async fn renew_proofs(context: &Arc<Context>, deadline: Instant) {
    let node = Node::of(context);
    let renew = async |old: Held| {
        let due = old.chain.proofs_due(UnixTime::now());
        let fetched =
            futures::future::join_all(due.map(|(id, issuer)| fetch(context, id, issuer, deadline)));
        let mut credentials = old.credentials.clone();
        for (id, proof) in fetched.await.into_iter().flatten() {
            credentials.proofs.retain(|old| {
                old.verify::<ValidityProof>().is_ok_and(|p| p.claim.certificate != id)
            });
            credentials.proofs.push(proof);
        }
        if credentials != old.credentials
            && let Ok(new) = Held::new(credentials, node.agent_id())
        {
            let is_unchanged =
                move |now: Option<&Held>| now.is_some_and(|now| now.chain == old.chain);
            let _ = node.change_wallet(new.root, Some(new), is_unchanged).await;
        }
    };
    futures::future::join_all(node.held().into_iter().map(renew)).await;
}

async fn fetch(
    context: &Context,
    id: EventId,
    issuer: AgentId,
    deadline: Instant,
) -> Option<(EventId, Statement)> {
    let wanted = Payload::new(&ValidityProof::from(id)).ok()?;
    let call = Call::new(issuer, Kind::new("xp.key.validity.request"), wanted);
    let response = Exchange::new(context, &call, deadline).run().await.ok()?;
    Some((id, response.payload.decode::<Proven>().ok()?.proof))
}
