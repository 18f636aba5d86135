use std::future::pending;

use futures::{FutureExt, StreamExt, stream};
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::*;

struct Transport<F>(F);

impl<F: Fn(Frames<u64>) -> Frames<u64> + Send + Sync> Dialer<u64, u64> for Transport<F> {
    fn dial(
        &self,
        _: &str,
        requests: Frames<u64>,
    ) -> BoxFuture<'static, Result<Frames<u64>, DialError>> {
        std::future::ready(Ok(self.0(requests))).boxed()
    }
}

fn echo_after_seconds(requests: Frames<u64>) -> Frames<u64> {
    serve(requests, pending(), |seconds| sleep(Duration::from_secs(seconds)).map(move |()| seconds))
}

#[tokio::test(start_paused = true)]
async fn answers_find_their_calls_in_any_order_and_however_late() {
    let link = Link::open(&Transport(echo_after_seconds), "").await.unwrap();
    assert_eq!(tokio::join!(link.call(60), link.call(1), link.call(0)), (Ok(60), Ok(1), Ok(0)));
}

#[tokio::test(start_paused = true)]
async fn a_caller_hangs_up_on_a_silent_node() {
    let mute = Transport(|requests: Frames<u64>| requests.filter(|_| async { false }).boxed());
    let link = Link::open(&mute, "").await.unwrap();
    let start = Instant::now();
    assert_eq!(link.call(1).await, Err(CallError::Unanswered));
    assert_eq!(start.elapsed().as_secs(), 3);
    assert_eq!(link.call(1).await, Err(CallError::NotSent));
}

#[tokio::test(start_paused = true)]
async fn a_node_drops_the_handler_of_a_silent_caller() {
    let (held, dropped) = oneshot::channel::<()>();
    let start = Instant::now();
    let _answers = serve(stream::pending().boxed(), pending(), move |request: u64| {
        let _held = &held;
        std::future::ready(request)
    });
    assert!(dropped.await.is_err());
    assert_eq!(start.elapsed().as_secs(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_repeated_frame_is_carried_out_once() {
    let doubling = Transport(|requests: Frames<u64>| {
        let twice = requests.flat_map(|frame| stream::iter([frame.clone(), frame])).boxed();
        let mut count = 0;
        serve(twice, pending(), move |_| {
            count += 1;
            std::future::ready(count)
        })
    });
    let link = Link::open(&doubling, "").await.unwrap();
    assert_eq!((link.call(0).await, link.call(0).await), (Ok(1), Ok(2)));
}

#[tokio::test(start_paused = true)]
async fn calls_beyond_the_limit_are_refused_unsent_unless_they_are_vital() {
    let link = Link::open(&Transport(echo_after_seconds), "").await.unwrap();
    let _in_flight: Vec<_> = (0..CALLS_IN_FLIGHT).map(|_| link.call(1)).collect();
    assert_eq!(link.call(0).await, Err(CallError::NotSent));
    assert_eq!(link.call_as(Rank::Vital, 0).await, Ok(0));
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_never_reads_is_hung_up_on_and_its_answers_are_dropped() {
    let answer = std::sync::Arc::new(());
    let chatter =
        stream::iter(1..).then(|id| sleep(BEAT).map(move |()| Frame { id, body: Some(()) }));
    let given = answer.clone();
    let _unread = serve(chatter.boxed(), pending(), move |()| std::future::ready(given.clone()));
    sleep(Duration::from_secs(4)).await;
    assert!(std::sync::Arc::strong_count(&answer) > 5);
    sleep(Duration::from_secs(3)).await;
    assert_eq!(std::sync::Arc::strong_count(&answer), 1);
}
