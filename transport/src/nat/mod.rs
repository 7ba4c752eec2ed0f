//! Knowing what stands between this machine and the internet, and getting past it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::network::Core;
use crate::{Backoff, DhtKey, dial};

mod port_mapping;
mod position;
mod probe;
mod punch;
mod survey;
mod upnp;

pub(crate) use port_mapping::keep_port_mapped;
pub use position::{NatType, PortMapping, Position};
pub use probe::Pong;
pub(crate) use probe::{PROBE_PROTOCOL, answer_probe};
pub(crate) use punch::{PUNCH_PROTOCOL, answer_punch, improve};
pub(crate) use survey::keep_surveying;

/// With two, one can fail and the machine is still reachable.
pub(crate) const WANTED_RELAYS: usize = 2;

/// Links to open relays from the DHT for as long as the present peers give too few reservations.
pub(crate) async fn seek_relays(core: Arc<Core>) {
    const FIRST_PAUSE: Duration = Duration::from_millis(500);
    const LONGEST_PAUSE: Duration = Duration::from_secs(300);
    /// With none, the machine cannot be reached at all.
    const LONGEST_PAUSE_WITH_NONE: Duration = Duration::from_secs(15);

    let is_short =
        |position: &Position| position.needs_relays() && position.relays.len() < WANTED_RELAYS;
    let mut position = core.position.subscribe();
    let mut backoff = Backoff::exact(FIRST_PAUSE, 2.0, LONGEST_PAUSE);
    while let Ok(held) = position.wait_for(is_short).await.map(|position| position.relays.clone()) {
        let longest = if held.is_empty() { LONGEST_PAUSE_WITH_NONE } else { LONGEST_PAUSE };
        let pause = backoff.next_pause().min(longest);
        // The peers that are linked already get the first chance.
        if timeout(pause, position.wait_for(|position| position.relays != held)).await.is_ok() {
            backoff.reset();
            continue;
        }
        let mut providers = core.providers(DhtKey::RELAYS).await;
        while let Some(route) = providers.recv().await
            && is_short(&core.position.borrow())
        {
            if core.link(route.machine).is_none() && !route.addresses.is_empty() {
                let shared = core.clone();
                core.spawn(async move {
                    _ = dial::directly(&shared, Some(route.machine), route.addresses).await
                });
                sleep(FIRST_PAUSE).await;
            }
        }
    }
}
