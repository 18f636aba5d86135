//! The commands of a script. `none` stands for an absent value, and `a..b` for a range.

use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use goldenscript::{ArgumentConsumer, Command};
use troth_client::{Batch, KeyRange, Lock, Options, Scan};

type Parsed<T> = Result<T, Box<dyn Error>>;

pub enum Step {
    /// Done by the client that the line names.
    Call(Call),
    /// `begin [LEVEL] [read_only] [lock_timeout=S] [idle_timeout=S] [stale=S]`
    Begin(Options),
    /// `reset [LEVEL]`: ends every transaction, deletes every key, and sets the default level.
    Reset(Options),
    /// `wait SECONDS`
    Wait(Duration),
    /// `crash`: a power cut and a recovery.
    Crash,
    /// `restart`: a clean stop, which checkpoints, and a start.
    Restart,
    /// `disconnect`: breaks the client's link, even while it waits.
    Disconnect,
    /// `abort NAME`: what an operator does to that client's transaction.
    Abort(String),
    /// `why`: the message of the client's last error.
    Why,
    /// `round_trips`: how many the client has made since it was last asked.
    RoundTrips,
}

#[derive(Clone)]
pub enum Call {
    /// `get KEY... [lock=L]`
    Get(Vec<Bytes>, Option<Lock>),
    /// `scan RANGE [reverse] [limit=N] [lock=L]`
    Scan(Scan),
    /// `count RANGE`, with the options of `scan`: how many keys hold each value.
    Count(Scan),
    /// `put KEY VALUE...`, or `fill PREFIX COUNT VALUE [bytes=N]`, which pads the value.
    Put(Vec<(Bytes, Bytes)>),
    Insert(Bytes, Bytes),
    Delete(Bytes),
    DeleteRange(KeyRange),
    Add(Bytes, i64),
    /// `compare_and_set KEY EXPECTED NEW`
    CompareAndSet(Bytes, Option<Bytes>, Option<Bytes>),
    /// `batch (expect KEY VALUE | put KEY VALUE | delete KEY | add KEY DELTA)...`
    Batch(Batch),
    Savepoint(String),
    RollbackTo(String),
    Release(String),
    Commit,
    Rollback,
    /// Rolls back, and confirms that the locks held.
    Abandon,
    /// Begins the next attempt, as a retry loop would.
    Retry,
    Prepare(String),
    CommitPrepared(String),
    RollbackPrepared(String),
    Prepared,
}

impl Step {
    /// Of a long run of keys, only the first and the middle one.
    pub fn written_keys(&self) -> Vec<Bytes> {
        match self {
            Self::Call(Call::Put(pairs)) => {
                let stride = if pairs.len() > 10 { pairs.len().div_ceil(2) } else { 1 };
                pairs.iter().step_by(stride).map(|(key, _)| key.clone()).collect()
            }
            Self::Call(Call::Insert(key, _) | Call::Add(key, _)) => vec![key.clone()],
            _ => Vec::new(),
        }
    }
}

impl TryFrom<&Command> for Step {
    type Error = Box<dyn Error>;

    fn try_from(command: &Command) -> Parsed<Self> {
        let mut args = Args(command.consume_args());
        let step = match command.name.as_str() {
            "begin" => Self::Begin(args.options()?),
            "reset" => Self::Reset(args.options()?),
            "wait" => Self::Wait(Duration::from_secs_f64(args.word()?.parse()?)),
            "crash" => Self::Crash,
            "restart" => Self::Restart,
            "disconnect" => Self::Disconnect,
            "abort" => Self::Abort(args.word()?),
            "why" => Self::Why,
            "round_trips" => Self::RoundTrips,
            name => Self::Call(args.call(name)?),
        };
        args.0.reject_next().map(|()| step)
    }
}

struct Args<'a>(ArgumentConsumer<'a>);

