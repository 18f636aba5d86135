//! Runs a script's steps one at a time, and asks the node who waits for whom.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use goldenscript::{Block, Context};
use itertools::Itertools;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use troth_client::{Client, KeyRange, Options};
use troth_wire::pb;

use super::actor::Actor;
use super::step::{Call, Step};
use crate::connection::Connection;
use crate::database::{Database, fast_forward};

/// On the paused clock, where any sleep first lets all other tasks run until they have to wait.
const TURN: Duration = Duration::from_millis(1);
const STUCK_AFTER: Duration = Duration::from_secs(30);
/// Makes the calls that have no name. Its successful writes are left out of the transcript.
const NAMELESS: &str = "";

pub struct Scheduler {
    stage: Stage,
    runtime: Runtime,
}

struct Stage {
    database: Database,
    operator: Client,
    default_options: Options,
    seats: BTreeMap<String, Seat>,
    transcript: Vec<String>,
}

struct Seat {
    connection: Connection,
    /// `None` while it is making a call.
    actor: Option<Actor>,
    running: Option<JoinHandle<(Actor, String)>>,
    held_back: VecDeque<Call>,
    /// As last reported.
    waits_for: Option<String>,
}

impl Scheduler {
    pub fn new(split_at: BTreeSet<Bytes>) -> Self {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        let runtime = runtime.unwrap();
        let mut database = runtime.block_on(Database::create(split_at));
        let operator = runtime.block_on(database.client());
        let (default_options, seats, transcript) = Default::default();
        Self { stage: Stage { database, operator, default_options, seats, transcript }, runtime }
    }
}

impl goldenscript::Runner for Scheduler {
    type Command = Step;

    fn run(&mut self, step: &Step, context: &Context) -> Result<String, Box<dyn Error>> {
        let name = context.prefix.as_deref().unwrap_or(NAMELESS);
        self.runtime.block_on(async {
            self.stage.take(name, step).await;
            self.stage.settle(name).await;
        });
        Ok(String::new())
    }

    fn end_block(&mut self, _: &Block) -> Result<String, Box<dyn Error>> {
        Ok(self.stage.transcript.drain(..).join("\n"))
    }

    fn end_script(&mut self) -> Result<(), Box<dyn Error>> {
        self.stage.assert_nobody_waits();
        Ok(())
    }
}

impl Stage {
    async fn take(&mut self, name: &str, step: &Step) {
        match step {
            Step::Call(call) => self.seat(name).await.held_back.push_back(call.clone()),
            Step::Begin(options) => {
                let actor = self.seat(name).await.actor.as_mut().expect("it is not waiting");
                actor.start_over(options.clone());
            }
            Step::Reset(options) => {
                self.assert_nobody_waits();
                self.seats.clear();
                self.operator.delete_range(KeyRange::default()).await.unwrap();
                self.default_options = options.clone();
            }
            Step::Wait(time) => fast_forward(*time).await,
            Step::Crash => self.database.crash().await,
            Step::Restart => self.database.restart().await,
            Step::Disconnect => self.seats[name].connection.cut(),
            Step::Abort(victim) => {
                let id = self.seats[victim].connection.begun().pop().unwrap().to_string();
                if let Err(error) = self.operator.abort_transaction(&id).await {
                    self.report(name, &error.message);
                }
            }
            Step::Why => {
                let message = self.seats[name].actor.as_ref().unwrap().last_error.clone();
                self.report(name, &message);
            }
            Step::RoundTrips => {
                let count = self.seats[name].connection.take_round_trips();
                self.report(name, &format!("round trips: {count}"));
            }
        }
    }

    async fn seat(&mut self, name: &str) -> &mut Seat {
        if !self.seats.contains_key(name) {
            let connection = self.database.connect().await;
            let autocommits = name == NAMELESS || name.starts_with("db");
            let options = self.default_options.clone();
            let actor = Some(Actor::new(connection.client.clone(), autocommits, options));
            let (running, held_back, waits_for) = Default::default();
            self.seats
                .insert(name.into(), Seat { connection, actor, running, held_back, waits_for });
        }
        self.seats.get_mut(name).unwrap()
    }

