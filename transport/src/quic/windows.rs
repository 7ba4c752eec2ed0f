//! How many unread bytes each QUIC peer may leave here, and all strangers together.
//!
//! quinn neither reports unread bytes nor takes back credit, so what is bounded is the sum of the
//! windows. Every connection starts with a small one. A stranger that fills its window borrows a larger
//! one from a pool, until its connection ends or it becomes a contact.

use std::collections::HashMap;
use std::sync::Arc;

use libp2p_swarm::ConnectionId;
use parking_lot::Mutex;
use quinn::ConnectionStats;

use super::Probe;
use crate::Standing;

/// 160 Mbit/s at 100 ms.
pub(super) const STREAM_WINDOW: u32 = 2 << 20;
/// 20 Mbit/s at 100 ms, and what a stream starts with on TCP.
pub(super) const FIRST_WINDOW: u32 = 256 << 10;
/// The most that a stranger's window grows to. Above one stream's window, so that a stream that waits
/// does not stall the others.
pub(super) const STRANGER_WINDOW: u32 = 4 * STREAM_WINDOW;
/// The answers to 64 calls may all wait for slow readers, and quinn gives no more credit until an
/// eighth of the window has been read.
const CONTACT_WINDOW: u32 = 80 * STREAM_WINDOW;

/// What strangers may borrow between them, beyond their first windows.
const POOL: u32 = 64 << 20;
/// A loan is at most one part in this many of what the other loans leave, so latecomers get some too.
const PARTS: u32 = 8;
/// How many times larger a window becomes in one step.
const GROWTH: u32 = 4;

/// The receive windows of a network's QUIC connections. Clones share them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Windows(Arc<Mutex<HashMap<ConnectionId, Window>>>);

#[derive(Debug)]
struct Window {
    probe: Probe,
    /// What it has from the pool. A contact's has `None`, and is outside the pool.
    loan: Option<u32>,
    /// How many `DATA_BLOCKED` frames the peer had sent when the window last grew.
    blocked: u64,
}

impl Windows {
    /// Gives a contact's connection its large window, or puts a former contact's back among strangers'.
    pub(crate) fn set_standing(&self, id: ConnectionId, probe: &Probe, standing: Standing) {
        let Some(connection) = probe.upgrade() else { return };
        let mut windows = self.0.lock();
        let window = windows.entry(id).or_insert_with(|| Window::new(probe));
        window.loan = (standing != Standing::Contact).then(|| window.loan.unwrap_or(0));
        connection.set_receive_window(window.size().into());
    }

    /// Widens a stranger's window if it has said that it is held back by it, and the pool allows.
    pub(crate) fn tick(&self, id: ConnectionId, probe: &Probe, stats: &ConnectionStats) {
        let mut windows = self.0.lock();
        let window = windows.entry(id).or_insert_with(|| Window::new(probe));
        let size = window.size();
        let blocked = stats.frame_rx.data_blocked;
        let Some(loan) = window.loan.filter(|_| blocked > window.blocked) else { return };

        let lent: u32 = windows.values().filter_map(|window| window.loan).sum();
        let wanted = (size * GROWTH).min(STRANGER_WINDOW) - FIRST_WINDOW;
        let larger = wanted.min((POOL - (lent - loan)) / PARTS);
        if larger > loan
            && let Some(window) = windows.get_mut(&id)
            && let Some(connection) = probe.upgrade()
        {
            window.loan = Some(larger);
            window.blocked = blocked;
            connection.set_receive_window(window.size().into());
        }
    }

    /// Returns the loans of connections that have ended to the pool.
    pub(crate) fn tidy(&self) {
        self.0.lock().retain(|_, window| window.probe.strong_count() > 0);
    }
}

impl Window {
    fn new(probe: &Probe) -> Self {
        Self { probe: probe.clone(), loan: Some(0), blocked: 0 }
    }

    fn size(&self) -> u32 {
        self.loan.map_or(CONTACT_WINDOW, |loan| FIRST_WINDOW + loan)
    }
}
