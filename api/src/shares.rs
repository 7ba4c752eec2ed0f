//! Shares out between services the memory that large calls take until they are answered.
//!
//! Which service a call is for is known only once its body has been read. So a call that is past
//! its service's share waits in the [`Budget`] where it was read. If that service is slow, the call
//! is refused as soon as another body needs that memory.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use kith_node::{AgentId, Call, Kind};
use kith_ops::{Code, Error};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::bodies::{Budget, QUEUE_TIMEOUT, Reservation};

const TOTAL_BYTES: usize = 64 << 20;
/// A service may take one part in this many of what the others leave.
const PARTS: usize = 4;
/// A service is slow while it has left a large call unanswered for this long.
const SLOW: Duration = Duration::from_secs(2);

type Service = (AgentId, Kind);

/// The large calls that are under way.
#[derive(Debug, Default)]
pub(crate) struct Shares(watch::Sender<Table>);

impl Shares {
    /// Waits until the call's service may take it, and then frees its `reservation` in `budget`.
    pub(crate) async fn admit(
        &self,
        call: &Call,
        reservation: Reservation,
        budget: &Budget,
    ) -> Result<Share, Error> {
        let service = (call.to, call.kind.clone());
        let mut changes = self.0.subscribe();
        let mut overdue = pin!(sleep(QUEUE_TIMEOUT));
        loop {
            if let Some(share) = self.try_take(&service, reservation.num_permits()) {
                return Ok(share);
            }
            let oldest = self.0.borrow().calls_to(&service).map(|call| call.began).next();
            let in_the_way = async {
                sleep_until(oldest? + SLOW).await;
                budget.wanted().await;
                Some(())
            };
            tokio::select! {
                biased;
                () = &mut overdue => break,
                _ = changes.changed() => {}
                Some(()) = in_the_way => break,
            }
        }
        Err(Error::new(
            Code::CONGESTED,
            format_args!(
                "too many large calls wait for answers; send this {} again once some have come",
                call.kind
            ),
        ))
    }

    fn try_take(&self, service: &Service, bytes: usize) -> Option<Share> {
        let mut id = None;
        // Nobody is woken, since this makes room for nobody.
        self.0.send_if_modified(|table| {
            id = table.has_room(service, bytes).then(|| table.insert(service.clone(), bytes));
            false
        });
        id.map(|id| Share { table: self.0.clone(), id })
    }
}

/// One call's part of the [`Shares`], which is free again once this is dropped.
pub(crate) struct Share {
    table: watch::Sender<Table>,
    id: u64,
}

impl Drop for Share {
    fn drop(&mut self) {
        self.table.send_modify(|table| _ = table.calls.remove(&self.id));
    }
}

#[derive(Debug, Default)]
struct Table {
    /// Oldest first.
    calls: BTreeMap<u64, Running>,
    last_id: u64,
}

impl Table {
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
