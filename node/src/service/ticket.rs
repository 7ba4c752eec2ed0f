//! A request's claim on disk, which a service with a queue of its own takes only as the work
//! begins.

use std::sync::Arc;

use kith_identity::UnixTime;
use kith_store::{CallId, Claim, StoreError};
use kith_xprotocol::{Error, ErrorCode};
use tokio::sync::Mutex;

use crate::core::{Core, unavailable};

#[derive(Debug)]
pub(crate) struct Ticket {
    core: Arc<Core>,
    hashes: ([u8; 32], [u8; 32]),
    kept_until: UnixTime,
    /// Locked while the claim is on its way to the disk.
    state: Mutex<State>,
}

#[derive(Debug, Clone, Copy)]
enum State {
    Unclaimed,
    Claimed(CallId),
    Closed,
}

impl Ticket {
    pub(super) fn new(core: Arc<Core>, hashes: ([u8; 32], [u8; 32]), kept_until: UnixTime) -> Self {
        Self { core, hashes, kept_until, state: Mutex::new(State::Unclaimed) }
    }

    /// Claims the request, unless it has been closed, and says what the disk made of that.
    pub(super) async fn claim(&self) -> Result<Option<Claim>, StoreError> {
        let mut state = self.state.lock().await;
        match *state {
            State::Unclaimed => {}
            State::Claimed(call) => return Ok(Some(Claim::Fresh(call))),
            State::Closed => return Ok(None),
        }
        let limit = self.core.limits().database_bytes;
        let claim = self.core.store.claim(self.hashes, self.kept_until, limit).await?;
        if let Claim::Fresh(call) = claim {
            *state = State::Claimed(call);
        }
        Ok(Some(claim))
    }

    pub(crate) async fn begin(self: Arc<Self>) -> Result<(), Error> {
        match self.core.clone().finish(async move { self.claim().await }).await? {
            Some(Claim::Fresh(_)) => Ok(()),
            None => Err(Error::new(ErrorCode::Timeout, "the request's time is up")),
            Some(_) => Err(unavailable("its database is full")),
        }
    }

    /// After this the work cannot begin. Gives the claim, if it had.
    pub(super) async fn close(&self) -> Option<CallId> {
        match std::mem::replace(&mut *self.state.lock().await, State::Closed) {
            State::Claimed(call) => Some(call),
            _ => None,
        }
    }
}
