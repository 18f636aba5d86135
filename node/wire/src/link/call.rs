//! The calling end of a link.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::StreamExt;
use tokio::sync::{mpsc, oneshot};

use super::{CALLER_SILENT_BEATS, CALLS_IN_FLIGHT, DialError, Dialer, Frame, Frames, beats};
use crate::Mutex;

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);

/// Why a call got no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    #[error("the connection is closed, or has too many calls in flight")]
    NotSent,
    /// The request may or may not have been carried out.
    #[error("the connection was lost")]
    Unanswered,
}

/// Which calls are refused first, when too many are in flight.
#[derive(Clone, Copy, Debug)]
pub enum Rank {
    /// Made for a client, and so as many as clients like.
    Ordinary,
    /// Needed for the ordinary ones to end, so it has room that they cannot take.
    Vital,
}

/// Sends requests and pairs them with their answers. It closes when its last clone is dropped.
pub struct Link<Q, A>(Arc<Shared<Q, A>>);

/// `None` once the link has closed.
type Shared<Q, A> = Mutex<Option<Open<Q, A>>>;

struct Open<Q, A> {
    requests: mpsc::UnboundedSender<Frame<Q>>,
    last_id: u64,
    silent_beats: u32,
    awaiting: BTreeMap<u64, oneshot::Sender<A>>,
}

impl<Q, A> Open<Q, A> {
    fn send_numbered(&mut self, body: Option<Q>) -> Option<u64> {
        self.last_id += 1;
        self.requests.send(Frame { id: self.last_id, body }).ok().map(|()| self.last_id)
    }
}

impl<Q, A> Clone for Link<Q, A> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<Q: Send + 'static, A: Send + 'static> Link<Q, A> {
    pub async fn open(dialer: &dyn Dialer<Q, A>, address: &str) -> Result<Self, DialError> {
        let (requests, mut queue) = mpsc::unbounded_channel();
        let outgoing = futures::stream::poll_fn(move |cx| queue.poll_recv(cx)).boxed();
        let dialing = tokio::time::timeout(DIAL_TIMEOUT, dialer.dial(address, outgoing));
        let silence = |_| DialError::new(address, "no Troth node answered within 3 s");
        let answers = dialing.await.map_err(silence)??;
        let open = Open { requests, last_id: 0, silent_beats: 0, awaiting: BTreeMap::new() };
        let shared = Arc::new(Mutex::new(Some(open)));
        tokio::spawn(receive(Arc::downgrade(&shared), answers));
        Ok(Self(shared))
    }

    /// Sends `request` at once, so that requests arrive in the order of the calls.
    pub fn call(&self, request: Q) -> impl Future<Output = Result<A, CallError>> + use<Q, A> {
        self.call_as(Rank::Ordinary, request)
    }

    /// Like [`Self::call`], for a request of any `rank`.
    pub fn call_as(
        &self,
        rank: Rank,
        request: Q,
    ) -> impl Future<Output = Result<A, CallError>> + use<Q, A> {
        let answer = self.send(rank, request);
        async { answer.ok_or(CallError::NotSent)?.await.map_err(|_| CallError::Unanswered) }
    }

    fn send(&self, rank: Rank, request: Q) -> Option<oneshot::Receiver<A>> {
        let limit = match rank {
            Rank::Ordinary => CALLS_IN_FLIGHT,
            Rank::Vital => 2 * CALLS_IN_FLIGHT,
        };
        let mut state = self.0.lock();
        let open = state.as_mut().filter(|open| open.awaiting.len() < limit)?;
        let id = open.send_numbered(Some(request))?;
        let (sender, receiver) = oneshot::channel();
        open.awaiting.insert(id, sender);
        Some(receiver)
    }

    /// Sends a request that needs no answer. It works outside a runtime too.
    pub fn tell(&self, request: Q) {
        if let Some(open) = &*self.0.lock() {
            let _ = open.requests.send(Frame { id: 0, body: Some(request) });
        }
    }

    pub fn is_open(&self) -> bool {
        self.0.lock().is_some()
    }

    /// Whether a ping has gone unanswered for a whole beat.
    pub fn is_quiet(&self) -> bool {
        self.0.lock().as_ref().is_some_and(|open| open.silent_beats > 1)
    }

    /// Hangs up, failing the calls in flight.
    pub fn close(&self) {
        self.0.lock().take();
    }
}

async fn receive<Q, A>(link: Weak<Shared<Q, A>>, mut answers: Frames<A>) {
    let mut beats = beats();
    loop {
        let frame = tokio::select! {
            biased;
            _ = beats.tick() => None,
            frame = answers.next() => if frame.is_some() { frame } else { break },
        };
        let Some(link) = link.upgrade() else { return };
        let mut state = link.lock();
        let Some(open) = state.as_mut() else { return };
        match frame {
            Some(Frame { id, body }) => {
                open.silent_beats = 0;
                if let Some((caller, body)) = open.awaiting.remove(&id).zip(body) {
                    let _ = caller.send(body);
                }
            }
            None if open.silent_beats == CALLER_SILENT_BEATS => break,
            None => {
                open.silent_beats += 1;
                open.send_numbered(None);
            }
        }
    }
    if let Some(link) = link.upgrade() {
        link.lock().take();
    }
}
