//! Showing this agent's key chains to those whom it calls, and keeping their proofs fresh.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::{BoxFuture, OptionFuture, join_all};
use kith_identity::AgentId;
use kith_xprotocol::authority::ValidityProof;
use kith_xprotocol::{Error, EventId, Kind, Payload, Statement};
use tokio::time::{Instant, sleep};

use super::exchange::{Exchange, is_unanswered};
use super::{Call, Caller};
use crate::authority::{Held, Presentation, Presented, Proven};
use crate::mail::Preamble;
use crate::mesh::Peer;

/// A proof that could not be renewed is asked for again after an eighth of its life, within these.
const SHORTEST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// How long an issuer has to give a proof: while a call waits, and while none does.
const URGENT_TIMEOUT: Duration = Duration::from_secs(3);
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(20);

impl Preamble for Caller {
    fn send_to(self: Arc<Self>, agent: AgentId) -> BoxFuture<'static, ()> {
        Box::pin(async move { self.present_before_mail(agent).await })
    }
}

impl Caller {
    /// Shows the chains before the first call on a link. It fails only if the agent is out of reach.
    pub(super) async fn present_if_new(&self, call: &Call, deadline: Instant) -> Result<(), Error> {
        let edition = self.authority.wallet.borrow().edition;
        if self.mesh.peer_for(call.to).is_some_and(|peer| presented_edition(&peer) == edition) {
            return Ok(());
        }
        match self.show(call, deadline).await {
            Err(error) if is_unanswered(&error) => Err(error.with_executed(false)),
            _ => Ok(()),
        }
    }

    /// Shows the chains again, with fresh proofs, and says whether the agent recognises any.
    pub(super) async fn present(&self, call: &Call, deadline: Instant) -> Result<bool, Error> {
        self.renew_proofs(deadline.min(Instant::now() + URGENT_TIMEOUT)).await;
        self.show(call, deadline).await
    }

    async fn show(&self, call: &Call, deadline: Instant) -> Result<bool, Error> {
        let (chains, edition): (Vec<_>, _) = {
            let wallet = self.authority.wallet.borrow();
            (wallet.held.iter().map(|held| held.credentials.clone()).collect(), wallet.edition)
        };
        if chains.is_empty() || self.authority.is_suspended() {
            return Ok(false);
        }
        let payload = Payload::new(&Presentation { chains })?;
        let mut showing = Call::new(call.to, Kind::new("xp.key.present"), payload);
        showing.retries = call.retries;
        let response = Exchange::new(self, &showing, deadline).run().await?;
        if let Some(peer) = self.mesh.peer_for(call.to) {
            peer.state::<PresentedEdition>().0.store(edition, Relaxed);
        }
        Ok(response.payload.decode::<Presented>()?.recognized > 0)
    }

    /// Shows the chains to a peer before events go to it, since they may be requests.
    async fn present_before_mail(&self, agent: AgentId) {
        if self.authority.wallet.borrow().held.is_empty() {
            return;
        }
        let mut call = Call::new(agent, Kind::new("xp.key.present"), Payload::empty());
        call.retries = 0;
        let _ = self.present_if_new(&call, Instant::now() + URGENT_TIMEOUT).await;
    }

    async fn renew_proofs(&self, deadline: Instant) {
        let renew = async |old: Held| {
            let due = old.chain.proofs_due(self.core.now());
            let fetched = join_all(due.map(|(id, issuer)| self.fetch_proof(id, issuer, deadline)));
            let mut credentials = old.credentials.clone();
            for (id, proof) in fetched.await.into_iter().flatten() {
                credentials.proofs.retain(|old| {
                    old.verify::<ValidityProof>().is_ok_and(|p| p.claim.certificate != id)
                });
                credentials.proofs.push(proof);
            }
            if credentials != old.credentials
                && let Ok(new) = Held::new(credentials, self.core.agent_id())
            {
                let is_unchanged =
                    move |now: Option<&Held>| now.is_some_and(|now| now.chain == old.chain);
                let _ = self.authority.change_wallet(new.root, Some(new), is_unchanged).await;
            }
        };
        join_all(self.authority.held().into_iter().map(renew)).await;
    }

    async fn fetch_proof(
        &self,
        id: EventId,
        issuer: AgentId,
        deadline: Instant,
    ) -> Option<(EventId, Statement)> {
        let wanted = Payload::new(&ValidityProof::from(id)).ok()?;
        let call = Call::new(issuer, Kind::new("xp.key.validity.request"), wanted);
        let response = Exchange::new(self, &call, deadline).run().await.ok()?;
        Some((id, response.payload.decode::<Proven>().ok()?.proof))
    }
}

/// Renews proofs while their issuers are there, so that a call need not find them, and passes them
/// on to the peers that were shown the old ones, where a subscription may rest on them.
pub(super) async fn keep_proofs_fresh(caller: Arc<Caller>) {
    let mut wallet = caller.authority.wallet.subscribe();
    let mut connectivity = caller.mesh.connectivity();
    loop {
        let pause = |Held { chain, .. }: &Held| {
            let retry = (chain.proof_interval()? / 8).clamp(SHORTEST_RETRY, LONGEST_RETRY);
            Some(chain.next_proof_due()?.since(caller.core.now()).max(retry))
        };
        let shortest = wallet.borrow_and_update().held.iter().filter_map(pause).min();
        tokio::select! {
            Some(()) = OptionFuture::from(shortest.map(sleep)) => {}
            // The timer has stood still if the machine slept.
            _ = connectivity.changed() => {}
            _ = wallet.changed() => {}
        }
        caller.renew_proofs(Instant::now() + BACKGROUND_TIMEOUT).await;
        let shown = caller.mesh.linked().into_iter().filter(|peer| presented_edition(peer) != 0);
        join_all(shown.map(|peer| caller.present_before_mail(peer.agent()))).await;
    }
}

/// The edition of the wallet that a peer has been shown on this link, or 0.
#[derive(Default)]
struct PresentedEdition(AtomicU64);

fn presented_edition(peer: &Peer) -> u64 {
    peer.state::<PresentedEdition>().0.load(Relaxed)
}
