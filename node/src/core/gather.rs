//! Lets work that is ready together share a signature and a sync, with no timer.

use tokio::sync::mpsc;
use tokio::task::yield_now;

/// `first`, what is queued behind it, and what tasks that are ready to run go on to queue, until
/// there are `count` items or they hold `bytes`.
///
/// Tokio runs a task that has just been woken ahead of the others, so without a yield `first`
/// would mostly go alone. On an idle runtime the yield returns at once.
pub(crate) async fn gather<T>(
    first: T,
    queue: &mut mpsc::Receiver<T>,
    (count, bytes): (usize, usize),
    size: impl Fn(&T) -> usize,
) -> Vec<T> {
    let mut held = size(&first);
    let mut run = vec![first];
    let mut has_yielded = false;
    while run.len() < count && held < bytes {
        match queue.try_recv() {
            Ok(next) => {
                held += size(run.push_mut(next));
                has_yielded = false;
            }
            Err(_) if has_yielded => break,
            Err(_) => {
                yield_now().await;
                has_yielded = true;
            }
        }
    }
    run
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn it_takes_what_ready_tasks_send_and_waits_for_nothing_else() {
        let (sender, mut queue) = mpsc::channel(8);
        for n in 1..=4 {
            let sender = sender.clone();
            tokio::spawn(async move { sender.send(n).await });
        }
        assert_eq!(gather(0, &mut queue, (2, 100), |n| *n).await, [0, 1]);
        assert_eq!(gather(0, &mut queue, (9, 5), |n| *n).await, [0, 2, 3]);
        assert_eq!(gather(0, &mut queue, (9, 100), |n| *n).await, [0, 4]);
    }
}
