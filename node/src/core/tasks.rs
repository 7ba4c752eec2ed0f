//! A node's tasks, which all end when it stops.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Interval, MissedTickBehavior};

use super::Core;
use super::error::Stopped;

/// A task's value, whose type is hidden because tokio compiles several kilobytes for each type.
type Erased = Box<dyn Any + Send>;

impl Core {
    /// Runs a task until it ends or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        // Boxed, or each layer that wraps it would hold a copy, and be compiled for its type.
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task.boxed()));
    }

    /// As [`spawn`](Self::spawn), for a task that is not to begin until the node has been put
    /// together.
    pub(crate) fn spawn_at_start(&self, task: impl Future<Output = ()> + Send + 'static) {
        let started = self.started.clone();
        let task = task.boxed();
        self.spawn(async move {
            started.cancelled().await;
            task.await;
        });
    }

    /// Runs brief work that must not stop halfway. It finishes even if this future is dropped, and
    /// the node waits for it before it closes its files.
    pub async fn finish<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        downcast(joined(self.tasks.spawn(work.map(erase).boxed())).await)
    }

    /// As [`finish`](Self::finish), with `lock` held from before `work` begins until it ends.
    pub(crate) async fn finish_locked<T: Send + 'static>(
        &self,
        lock: &Arc<Mutex<()>>,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let lock = lock.clone();
        let work = work.boxed();
        self.finish(async move {
            let _guard = lock.lock().await;
            work.await
        })
        .await
    }

    /// Runs work that waits for the disk. It finishes even if the future is dropped.
    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let core = self.clone();
        let work: Box<dyn FnOnce() -> Erased + Send> = Box::new(move || erase(work(&core)));
        downcast(joined(self.tasks.spawn_blocking(work)).await)
    }
}

fn erase(value: impl Any + Send) -> Erased {
    Box::new(value)
}

fn downcast<T: Any>(value: Erased) -> T {
    *value.downcast().expect("it has the type that its work returns")
}

/// The value of a task that nothing aborts.
pub(crate) async fn joined<T>(task: JoinHandle<T>) -> T {
    match task.await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this future too.
        Err(_) => std::future::pending().await,
    }
}

/// Sends a task a command, and waits for its reply.
pub(crate) async fn ask<C, T>(
    task: &mpsc::Sender<C>,
    command: impl FnOnce(oneshot::Sender<T>) -> C,
) -> Result<T, Stopped> {
    let (reply, answer) = oneshot::channel();
    task.send(command(reply)).await.or(Err(Stopped))?;
    answer.await.or(Err(Stopped))
}

/// Ticks at once, and then after each `period`, without catching up on ticks that were missed.
pub(crate) fn every(period: Duration) -> Interval {
    let mut interval = tokio::time::interval(period);
    interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
    interval
}
