//! How many unread bytes each QUIC peer may leave here, and all strangers together.
//!
//! quinn neither reports unread bytes nor takes back credit, so what is bounded is the sum of the
//! windows. Every connection starts with a small one. A stranger that fills its window borrows a
//! larger one from a pool, until its connection ends or it becomes a contact. So when the pool is
//! short, the only way to refill it is to close the connection of a borrower that lies idle.
//!
//! No window ever shrinks. quinn would still owe the old credit, and add to it at the next growth.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use libp2p_swarm::ConnectionId;
use parking_lot::Mutex;
use quinn::ConnectionStats;
use tokio::time::Instant;

use super::Probe;
use crate::Standing;

/// 160 Mbit/s at 100 ms.
pub(super) const STREAM_WINDOW: u32 = 2 << 20;
/// 20 Mbit/s at 100 ms, and what a stream starts with on TCP.
pub(super) const FIRST_WINDOW: u32 = 256 << 10;
/// The most that a stranger's window grows to. Above one stream's window, so that a stream that
/// waits does not stall the others.
pub(super) const STRANGER_WINDOW: u32 = 4 * STREAM_WINDOW;
/// The answers to 64 calls may all wait for slow readers, and quinn gives no more credit until an
/// eighth of the window has been read.
const CONTACT_WINDOW: u32 = 80 * STREAM_WINDOW;

/// What strangers may borrow between them, beyond their first windows.
const POOL: u32 = 64 << 20;
/// A loan is at most one part in this many of what the other loans leave, so latecomers get some
/// too.
const PARTS: u32 = 8;
/// How many times larger a window becomes in one step.
const GROWTH: u32 = 4;
/// A peer that takes this long to send [`BUSY_BYTES`] is idle.
const IDLE_TIME: Duration = Duration::from_secs(30);
const BUSY_BYTES: u64 = FIRST_WINDOW as u64 / 2;

/// The receive windows of a network's QUIC connections. Clones share them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Windows(Arc<Mutex<HashMap<ConnectionId, Window>>>);

#[derive(Debug)]
struct Window {
    probe: Probe,
    size: u32,
    /// Whether this machine has a reservation on the peer as its relay.
    is_relay: bool,
    /// How many `DATA_BLOCKED` frames the peer had sent when the window last grew.
    blocked: u64,
    /// When the peer was last seen to be busy.
    busy_at: Instant,
    /// How many bytes it had sent by then.
    received: u64,
}

impl Windows {
    /// Gives a contact's connection its large window, which it keeps until it ends.
    pub(crate) fn set_standing(&self, id: ConnectionId, probe: &Probe, standing: Standing) {
        if standing == Standing::Contact {
            self.0.lock().entry(id).or_insert_with(|| Window::new(probe)).grow_to(CONTACT_WINDOW);
        }
    }

    /// Widens a stranger's window if it has said that it is held back by it, and the pool allows.
    /// One of this machine's own relays, which carries many circuits, has the full size at once.
    ///
    /// Gives a connection that has to be closed for the pool's sake, if any.
    pub(crate) fn tick(
        &self,
        id: ConnectionId,
        probe: &Probe,
        stats: &ConnectionStats,
        is_relay: bool,
    ) -> Option<ConnectionId> {
        let mut windows = self.0.lock();
        let window = windows.entry(id).or_insert_with(|| Window::new(probe));
        window.note_received(stats.udp_rx.bytes);
        let was_relay = std::mem::replace(&mut window.is_relay, is_relay);
        if is_relay {
            window.grow_to(STRANGER_WINDOW);
            return None;
        }
        let loan = window.loan();
        if was_relay {
            return (loan > 0 && lent(&windows) > POOL).then_some(id);
        }
        let blocked = stats.frame_rx.data_blocked;
        if blocked == window.blocked || window.size >= STRANGER_WINDOW {
            return None;
        }

        let wanted = (window.size * GROWTH).min(STRANGER_WINDOW);
        let allowed = FIRST_WINDOW + POOL.saturating_sub(lent(&windows) - loan) / PARTS;
        let window = windows.get_mut(&id)?;
        if allowed > window.size {
            window.blocked = blocked;
            window.grow_to(wanted.min(allowed));
            return None;
        }
        // With no more than one stream's window, a stream that waits stalls all the others.
        if window.size > STREAM_WINDOW || window.is_idle() {
            return None;
        }
        let idle = windows.iter().filter(|(_, window)| window.loan() > 0 && window.is_idle());
        idle.max_by_key(|(id, window)| (window.loan(), **id)).map(|(id, _)| *id)
    }

    /// Returns the loans of connections that have ended to the pool.
    pub(crate) fn tidy(&self) {
        self.0.lock().retain(|_, window| window.probe.strong_count() > 0);
    }
}

fn lent(windows: &HashMap<ConnectionId, Window>) -> u32 {
    windows.values().map(Window::loan).sum()
}

impl Window {
    fn new(probe: &Probe) -> Self {
        Self {
            probe: probe.clone(),
            size: FIRST_WINDOW,
            is_relay: false,
            blocked: 0,
            busy_at: Instant::now(),
            received: 0,
        }
    }

    /// What it has from the pool. Contacts and relays are outside that.
    fn loan(&self) -> u32 {
        if self.is_relay || self.size == CONTACT_WINDOW { 0 } else { self.size - FIRST_WINDOW }
    }

    fn grow_to(&mut self, size: u32) {
        if size > self.size
            && let Some(connection) = self.probe.upgrade()
        {
            self.size = size;
            connection.set_receive_window(size.into());
        }
    }

    fn note_received(&mut self, total: u64) {
        if total >= self.received + BUSY_BYTES {
            self.received = total;
            self.busy_at = Instant::now();
        }
    }

    fn is_idle(&self) -> bool {
        self.busy_at.elapsed() > IDLE_TIME
    }
}
