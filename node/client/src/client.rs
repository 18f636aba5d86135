//! The handle on a cluster.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use troth_wire::grpc::GrpcDialer;
use troth_wire::pb::{request, response};
use troth_wire::{ClientDialer, Code, Error, Result, limits};

use crate::gateways::{Gateway, Gateways};
use crate::ids::Ids;
use crate::{Options, Retry, Transaction, Url};

/// How long one node may try to reach the rest of the cluster before another is asked.
const PATIENCE_PER_NODE: Duration = Duration::from_secs(3);
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// Stands for "no limit", and keeps deadlines from overflowing.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(30 * 24 * 3600);

/// How to connect. It has no `Debug`, so that the token cannot end up in a log.
#[derive(Clone)]
pub struct Config {
    /// Sent to each node as a bearer token.
    pub token: Option<String>,
    /// A file with the certificate authority to trust. It turns TLS on, as `troths://` does.
    pub ca: Option<PathBuf>,
    /// How long a call rides out an unreachable cluster or an election.
    pub timeout: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self { token: None, ca: None, timeout: limits::DEFAULT_TIMEOUT }
    }
}

/// A connection to a cluster. Clones share it, and it may be used from many tasks at once.
#[derive(Clone)]
pub struct Client {
    pub(crate) gateways: Arc<Gateways>,
    pub(crate) timeout: Duration,
}

impl Client {
    /// Connects to the cluster at `url`. One reachable node is enough.
    pub async fn connect(url: &str, config: Config) -> Result<Self> {
        let client = Self::lazy(url.parse()?, config)?;
        client.reach().await.map(|()| client)
    }

    /// A client that connects when it is first used. It must be made inside a runtime.
    pub fn lazy(url: Url, config: Config) -> Result<Self> {
        let mut dialer = GrpcDialer::new(config.token.as_deref())?;
        if url.tls || config.ca.is_some() {
            dialer = dialer.with_tls(config.ca.as_deref())?;
        }
        Self::start(Arc::new(dialer), url.addresses, None).map(|it| it.with_timeout(config.timeout))
    }

    /// Connects over another transport, such as that of an embedded node. A `seed` makes ids and
    /// jitter repeatable, and no two clients may share one.
    #[doc(hidden)]
    pub async fn connect_through(
        dialer: Arc<ClientDialer>,
        addresses: Vec<String>,
        seed: Option<u64>,
    ) -> Result<Self> {
        let client = Self::start(dialer, addresses, seed)?;
        client.reach().await.map(|()| client)
    }

    fn start(dialer: Arc<ClientDialer>, addresses: Vec<String>, seed: Option<u64>) -> Result<Self> {
        let seed = seed.map_or_else(getrandom::u64, Ok).map_err(|error| {
            Error::new(Code::Internal, format!("the system gave no random numbers: {error}"))
        })?;
        let gateways = Gateways::start(dialer, addresses, Ids::new(seed));
        Ok(Self { gateways, timeout: limits::DEFAULT_TIMEOUT })
    }

    /// Waits until some node is connected.
    pub async fn reach(&self) -> Result<()> {
        self.gateways.pick(None, self.deadline()).await.map(drop)
    }

    /// The same connection with another timeout.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { gateways: self.gateways.clone(), timeout: timeout.min(LONGEST_TIMEOUT) }
    }

    /// Hangs up, for all clones. Open transactions roll back.
    pub fn close(&self) {
        self.gateways.close();
    }

    /// Starts a transaction. Nothing is sent until its first operation.
    pub fn transaction(&self, options: Options) -> Result<Transaction> {
        Transaction::new(self.clone(), options)
    }

    /// Runs `body` in a transaction and commits it, again and again while that fails in a way
    /// that is safe to retry, for up to a minute. What `body` writes is applied once at most.
    ///
    /// In a task that must be `Send`, write `async move`. The compiler cannot tell that a closure
    /// which borrows is `Send`, and says that `AsyncFnMut` "is not general enough".
    ///
    /// ```no_run
    /// # fn example(client: troth_client::Client, payer: String) {
    /// tokio::spawn(async move {
    ///     let pay = async move |tx: &mut troth_client::Transaction| {
    ///         tx.add(payer.clone(), -30).await?;
    ///         tx.add("shop", 30).await
    ///     };
    ///     client.run(Default::default(), pay).await
    /// });
    /// # }
    /// ```
    pub async fn run<T>(
        &self,
        options: Options,
        mut body: impl AsyncFnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let mut retry = Retry::new(self.clone(), options, None);
        loop {
            let mut tx = retry.begin()?;
            let error = match body(&mut tx).await {
                Ok(value) => match tx.commit().await {
                    Ok(()) => return Ok(value),
                    Err(error) => error,
                },
                Err(error) => tx.abandon().await.err().unwrap_or(error),
            };
            retry.back_off(tx, error).await?;
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }

    /// Sends a request that is safe to repeat, to one node after another, until one can answer.
    pub(crate) async fn request(
        &self,
        kind: request::Kind,
        deadline: Instant,
    ) -> Result<response::Kind> {
        loop {
            let gateway = self.gateways.pick(None, deadline).await?;
            let error = match gateway.call(kind.clone(), patience(deadline)).await {
                Ok(Err(error)) if error.code == Code::Unavailable => error,
                Ok(answer) => return answer,
                Err(error) => Error::unavailable(error.to_string()),
            };
            self.turn_from(&gateway, error, deadline).await?;
        }
    }

    /// Prepares to try another node after `gateway` failed, or fails with `error` if time is up.
    /// The pause grows with the time spent, so that callers back off from an overloaded cluster.
    pub(crate) async fn turn_from(
        &self,
        gateway: &Gateway,
        error: Error,
        deadline: Instant,
    ) -> Result<()> {
        self.gateways.shun(gateway);
        let spent = self.timeout.saturating_sub(deadline.saturating_duration_since(Instant::now()));
        let pause = self.gateways.ids.jitter((spent / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        let resume = Instant::now() + pause;
        if resume >= deadline {
            return Err(error);
        }
        sleep_until(resume).await;
        Ok(())
    }
}

/// The time that one node gets, out of what is left until `deadline`.
pub(crate) fn patience(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now()).min(PATIENCE_PER_NODE)
}
