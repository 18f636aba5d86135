//! The answering end of a link.

use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures::{FutureExt, StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::{CALLS_IN_FLIGHT, Frame, Frames, NODE_SILENT_BEATS, beats};
use crate::Mutex;

/// The answers that wait for the caller to read them, each with its slot.
struct Outbox<A> {
    answers: mpsc::UnboundedReceiver<(Frame<A>, OwnedSemaphorePermit)>,
    /// For how long there have been some, and none has been taken.
    stalled_beats: u32,
}

impl<A> Outbox<A> {
    fn poll_next(&mut self, cx: &mut Context) -> Poll<Option<Frame<A>>> {
        let answer = ready!(self.answers.poll_recv(cx));
        self.stalled_beats = 0;
        Poll::Ready(answer.map(|(frame, _slot)| frame))
    }

    fn is_stalled_after_beat(&mut self) -> bool {
        self.stalled_beats += u32::from(!self.answers.is_empty());
        self.stalled_beats > NODE_SILENT_BEATS
    }

    /// A caller that does not read would otherwise keep them in memory.
    fn discard(&mut self) {
        self.answers.close();
        while self.answers.try_recv().is_ok() {}
    }
}

/// Answers `requests` concurrently, until they end or fall silent, the answers go unread, or
/// `stop` completes. Then it drops `handler`; the answers under way still run to their end.
///
/// Each answer runs up to its first wait before the next request is read, so what it does until
/// then is done in the caller's order.
pub fn serve<Q, A, F>(
    mut requests: Frames<Q>,
    stop: impl Future<Output = ()> + Send + 'static,
    mut handler: impl FnMut(Q) -> F + Send + 'static,
) -> Frames<A>
where
    Q: Send + 'static,
    A: Send + 'static,
    F: Future<Output = A> + Send + 'static,
{
    let (answers, unread) = mpsc::unbounded_channel();
    let outbox = Arc::new(Mutex::new(Outbox { answers: unread, stalled_beats: 0 }));
    let outgoing = outbox.clone();
    let reader = tokio::spawn(async move {
        // A slot is held until its answer has left. A caller that keeps to its own limit, and
        // reads its answers, never runs out.
        let slots = Arc::new(Semaphore::new(4 * CALLS_IN_FLIGHT));
        let mut stop = std::pin::pin!(stop);
        let mut beats = beats();
        let (mut silent_beats, mut last_id) = (0, 0);
        while silent_beats <= NODE_SILENT_BEATS {
            let Frame { id, body } = tokio::select! {
                biased;
                _ = beats.tick() => {
                    silent_beats += 1;
                    if outbox.lock().is_stalled_after_beat() { break } else { continue }
                }
                frame = requests.next() => match frame { Some(frame) => frame, None => break },
                () = &mut stop => break,
            };
            silent_beats = 0;
            if (1..=last_id).contains(&id) {
                continue;
            }
            last_id = last_id.max(id);
            let Ok(slot) = slots.clone().try_acquire_owned() else { break };
            let (answers, answer) = (answers.clone(), body.map(&mut handler));
            start(async move {
                let body = futures::future::OptionFuture::from(answer).await;
                if id != 0 {
                    let _ = answers.send((Frame { id, body }, slot));
                }
            });
        }
        outbox.lock().discard();
    });
    stream::poll_fn(move |cx| outgoing.lock().poll_next(cx)).take_until(reader).boxed()
}

/// Runs `task` here as far as it goes without waiting, and spawns what is left.
fn start(task: impl Future<Output = ()> + Send + 'static) {
    let mut task = task.boxed();
    let mut first_steps = tokio::task::unconstrained(&mut task);
    if first_steps.poll_unpin(&mut Context::from_waker(Waker::noop())).is_pending() {
        tokio::spawn(task);
    }
}
