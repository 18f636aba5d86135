//! A database: a cluster or a folder, and the calls that are each their own transaction.

use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use futures::future::OptionFuture;
use pyo3::prelude::*;
use troth_client::{Client, Code, Config, Error, Prepared, Result, Url};
use troth_wire::Mutex;
use troth_wire::pb;

use crate::arguments::{self, Data, Delta, Options, positive_duration, staleness};
use crate::call::Call;
use crate::errors::{self, refusal};
use crate::folder::Folder;
use crate::process::{Local, Threads};
use crate::transaction::Transaction;

#[pyclass(frozen, module = "troth._native")]
pub struct Connection {
    place: Place,
    /// `None` once closed. It is locked only under the GIL, so never at a fork.
    live: Mutex<Option<Local<Live>>>,
}

enum Place {
    Cluster(Url, Config),
    Folder(PathBuf),
}

struct Live {
    threads: &'static Threads,
    client: Client,
    folder: Option<Folder>,
}

impl Connection {
    fn new(place: Place, live: Live) -> Self {
        Self { place, live: Mutex::new(Some(Local::new(live))) }
    }

    /// The client of this process. A forked child gets a new one.
    pub fn client(&self, py: Python<'_>) -> PyResult<(&'static Threads, Client)> {
        let handles = |live: &Live| (live.threads, live.client.clone());
        let found = self.live.lock().as_ref().map(|local| local.get().map(handles));
        match (found, &self.place) {
            (Some(Some(handles)), _) => Ok(handles),
            (None, _) => Err(database_closed()),
            (Some(None), Place::Cluster(url, config)) => {
                let live = dial(py, url, config)?;
                let handles = handles(&live);
                *self.live.lock() = Some(Local::new(live));
                Ok(handles)
            }
            (Some(None), Place::Folder(path)) => Err(errors::closed(format!(
                "the embedded database in {} belongs to the process that this one was forked \
                 from; to share it, run `troth serve` on the folder and use troth.connect",
                path.display()
            ))),
        }
    }

    pub fn call<T, F>(this: &Bound<'_, Self>, work: impl FnOnce(Client) -> F) -> PyResult<Call>
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (threads, client) = this.get().client(this.py())?;
        Ok(Call::new(threads, Some(this.clone().unbind()), work(client)))
    }
}

pub fn database_closed() -> PyErr {
    errors::closed("the database has been closed")
}

fn dial(py: Python<'_>, url: &Url, config: &Config) -> PyResult<Live> {
    let threads = Threads::of_this_process(py)?;
    let client = {
        let _runtime = threads.runtime.enter();
        Client::lazy(url.clone(), config.clone())
    };
    Ok(Live { threads, client: client.map_err(refusal)?, folder: None })
}

type This<'a, 'py> = &'a Bound<'py, Connection>;

#[pymethods]
impl Connection {
    /// Checks the settings. It connects when first used, or on `reach`.
    #[staticmethod]
    fn to_cluster(
        py: Python<'_>,
        url: &str,
        token: Option<String>,
        ca: Option<PathBuf>,
        timeout: f64,
    ) -> PyResult<Self> {
        let url = url.parse().map_err(refusal)?;
        let config = Config { token, ca, timeout: positive_duration("timeout", timeout)? };
        let live = dial(py, &url, &config)?;
        Ok(Self::new(Place::Cluster(url, config), live))
    }

    #[staticmethod]
    fn to_folder(py: Python<'_>, path: PathBuf, split_at: Vec<Data>) -> PyResult<Call> {
        if path.as_os_str().is_empty() {
            return Err(errors::invalid("the path of the database's folder is empty"));
        }
        let (threads, path) = (Threads::of_this_process(py)?, std::path::absolute(path)?);
        let split_at = split_at.into_iter().map(Into::into).collect();
        Ok(Call::new(threads, None, async move {
            let (folder, client) = Folder::open(threads, path.clone(), split_at).await?;
            Ok(Self::new(Place::Folder(path), Live { threads, client, folder: Some(folder) }))
        }))
    }

    #[getter]
    pub fn url(&self) -> Option<String> {
        if let Place::Cluster(url, _) = &self.place { Some(url.to_string()) } else { None }
    }

    #[getter]
    fn location(&self) -> String {
        match &self.place {
            Place::Cluster(url, _) => url.to_string(),
            Place::Folder(path) => path.display().to_string(),
        }
    }