    /// Starts the calls that can start, one by one, and reports what comes of each: first for the
    /// client that made it, then for the others.
    async fn settle(&mut self, name: &str) {
        let mut mover = Some(name.to_owned());
        while let Some(first) = mover {
            self.seats.get_mut(&first).map(Seat::start_next);
            let mut waits = self.come_to_rest().await;
            let names = self.seats.keys().cloned().sorted_by_key(|name| *name != first);
            for name in names {
                let news = self.seats.get_mut(&name).unwrap().news(waits.remove(&name)).await;
                news.inspect(|news| self.report(&name, news));
            }
            let is_ready = |seat: &Seat| seat.running.is_none() && !seat.held_back.is_empty();
            mover = self.seats.iter().find(|(_, seat)| is_ready(seat)).map(|(n, _)| n.clone());
        }
    }

    /// Returns who waits for whom, once each call has ended or waits for a lock, no commit is
    /// under way, and no deadlock is left to be broken.
    async fn come_to_rest(&self) -> BTreeMap<String, Vec<String>> {
        let began = Instant::now();
        loop {
            sleep(TURN).await;
            let listed = self.operator.transactions().await.unwrap();
            let waits = self.waits(&listed);
            let is_at_rest = |(name, seat): (&String, &Seat)| {
                let is_calling = seat.running.as_ref().is_some_and(|call| !call.is_finished());
                is_calling == waits.contains_key(name)
            };
            if self.seats.iter().all(is_at_rest)
                && listed.iter().all(|txn| txn.state() != pb::TransactionState::Committing)
                && !has_cycle(waits.clone())
            {
                return waits;
            }
            assert!(began.elapsed() < STUCK_AFTER, "after {:?}: {listed:?}", self.transcript);
        }
    }

    fn waits(&self, listed: &[pb::TransactionStatus]) -> BTreeMap<String, Vec<String>> {
        let waiting = listed.iter().filter(|txn| txn.wants.is_some());
        let names = |ids: &[String]| ids.iter().map(|id| self.with_names(id)).sorted().collect();
        waiting.map(|txn| (self.with_names(&txn.id), names(&txn.waits_for))).collect()
    }

    /// Puts each client's name in the place of its transactions' ids.
    fn with_names(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for (name, seat) in &self.seats {
            for id in seat.connection.begun() {
                text = text.replace(&id.to_string(), name);
            }
        }
        text
    }

    fn report(&mut self, name: &str, news: &str) {
        let news = self.with_names(news);
        match name {
            NAMELESS if news == "ok" => {}
            NAMELESS => self.transcript.push(news),
            _ => self.transcript.push(format!("{name}: {news}")),
        }
    }

    fn assert_nobody_waits(&self) {
        for (name, seat) in &self.seats {
            assert!(seat.running.is_none(), "{name} is left waiting for {:?}", seat.waits_for);
        }
    }
}

impl Seat {
    fn start_next(&mut self) {
        if self.running.is_none()
            && let Some(call) = self.held_back.pop_front()
        {
            let mut actor = self.actor.take().unwrap();
            self.running = Some(tokio::spawn(async move {
                let result = actor.perform(call).await;
                (actor, result)
            }));
        }
    }

    async fn news(&mut self, waits_for: Option<Vec<String>>) -> Option<String> {
        let waits_for = waits_for.map(|names| names.join(" and "));
        let before = std::mem::replace(&mut self.waits_for, waits_for.clone());
        if let Some(names) = waits_for {
            return (before.as_ref() != Some(&names)).then(|| format!("waits for {names}"));
        }
        let (actor, result) = self.running.take()?.await.unwrap();
        self.actor = Some(actor);
        Some(result)
    }
}

fn has_cycle(mut waits: BTreeMap<String, Vec<String>>) -> bool {
    while let Some((name, _)) =
        waits.iter().find(|(_, blockers)| !blockers.iter().any(|name| waits.contains_key(name)))
    {
        waits.remove(&name.clone());
    }
    !waits.is_empty()
}
