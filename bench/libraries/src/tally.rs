//! The load, which is the same for every library.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};

/// Gossipsub forms its meshes at its heartbeat.
const SETTLE: Duration = Duration::from_secs(2);
const PROBE_TIME: Duration = Duration::from_millis(200);
const PROBES: u64 = 100;
/// A message that is not everywhere this long after the end is lost.
const DRAIN: Duration = Duration::from_secs(3);

pub struct Outcome {
    pub per_second: f64,
    pub lost: usize,
}

pub struct Tally {
    /// A bit for each subscriber, by its node's number.
    everyone: u64,
    window: usize,
    room: Semaphore,
    /// For each message on its way, who still lacks it.
    lacking: Mutex<HashMap<u64, u64>>,
}

impl Tally {
    pub fn new(subscribers: usize, window: usize) -> Self {
        let everyone = ((1 << subscribers) - 1) << 1;
        Self { everyone, window, room: Semaphore::new(0), lacking: Mutex::default() }
    }

    /// Notes that a node's application has been given a message.
    pub fn hear(&self, node: usize, payload: &[u8]) {
        let Some(number) = payload.first_chunk().copied().map(u64::from_be_bytes) else { return };
        let mut all = self.lacking.lock();
        let Some(lacking) = all.get_mut(&number) else { return };
        *lacking &= !(1 << node);
        if *lacking == 0 {
            all.remove(&number);
            self.room.add_permits(1);
        }
    }

    /// Waits until a message reaches everyone, and then keeps the window full for `time`.
    pub async fn drive(
        &self,
        publish: mpsc::Sender<Bytes>,
        bytes: usize,
        time: Duration,
    ) -> Result<Outcome> {
        let mut payload: Vec<u8> =
            std::iter::repeat_with(|| fastrand::u8(..)).take(bytes).collect();
        let mut send = async |number: u64| {
            payload[..8].copy_from_slice(&number.to_be_bytes());
            self.lacking.lock().insert(number, self.everyone);
            publish.send(Bytes::copy_from_slice(&payload)).await
        };
        sleep(SETTLE).await;
        for probe in 1.. {
            ensure!(probe < PROBES, "no message reaches every subscriber");
            send(probe).await?;
            if timeout(PROBE_TIME, self.room.acquire()).await.is_ok() {
                break;
            }
        }
        self.lacking.lock().clear();
        self.room.forget_permits(usize::MAX);
        self.room.add_permits(self.window);

        let began = Instant::now();
        let mut sent = 0;
        let load = async {
            while began.elapsed() < time {
                self.room.acquire().await?.forget();
                send(PROBES + sent).await?;
                sent += 1;
            }
            anyhow::Ok(())
        };
        timeout(2 * time, load).await.unwrap_or(Ok(()))?;
        let stopped = began.elapsed();
        let drained = timeout(DRAIN, self.room.acquire_many(self.window as u32)).await;
        let elapsed = if drained.is_ok() { began.elapsed() } else { stopped };
        let lost = self.lacking.lock().len();
        Ok(Outcome { per_second: (sent as f64 - lost as f64) / elapsed.as_secs_f64(), lost })
    }
}
