//! Shares out between services the memory that large calls take until they are answered.
//!
//! Which service a call is for is known only once its body has been read. So a call that is past its
//! service's share waits in the [`Room`] where it was read. If that service is slow, the call is refused
//! as soon as another body needs its place there.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use kith_node::{AgentId, Call, Kind};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::error::ApiError;
use crate::room::{PATIENCE, Place, Room};

const TOTAL_BYTES: usize = 64 << 20;
/// A service may take one part in this many of what the others leave.
const PARTS: usize = 4;
/// A service is slow while it has left a large call unanswered for this long.
const SLOW: Duration = Duration::from_secs(2);

type Service = (AgentId, Kind);

/// The large calls that are under way.
#[derive(Debug, Default)]
pub(crate) struct Shares(watch::Sender<Ledger>);

impl Shares {
    /// Waits until the call's service may take it, and then frees its `place` in `room`. A small call
    /// has no place, and needs no share.
    pub(crate) async fn admit(
        &self,
        call: &Call,
        place: Place,
        room: &Room,
    ) -> Result<Option<Share>, ApiError> {
        let Some(place) = place else { return Ok(None) };
        let service = (call.to, call.kind.clone());
        let mut changes = self.0.subscribe();
        let mut overdue = pin!(sleep(PATIENCE));
        loop {
            if let Some(share) = self.try_take(&service, place.num_permits()) {
                return Ok(Some(share));
            }
            let oldest = self.0.borrow().calls_to(&service).map(|call| call.began).next();
            let in_the_way = async {
                sleep_until(oldest? + SLOW).await;
                room.wanted().await;
                Some(())
            };
            tokio::select! {
                biased;
                () = &mut overdue => break,
                _ = changes.changed() => {}
                Some(()) = in_the_way => break,
            }
        }
        Err(ApiError::congested(format_args!(
            "too many large calls wait for answers; send this {} again once some have come",
            call.kind
        )))
    }

    fn try_take(&self, service: &Service, bytes: usize) -> Option<Share> {
        let mut id = None;
        // Nobody is woken, since this makes room for nobody.
        self.0.send_if_modified(|ledger| {
            id = ledger.has_room(service, bytes).then(|| ledger.insert(service.clone(), bytes));
            false
        });
        id.map(|id| Share { ledger: self.0.clone(), id })
    }
}

/// One call's part of the [`Shares`], which is free again once this is dropped.
pub(crate) struct Share {
    ledger: watch::Sender<Ledger>,
    id: u64,
}

impl Drop for Share {
    fn drop(&mut self) {
        self.ledger.send_modify(|ledger| _ = ledger.calls.remove(&self.id));
    }
}

#[derive(Debug, Default)]
struct Ledger {
    /// Oldest first.
    calls: BTreeMap<u64, Running>,
    last_id: u64,
}

impl Ledger {
    /// A service's only call needs no more than to fit in the total.
    fn has_room(&self, service: &Service, bytes: usize) -> bool {
        let all: usize = self.calls.values().map(|call| call.bytes).sum();
        let own: usize = self.calls_to(service).map(|call| call.bytes).sum();
        let left = TOTAL_BYTES - (all - own);
        own + bytes <= if own == 0 { left } else { left / PARTS }
    }

    fn insert(&mut self, service: Service, bytes: usize) -> u64 {
        self.last_id += 1;
        self.calls.insert(self.last_id, Running { service, bytes, began: Instant::now() });
        self.last_id
    }

    fn calls_to(&self, service: &Service) -> impl Iterator<Item = &Running> {
        self.calls.values().filter(move |call| call.service == *service)
    }
}

#[derive(Debug)]
struct Running {
    service: Service,
    bytes: usize,
    began: Instant,
}
