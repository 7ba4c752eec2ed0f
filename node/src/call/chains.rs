//! Showing this agent's key chains to those whom it calls, and keeping their proofs fresh.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::BoxFuture;
use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::authority::ValidityProof;
use kith_xprotocol::{Error, ErrorCode, EventId, Kind, Payload, Statement};
use tokio::time::{Instant, sleep};

use super::exchange::Exchange;
use super::{Call, Caller, LinkState};
use crate::authority::{Held, Presentation, Presented, Proven};
use crate::mail::Preamble;

const SHORTEST_CHECK: Duration = Duration::from_millis(250);
const LONGEST_CHECK: Duration = Duration::from_secs(30);
/// How long an issuer has to give a proof: while a call waits, and while none does.
const URGENT_TIME: Duration = Duration::from_secs(3);
const LEISURELY_TIME: Duration = Duration::from_secs(20);

impl Preamble for Caller {
    fn send_to(self: Arc<Self>, agent: AgentId) -> BoxFuture<'static, ()> {
        Box::pin(async move { present_before_mail(&self, agent).await })
    }
}

/// Shows the chains before the first call on a link. It fails only if the agent is out of reach.
pub(super) async fn present_if_new(
    caller: &Arc<Caller>,
    call: &Call,
    deadline: Instant,
) -> Result<(), Error> {
    let edition = caller.authority.wallet.borrow().edition;
    if caller
        .mesh
        .peer_for(call.to)
        .is_some_and(|peer| peer.state::<LinkState>().presented.load(Relaxed) == edition)
    {
        return Ok(());
    }
    match show(caller, call, deadline).await {
        Err(error)
            if matches!(error.code(), ErrorCode::EndpointUnavailable | ErrorCode::Timeout) =>
        {
            Err(error.with_executed(false))
        }
        _ => Ok(()),
    }
}

/// Shows the chains again, with fresh proofs, and says whether the agent recognises any.
pub(super) async fn present(
    caller: &Arc<Caller>,
    call: &Call,
    deadline: Instant,
) -> Result<bool, Error> {
    renew_proofs(caller, deadline.min(Instant::now() + URGENT_TIME)).await;
    show(caller, call, deadline).await
}

async fn show(caller: &Caller, call: &Call, deadline: Instant) -> Result<bool, Error> {
    let (chains, edition): (Vec<_>, _) = {
        let wallet = caller.authority.wallet.borrow();
        (wallet.held.iter().map(|held| held.credentials.clone()).collect(), wallet.edition)
    };
    if chains.is_empty() || caller.authority.is_suspended() {
        return Ok(false);
    }
    let mut showing =
        Call::new(call.to, Kind::new("xp.key.present"), Payload::new(&Presentation { chains })?);
    showing.retries = call.retries;
    let response = Exchange::new(caller, &showing, deadline).run().await?;
    if let Some(peer) = caller.mesh.peer_for(call.to) {
        peer.state::<LinkState>().presented.store(edition, Relaxed);
    }
    Ok(response.payload.decode::<Presented>()?.recognized > 0)
}

/// Shows the chains to a peer before events go to it, since they may be requests.
pub(super) async fn present_before_mail(caller: &Arc<Caller>, agent: AgentId) {
    if caller.authority.wallet.borrow().held.is_empty() {
        return;
    }
    let mut call = Call::new(agent, Kind::new("xp.key.present"), Payload::empty());
    call.retries = 0;
    let _ = present_if_new(caller, &call, Instant::now() + URGENT_TIME).await;
}

/// Renews proofs while their issuers are there, so that a call need not find them, and passes them
/// on to the peers that were shown the old ones, where a subscription may rest on them.
pub(super) async fn keep_proofs_fresh(caller: Arc<Caller>) {
    let mut wallet = caller.authority.wallet.subscribe();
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
        renew_proofs(&caller, Instant::now() + LEISURELY_TIME).await;
        let shown = caller
            .mesh
            .linked()
            .into_iter()
            .filter(|peer| peer.state::<LinkState>().presented.load(Relaxed) != 0);
        futures::future::join_all(shown.map(|peer| present_before_mail(&caller, peer.agent())))
            .await;
    }
}

async fn renew_proofs(caller: &Arc<Caller>, deadline: Instant) {
    let renew = async |old: Held| {
        let due = old.chain.proofs_due(UnixTime::now());
        let fetched =
            futures::future::join_all(due.map(|(id, issuer)| fetch(caller, id, issuer, deadline)));
        let mut credentials = old.credentials.clone();
        for (id, proof) in fetched.await.into_iter().flatten() {
            credentials.proofs.retain(|old| {
                old.verify::<ValidityProof>().is_ok_and(|p| p.claim.certificate != id)
            });
            credentials.proofs.push(proof);
        }
        if credentials != old.credentials
            && let Ok(new) = Held::new(credentials, caller.core.agent_id())
        {
            let is_unchanged =
                move |now: Option<&Held>| now.is_some_and(|now| now.chain == old.chain);
            let _ = caller.authority.change_wallet(new.root, Some(new), is_unchanged).await;
        }
    };
    futures::future::join_all(caller.authority.held().into_iter().map(renew)).await;
}

async fn fetch(
    caller: &Caller,
    id: EventId,
    issuer: AgentId,
    deadline: Instant,
) -> Option<(EventId, Statement)> {
    let wanted = Payload::new(&ValidityProof::from(id)).ok()?;
    let call = Call::new(issuer, Kind::new("xp.key.validity.request"), wanted);
    let response = Exchange::new(caller, &call, deadline).run().await.ok()?;
    Some((id, response.payload.decode::<Proven>().ok()?.proof))
}
