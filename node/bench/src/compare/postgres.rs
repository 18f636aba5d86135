//! A primary of PostgreSQL that waits for one of two standbys, and a client of it.

use std::fs;
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use tempfile::TempDir;
use tokio::try_join;
use tokio_postgres::{Client, NoTls, Statement};
use troth_load::{ACCOUNTS, Books, OPENING_BALANCE, SCANNED_ROWS, Subject};
use troth_testbed::{Port, Process, wait_for, wait_until};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
const SETTINGS: &str = "
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
shared_buffers = 256MB
max_wal_size = 4GB
synchronous_standby_names = 'ANY 1 (*)'
";
const TABLES: &str = "
create table items (id bigint primary key, value bytea not null);
create table accounts (id bigint primary key, balance bigint not null);
create table counter (id bigint primary key, sum bigint not null)";

pub struct Postgres {
    /// The primary comes first.
    servers: Vec<(Process, Port)>,
    folder: TempDir,
}

impl Postgres {
    /// `programs` is the folder that holds `initdb`.
    pub async fn start(programs: &Path) -> Result<Self> {
        let mut this = Self { servers: Vec::new(), folder: TempDir::with_prefix("postgres-")? };
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(&this.folder, Some(NOBODY), Some(NOBODY))?;
        }
        this.run(&programs.join("initdb"), &["--username=bench", "--locale=C", "primary"])?;
        fs::write(this.folder.path().join("primary/postgresql.conf"), SETTINGS)?;
        this.serve(programs, "primary")?;
        let primary = wait_for("PostgreSQL to start", async || this.dial().await.ok()).await?;
        for standby in ["second", "third"] {
            let flags = ["-R", "--checkpoint=fast", "-d", &this.url(), "-D", standby];
            this.run(&programs.join("pg_basebackup"), &flags)?;
            this.serve(programs, standby)?;
        }
        let standbys = "select 1 from pg_stat_replication where sync_state = 'quorum'";
        let are_both_up = async || primary.query(standbys, &[]).await.is_ok_and(|it| it.len() == 2);
        wait_until("both standbys to follow", are_both_up).await?;
        primary.batch_execute(TABLES).await?;
        Ok(this)
    }

    fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(&self.folder);
        command
    }

    fn run(&self, program: &Path, flags: &[&str]) -> Result<()> {
        let (done, program) = (self.command(program).args(flags).output(), program.display());
        let done = done.with_context(|| format!("cannot run {program}"))?;
        ensure!(done.status.success(), "{program}: {}", String::from_utf8_lossy(&done.stderr));
        Ok(())
    }

    fn serve(&mut self, programs: &Path, data: &str) -> Result<()> {
        let (port, mut command) = (Port::reserve()?, self.command(&programs.join("postgres")));
        let number = port.address().rsplit(':').next().unwrap_or_default();
        command.args(["-D", data, "-p", number]).stderr(Stdio::null());
        self.servers.push((Process::spawn(&mut command)?, port));
        Ok(())
    }

    pub fn url(&self) -> String {
        format!("postgresql://bench@{}/postgres", self.servers[0].1.address())
    }

    async fn dial(&self) -> Result<Client> {
        let (client, connection) = tokio_postgres::connect(&self.url(), NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    pub async fn connect(&self) -> Result<OnPostgres> {
        let client = self.dial().await?;
        let scan = format!("select * from items where id >= $1 order by id limit {SCANNED_ROWS}");
        let (get, put, lock, pay, add, scan) = try_join!(
            client.prepare("select value from items where id = $1"),
            client.prepare("update items set value = $2 where id = $1"),
            client.prepare("select * from accounts where id in ($1, $2) order by id for update"),
            client.prepare(
                "update accounts set balance = case id when $1 then $3::bigint else $4 end \
                 where id in ($1, $2)"
            ),
            client.prepare("update counter set sum = sum + 1 where id = 0 returning sum"),
            client.prepare(&scan),
        )?;
        Ok(OnPostgres { client, get, put, lock, pay, add, scan })
    }
}

pub struct OnPostgres {
    client: Client,
    get: Statement,
    put: Statement,
    lock: Statement,
    pay: Statement,
    add: Statement,
    scan: Statement,
}

impl Subject for OnPostgres {
    async fn get(&mut self, item: u64) -> Result<Option<Bytes>> {
        let row = self.client.query_opt(&self.get, &[&(item as i64)]).await?;
        Ok(row.map(|row| row.get::<_, Vec<u8>>(0).into()))
    }

    async fn put(&mut self, item: u64, value: &Bytes) -> Result<()> {
        Ok(self.client.execute(&self.put, &[&(item as i64), &&value[..]]).await.map(drop)?)
    }

    /// The statements are pipelined, so that it takes two round trips.
    async fn transfer(&mut self, from: u64, to: u64) -> Result<()> {
        let (client, from, to) = (&self.client, from as i64, to as i64);
        let lock = async { client.query(&self.lock, &[&from, &to]).await };
        let ((), rows) = try_join!(client.batch_execute("begin"), lock)?;
        let balance = |is_second: bool| rows[usize::from(is_second)].get::<_, i64>(1);
        let (left, gained) = (balance(from > to) - 1, balance(to > from) + 1);
        let pay = async { client.execute(&self.pay, &[&from, &to, &left, &gained]).await };
        Ok(try_join!(pay, client.batch_execute("commit")).map(drop)?)
    }

    async fn add(&mut self) -> Result<()> {
        Ok(self.client.query_one(&self.add, &[]).await.map(drop)?)
    }

    async fn scan(&mut self, first: u64) -> Result<usize> {
        Ok(self.client.query(&self.scan, &[&(first as i64)]).await?.len())
    }

    async fn put_items(&mut self, items: Range<u64>, value: &Bytes) -> Result<()> {
        let insert = "insert into items select generate_series($1::bigint, $2::bigint - 1), $3";
        let (first, end) = (items.start as i64, items.end as i64);
        Ok(self.client.execute(insert, &[&first, &end, &&value[..]]).await.map(drop)?)
    }

    async fn open_accounts(&mut self) -> Result<()> {
        let open = format!(
            "insert into accounts select generate_series(0, {ACCOUNTS} - 1), {OPENING_BALANCE};
             insert into counter values (0, 0);
             analyze"
        );
        Ok(self.client.batch_execute(&open).await?)
    }

    async fn books(&mut self) -> Result<Books> {
        let sums = "select sum(balance)::bigint, (select sum from counter) from accounts";
        let row = self.client.query_one(sums, &[]).await?;
        Ok(Books { total: row.get(0), counter: row.get(1) })
    }
}
