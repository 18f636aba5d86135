//! The simulator: the production server and client, a whole cluster on one thread.
//!
//! Each machine has a runtime of its own with a paused clock, and a disk in memory. The world
//! steps them in turn and carries frames between them. One seed decides everything, so a run can
//! be repeated exactly.

mod faults;
mod host;
mod network;
mod topology;
mod world;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use troth_client::Client;
use troth_server::{Bug, Contents};

use self::faults::Fault;
use self::world::World;
use crate::history::{History, Outcome};
use crate::workload::{Mix, Watcher, Workload};

const FAULTY_MS: u64 = 10_000;
/// For every lease, silence and sweep to have had its time, twice over.
const RECOVERY_MS: u64 = 40_000;

/// What a sound run did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub committed: usize,
    pub not_committed: usize,
    pub faults: usize,
    /// Differs between two runs that differ at all in their histories or their traffic.
    pub digest: u64,
}

/// Runs one seed, with `bug` planted in every node. An error is a broken promise.
pub fn run(seed: u64, bug: Option<Bug>) -> Result<Summary> {
    simulate(seed, bug, Mix::Everything).map(|(summary, _)| summary)
}

/// Runs only strictly serializable transactions, and leaves the judging of them to the caller.
pub fn strict_history(seed: u64, bug: Option<Bug>) -> Result<History> {
    simulate(seed, bug, Mix::Strict).map(|(_, history)| history)
}

fn simulate(seed: u64, bug: Option<Bug>, mix: Mix) -> Result<(Summary, History)> {
    Bug::plant(bug);
    let mut world = World::new(seed);
    let admin = world.connect()?;
    let founder = admin.clone();
    world.finish(
        "init",
        10_000,
        async move { Ok(founder.init(None, Workload::split_at()).await?) },
    )?;

    world.admin = Some(admin.clone());

    let workload = world.clients.0.block_on(async { Arc::new(Workload::new(mix)) });
    let mut watcher = None;
    if mix == Mix::Everything && world.random.bool() {
        let (client, mut random) = (world.connect()?, world.random.fork());
        let starting = async move { Watcher::start(client, &mut random).await };
        let started = world.finish("starting a watch", 10_000, starting)?;
        watcher =
            Some(world.clients.0.spawn(started.follow(workload.clone(), world.random.fork())));
    }

    let mut clients = Vec::new();
    for _ in 0..world.random.usize(2..9) {
        let timeout = Duration::from_millis([400, 2_000, 10_000][world.random.usize(..3)]);
        let (client, random) = (world.connect()?.with_timeout(timeout), world.random.fork());
        clients.push(world.clients.0.spawn(workload.clone().drive(client, random)));
    }

    for place in (0..world.founders).filter(|_| mix == Mix::Everything) {
        let (client, random) = (world.connect_only_to(place)?, world.random.fork());
        let ticking = workload.clone().tick(client, (place, world.founders), random);
        clients.push(world.clients.0.spawn(ticking));
    }

    let (kinds, until_ms) = (world.choose_faults(), world.now_ms + FAULTY_MS);
    let longest_calm_ms = [400, 1_200, 3_000][world.random.usize(..3)];
    let (mut faults, are_apart) = (0, world.random.u8(..4) == 0);
    while world.now_ms < until_ms {
        let (calm_ms, fault) =
            (world.random.u64(..longest_calm_ms), kinds[world.random.usize(..kinds.len())]);
        world.run_for(calm_ms)?;
        world.inject(fault);
        faults += 1;
        while are_apart && !world.repairs.is_empty() {
            world.step()?;
        }
    }
    world.repair_all();

    workload.stop();
    world.finish("the clients' last transactions", 2 * RECOVERY_MS, async {
        futures::future::try_join_all(clients).await?.into_iter().collect::<Result<()>>()
    })?;
    let may_forget = kinds.contains(&Fault::LongSuspension);
    let admin = admin.with_timeout(Duration::from_millis(RECOVERY_MS));
    let (closing, audited) = (admin.clone(), workload.clone());
    let history = world.finish("the audit", RECOVERY_MS, async move {
        audited.audit(&closing, may_forget).await
    })?;
    if let Some(watcher) = watcher {
        let closing = admin.clone();
        world.finish("the watch", RECOVERY_MS, async { watcher.await??.audit(closing).await })?;
    }
    converge(&mut world, &admin, &workload)?;

    let mut digest = DefaultHasher::new();
    (&history, world.now_ms, world.network.frames_delivered).hash(&mut digest);
    let committed =
        history.txns.iter().filter(|txn| matches!(txn.outcome, Outcome::Committed(_))).count();
    let summary = Summary {
        committed,
        not_committed: history.txns.len() - committed,
        faults,
        digest: digest.finish(),
    };
    Ok((summary, history))
}

/// With the faults and the clients gone, every change must come to its end, no lock or staged write
/// may stay, and replicas must agree.
fn converge(world: &mut World, admin: &Client, workload: &Arc<Workload>) -> Result<()> {
    let deadline_ms = world.now_ms + RECOVERY_MS;
    loop {
        let (admin, workload) = (admin.clone(), workload.clone());
        let (holders, status) =
            world.finish("looking at the cluster", RECOVERY_MS, async move {
                workload.roll_back_orphans(&admin).await?;
                Ok((admin.transactions().await?, admin.status().await?))
            })?;
        let check = || {
            ensure!(holders.is_empty(), "locks were left behind: {holders:?}");
            ensure!(status.is_settled(), "a move or a split is stuck: {status:?}");
            let contents = world
                .hosts
                .iter()
                .map(|host| host.with_node(|node| node.map(|node| node.contents())));
            let contents: Vec<Contents> = contents.flatten().flatten_ok().try_collect()?;
            let seats = status
                .shards
                .iter()
                .flat_map(|shard| &shard.group)
                .flat_map(|group| &group.replicas);
            let seats = seats.filter(|id| status.node(id).is_some_and(|node| node.live)).count();
            ensure!(contents.len() == seats, "nodes hold {} replicas, not {seats}", contents.len());
            for (replica, other) in contents.iter().cartesian_product(&contents) {
                let group = replica.group;
                ensure!(replica.unfinished == 0, "{group} has unfinished transactions");
                ensure!(group != other.group || replica == other, "replicas of {group} differ");
            }
            Ok(())
        };
        match check() {
            Ok(()) => break,
            Err(error) if world.now_ms > deadline_ms => bail!(error),
            Err(_) => world.run_for(250)?,
        }
    }
    let admin = admin.with_timeout(Duration::from_secs(10));
    world.finish("verifying", RECOVERY_MS, async move {
        let mut differing = Vec::new();
        admin.verify(|stretch| differing.extend(stretch.differs().then_some(stretch))).await?;
        ensure!(differing.is_empty(), "checksums differ: {differing:?}");
        Ok(())
    })
}