impl Args<'_> {
    fn call(&mut self, name: &str) -> Parsed<Call> {
        Ok(match name {
            "get" => Call::Get(std::iter::from_fn(|| self.bytes().ok()).collect(), self.lock()?),
            "scan" => Call::Scan(self.scan()?),
            "count" => Call::Count(self.scan()?),
            "put" => Call::Put(self.pairs()?),
            "fill" => Call::Put(self.numbered_pairs()?),
            "insert" => Call::Insert(self.bytes()?, self.bytes()?),
            "delete" => Call::Delete(self.bytes()?),
            "delete_range" => Call::DeleteRange(self.range()?),
            "add" => Call::Add(self.bytes()?, self.word()?.parse()?),
            "compare_and_set" => Call::CompareAndSet(self.bytes()?, self.value()?, self.value()?),
            "batch" => Call::Batch(self.batch()?),
            "savepoint" => Call::Savepoint(self.word()?),
            "rollback_to" => Call::RollbackTo(self.word()?),
            "release" => Call::Release(self.word()?),
            "commit" => Call::Commit,
            "rollback" => Call::Rollback,
            "abandon" => Call::Abandon,
            "retry" => Call::Retry,
            "prepare" => Call::Prepare(self.word()?),
            "commit_prepared" => Call::CommitPrepared(self.word()?),
            "rollback_prepared" => Call::RollbackPrepared(self.word()?),
            "prepared" => Call::Prepared,
            _ => return Err("unknown command".into()),
        })
    }

    fn word(&mut self) -> Parsed<String> {
        Ok(self.0.next_pos().ok_or("an argument is missing")?.to_owned())
    }

    fn bytes(&mut self) -> Parsed<Bytes> {
        self.word().map(Bytes::from)
    }

    fn value(&mut self) -> Parsed<Option<Bytes>> {
        Ok(Some(self.bytes()?).filter(|value| value != "none"))
    }

    fn lock(&mut self) -> Parsed<Option<Lock>> {
        Ok(self.0.take_key("lock").map(str::parse).transpose()?)
    }

    fn seconds(&mut self, name: &str) -> Parsed<Option<Duration>> {
        Ok(self.0.take_key(name).map(str::parse).transpose()?.map(Duration::from_secs_f64))
    }

    /// A word without `..` is a prefix.
    fn range(&mut self) -> Parsed<KeyRange> {
        let word = self.word()?;
        let Some((start, end)) = word.split_once("..") else { return Ok(KeyRange::prefix(word)) };
        let end = (!end.is_empty()).then(|| end.to_owned().into());
        Ok(KeyRange { start: start.to_owned().into(), end })
    }

    fn scan(&mut self) -> Parsed<Scan> {
        let scan = Scan::new(self.range()?).lock(self.lock()?);
        let scan = scan.limit(self.0.take_key("limit").map_or(Ok(u64::MAX), str::parse)?);
        match self.0.next_pos() {
            None => Ok(scan),
            Some("reverse") => Ok(scan.reverse(true)),
            Some(word) => Err(format!("a scan cannot be {word}").into()),
        }
    }

    fn pairs(&mut self) -> Parsed<Vec<(Bytes, Bytes)>> {
        let mut pairs = Vec::new();
        while let Ok(key) = self.bytes() {
            pairs.push((key, self.bytes()?));
        }
        Ok(pairs)
    }

    fn numbered_pairs(&mut self) -> Parsed<Vec<(Bytes, Bytes)>> {
        let (prefix, count, value) = (self.word()?, self.word()?.parse::<u32>()?, self.word()?);
        let width: usize = self.0.take_key("bytes").map_or(Ok(0), str::parse)?;
        let value = Bytes::from(format!("{value:width$}"));
        Ok((0..count).map(|n| (format!("{prefix}{n:05}").into(), value.clone())).collect())
    }

    fn batch(&mut self) -> Parsed<Batch> {
        let mut batch = Batch::default();
        while let Some(word) = self.0.next_pos() {
            match word {
                "expect" => batch.expect(self.bytes()?, self.value()?),
                "put" => batch.put(self.bytes()?, self.bytes()?),
                "delete" => batch.delete(self.bytes()?),
                "add" => batch.add(self.bytes()?, self.word()?.parse()?),
                _ => return Err(format!("a batch cannot {word}").into()),
            };
        }
        Ok(batch)
    }

    fn options(&mut self) -> Parsed<Options> {
        let mut options = Options { stale: self.seconds("stale")?, ..Options::default() };
        options.lock_timeout = self.seconds("lock_timeout")?.unwrap_or(options.lock_timeout);
        options.idle_timeout = self.seconds("idle_timeout")?.or(options.idle_timeout);
        while let Some(word) = self.0.next_pos() {
            match word {
                "optimistic" => options.optimistic = true,
                "read_only" => options.read_only = true,
                level => options.isolation = level.parse()?,
            }
        }
        Ok(options)
    }
}