    #[getter]
    pub fn is_closed(&self) -> bool {
        self.live.lock().is_none()
    }

    fn reach(this: This) -> PyResult<Call> {
        Self::call(this, async move |client| client.reach().await)
    }

    /// Hangs up at once. For a folder, the call that it returns ends when that is free.
    fn close(&self) -> Option<Call> {
        let mut local = self.live.lock().take()?;
        let Live { threads, client, folder } = local.get_mut()?;
        client.close();
        let closing = OptionFuture::from(folder.as_mut()?.close());
        Some(Call::new(threads, None, async { Ok(closing.await.is_some()) }))
    }

    fn begin(this: This, options: &Options) -> PyResult<Transaction> {
        let (threads, client) = this.get().client(this.py())?;
        let tx = client.transaction(options.0.clone()).map_err(refusal)?;
        Ok(Transaction::new(this.clone().unbind(), threads, tx))
    }

    fn get(this: This, key: Data, stale: Option<f64>) -> PyResult<Call> {
        let stale = staleness(stale)?;
        Self::call(this, async move |client| client.get(key, stale).await)
    }

    fn get_many(this: This, keys: Vec<Data>, stale: Option<f64>) -> PyResult<Call> {
        let stale = staleness(stale)?;
        Self::call(this, async move |client| client.get_many(keys, stale).await)
    }

    fn put(this: This, key: Data, value: Data) -> PyResult<Call> {
        Self::call(this, async move |client| client.put(key, value).await)
    }

    fn put_many(this: This, pairs: Vec<(Data, Data)>) -> PyResult<Call> {
        Self::call(this, async move |client| client.put_many(pairs).await)
    }

    fn delete(this: This, key: Data) -> PyResult<Call> {
        Self::call(this, async move |client| client.delete(key).await)
    }

    fn insert(this: This, key: Data, value: Data) -> PyResult<Call> {
        Self::call(this, async move |client| client.insert(key, value).await)
    }

    fn delete_range(
        this: This,
        start: Option<Data>,
        end: Option<Data>,
        prefix: Option<Data>,
    ) -> PyResult<Call> {
        let range = arguments::range_to_delete(start, end, prefix)?;
        Self::call(this, async move |client| client.delete_range(range).await)
    }

    fn add(this: This, key: Data, delta: Delta) -> PyResult<Call> {
        Self::call(this, async move |client| client.add(key, delta.0).await)
    }

    fn compare_and_set(
        this: This,
        key: Data,
        expected: Option<Data>,
        new: Option<Data>,
    ) -> PyResult<Call> {
        let (expected, new) = (expected.map(Into::into), new.map(Into::into));
        Self::call(this, async move |client| client.compare_and_set(key, expected, new).await)
    }

    fn commit_prepared(this: This, xid: String) -> PyResult<Call> {
        Self::call(this, async move |client| client.commit_prepared(&xid).await)
    }

    fn rollback_prepared(this: This, xid: String) -> PyResult<Call> {
        Self::call(this, async move |client| client.rollback_prepared(&xid).await)
    }

    fn prepared(this: This) -> PyResult<Call> {
        let row = |Prepared { xid, prepared_at, .. }| {
            (xid, prepared_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64())
        };
        Self::call(this, async move |client| {
            Ok(client.prepared().await?.into_iter().map(row).collect::<Vec<_>>())
        })
    }

    fn transactions(this: This) -> PyResult<Call> {
        let row = |tx: pb::TransactionStatus| {
            let state = tx.state().name();
            (tx.id, state, tx.xid, tx.lock_count, tx.waits_for)
        };
        Self::call(this, async move |client| {
            Ok(client.transactions().await?.into_iter().map(row).collect::<Vec<_>>())
        })
    }

    fn resolve(
        this: This,
        txn: Option<Data>,
        anchor: Option<Data>,
        xid: Option<String>,
        timeout: Option<f64>,
    ) -> PyResult<Call> {
        let timeout = timeout.map(|seconds| positive_duration("timeout", seconds)).transpose()?;
        let (txn, key) = (txn.map(Bytes::from), anchor.map(Bytes::from));
        let unknown = Error { txn, key, xid, ..Error::new(Code::CommitUnknown, "") };
        Self::call(this, async move |client| {
            let hurried = timeout.map(|timeout| client.with_timeout(timeout));
            hurried.unwrap_or(client).resolve(&unknown).await
        })
    }
}
