//! Three members of etcd, and a client of their leader.

use std::ops::Range;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use bytes::Bytes;
use itertools::Itertools;
use tempfile::TempDir;
use tonic::transport::Channel;
use troth_load::{ACCOUNTS, Books, OPENING_BALANCE, SCANNED_ROWS, Subject, number};
use troth_testbed::{Port, Process, wait_for};

use self::pb::kv_client::KvClient;
use self::pb::maintenance_client::MaintenanceClient;
use self::pb::range_response::Row;
use self::pb::txn_request::{Compare, Operation, compare::Target};
use self::pb::{PutRequest, RangeRequest, TxnRequest, TxnResponse};

mod pb {
    tonic::include_proto!("etcdserverpb");
}

const COUNTER: &str = "counter";
const OPERATIONS_A_CALL: usize = 128;

pub struct Etcd {
    /// Each with its ports for clients and for peers.
    members: Vec<(Process, Port, Port)>,
    _folder: TempDir,
}

impl Etcd {
    pub fn start(program: &Path) -> Result<Self> {
        let folder = TempDir::with_prefix("etcd-")?;
        let ports: Vec<_> = (0..6).map(|_| Port::reserve()).try_collect()?;
        let ports = ports.into_iter().tuples().enumerate().collect_vec();
        let url = |port: &Port| format!("http://{}", port.address());
        let all = ports.iter().map(|(name, (_, peers))| format!("{name}={}", url(peers))).join(",");
        let members = ports.into_iter().map(|(name, (clients, peers))| {
            let flags = [
                format!("--name={name}"),
                format!("--initial-cluster={all}"),
                format!("--listen-client-urls={}", url(&clients)),
                format!("--advertise-client-urls={}", url(&clients)),
                format!("--listen-peer-urls={}", url(&peers)),
                format!("--initial-advertise-peer-urls={}", url(&peers)),
            ];
            let mut command = Command::new(program);
            command.args(flags).arg("--log-level=error").current_dir(&folder).stderr(Stdio::null());
            anyhow::Ok((Process::spawn(&mut command)?, clients, peers))
        });
        Ok(Self { members: members.try_collect()?, _folder: folder })
    }

    /// The address of the leader.
    pub async fn leader(&self) -> Result<String> {
        let leads = async |address: &str| {
            let mut member = MaintenanceClient::new(dial(address).await.ok()?);
            let status = member.status(pb::Empty {}).await.ok()?.into_inner();
            (status.header?.member_id == status.leader).then(|| address.to_owned())
        };
        let asking = || self.members.iter().map(|(_, clients, _)| leads(clients.address()));
        let leader =
            async || futures::future::join_all(asking()).await.into_iter().flatten().next();
        wait_for("etcd to have a leader", leader).await
    }

    pub async fn connect(&self) -> Result<OnEtcd> {
        Ok(OnEtcd(KvClient::new(dial(&self.leader().await?).await?)))
    }
}

async fn dial(address: &str) -> Result<Channel> {
    Ok(troth_wire::grpc::connect(address, None).await?)
}

fn item(row: u64) -> Bytes {
    format!("item/{row:09}").into()
}

fn account(row: u64) -> Bytes {
    format!("account/{row:09}").into()
}

fn put(key: Bytes, value: impl Into<Bytes>) -> Operation {
    Operation { put: Some(PutRequest { key, value: value.into() }), range: None }
}

pub struct OnEtcd(KvClient<Channel>);

impl OnEtcd {
    async fn range(&mut self, key: Bytes, range_end: Bytes) -> Result<Vec<Row>> {
        Ok(self.0.range(RangeRequest { key, range_end }).await?.into_inner().rows)
    }

    async fn run(&mut self, success: Vec<Operation>) -> Result<TxnResponse> {
        Ok(self.0.txn(TxnRequest { success, ..TxnRequest::default() }).await?.into_inner())
    }

    async fn put_all(&mut self, puts: Vec<Operation>) -> Result<()> {
        for puts in puts.chunks(OPERATIONS_A_CALL) {
            self.run(puts.to_vec()).await?;
        }
        Ok(())
    }

    /// Adds to each key, unless one has changed since it was read. A failed attempt reads again.
    async fn change(&mut self, changes: &[(Bytes, i64)]) -> Result<()> {
        let reads = changes.iter().map(|(key, _)| {
            let range = RangeRequest { key: key.clone(), ..RangeRequest::default() };
            Operation { range: Some(range), put: None }
        });
        let reads = reads.collect_vec();
        let mut outputs = self.run(reads.clone()).await?.outputs;
        loop {
            let mut attempt = TxnRequest { failure: reads.clone(), ..TxnRequest::default() };
            for (output, (key, change)) in outputs.into_iter().zip(changes) {
                let row = output.range.and_then(|mut it| it.rows.pop()).context("a key is gone")?;
                let (target, mod_revision) = (Target::Mod.into(), Some(row.mod_revision));
                attempt.compare.push(Compare { target, key: row.key, mod_revision });
                let sum = number(Some(&row.value))? + change;
                attempt.success.push(put(key.clone(), sum.to_string()));
            }
            match self.0.txn(attempt).await?.into_inner() {
                TxnResponse { succeeded: true, .. } => return Ok(()),
                failed => outputs = failed.outputs,
            }
        }
    }
}

impl Subject for OnEtcd {
    async fn get(&mut self, row: u64) -> Result<Option<Bytes>> {
        Ok(self.range(item(row), Bytes::new()).await?.pop().map(|row| row.value))
    }

    async fn put(&mut self, row: u64, value: &Bytes) -> Result<()> {
        Ok(self.0.put(PutRequest { key: item(row), value: value.clone() }).await.map(drop)?)
    }

    async fn transfer(&mut self, from: u64, to: u64) -> Result<()> {
        self.change(&[(account(from), -1), (account(to), 1)]).await
    }

    async fn add(&mut self) -> Result<()> {
        self.change(&[(COUNTER.into(), 1)]).await
    }

    /// With a limit instead of an end, etcd would count all the keys that follow.
    async fn scan(&mut self, first: u64) -> Result<usize> {
        Ok(self.range(item(first), item(first + SCANNED_ROWS as u64)).await?.len())
    }

    async fn put_items(&mut self, items: Range<u64>, value: &Bytes) -> Result<()> {
        self.put_all(items.map(|row| put(item(row), value.clone())).collect()).await
    }

    async fn open_accounts(&mut self) -> Result<()> {
        let accounts = (0..ACCOUNTS).map(|row| put(account(row), OPENING_BALANCE.to_string()));
        self.put_all(accounts.chain([put(COUNTER.into(), "0")]).collect()).await
    }

    async fn books(&mut self) -> Result<Books> {
        let sum = |rows: Vec<Row>| -> Result<i64> {
            rows.iter().map(|row| Ok(number(Some(&row.value))?)).sum()
        };
        Ok(Books {
            total: sum(self.range(account(0), account(ACCOUNTS)).await?)?,
            counter: sum(self.range(COUNTER.into(), Bytes::new()).await?)?,
        })
    }
}
