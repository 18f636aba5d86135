//! One node of three is slow, full or cut off.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::trio::{LARGE_BYTES, Trio};

/// Fills about 35 segments a second.
async fn write_for(trio: &Trio, seconds: u32) {
    for number in 0..250 * seconds {
        trio.client.put("key", vec![number as u8; LARGE_BYTES]).await.unwrap();
        sleep(Duration::from_millis(4)).await;
    }
}

async fn assert_catches_up(trio: &Trio, follower: usize) {
    let contents = |number| trio.node(number).contents().unwrap();
    let began = Instant::now();
    while contents(follower) != contents((follower + 1) % 3) {
        assert!(began.elapsed() < Duration::from_secs(120), "it never caught up");
        sleep(Duration::from_secs(1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_live_follower_that_cannot_keep_up_does_not_make_the_leaders_log_grow_for_ever() {
    let trio = Trio::start().await;
    let (leader, slow) = trio.roles();
    // An append holds 300 entries at most.
    trio.port(slow, |port| port.delay_of_large = Duration::from_secs(3));
    for _ in 0..30 {
        write_for(&trio, 1).await;
        assert!(trio.segments(leader) < 250, "{} segments", trio.segments(leader));
    }
    assert_catches_up(&trio, slow).await;
}

#[tokio::test(start_paused = true)]
async fn no_snapshot_is_sent_to_a_full_disk_until_it_has_room() {
    let trio = Trio::start().await;
    let (_, full) = trio.roles();
    trio.port(full, |port| port.is_cut = true);
    write_for(&trio, 2).await;
    trio.disks[full].look_full(true);
    sleep(Duration::from_secs(5)).await;
    trio.port(full, |port| port.is_cut = false);
    sleep(Duration::from_secs(5)).await;

    trio.port(full, |port| port.links = 0);
    sleep(Duration::from_secs(5)).await;
    assert_eq!(trio.port(full, |port| port.links), 0);
    trio.disks[full].look_full(false);
    assert_catches_up(&trio, full).await;
}

#[tokio::test(start_paused = true)]
async fn a_client_behind_a_load_balancer_leaves_a_node_that_is_cut_off() {
    static DIALS: AtomicUsize = AtomicUsize::new(0);
    let trio = Trio::start().await;
    let client = trio.connect(|to| (to == "0").then(|| DIALS.fetch_add(1, Relaxed) % 3)).await;
    client.put("key", "before").await.unwrap();

    trio.port(0, |port| port.is_cut = true);
    sleep(Duration::from_secs(5)).await;
    client.put("key", "after").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_write_through_a_node_that_was_long_cut_off_does_not_end_unknown() {
    let trio = Trio::start().await;
    let (_, cut_off) = trio.roles();
    let client = trio.connect(move |_| Some(cut_off)).await;
    trio.port(cut_off, |port| port.is_cut = true);
    sleep(Duration::from_secs(15 * 60)).await;

    let heal = async {
        sleep(Duration::from_millis(100)).await;
        trio.port(cut_off, |port| port.is_cut = false);
    };
    let (sum, ()) = tokio::join!(client.add("key", 1), heal);
    assert_eq!(sum, Ok(1));
}
