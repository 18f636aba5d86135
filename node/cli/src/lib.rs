//! The `troth` command. It is a library so that the Python package can offer it too.

mod archive;
mod args;
mod bench;
mod certs;
mod dev;
mod keys;
mod output;
mod python;
mod serve;
mod status;
mod topology;
mod transactions;
mod values;
mod verify;

use std::ffi::OsString;
use std::io::{self, ErrorKind};

use anyhow::Result;
use clap::Parser;
use tokio::runtime::{Builder, Runtime};

use self::args::{Cli, Command};

/// Runs the command line `args`, whose first is the program's name, and returns the exit status.
/// `relaunch` is the program, and any leading arguments, that start another `troth`.
pub fn run(args: Vec<OsString>, relaunch: Vec<OsString>) -> u8 {
    let command = match Cli::try_parse_from(args) {
        Ok(cli) => cli.command,
        Err(usage) => {
            let _ = usage.print();
            return usage.exit_code() as u8;
        }
    };
    let runtime = runtime_for(&command).map_err(anyhow::Error::from);
    let result = runtime.and_then(|runtime| {
        let result = runtime.block_on(execute(command, &relaunch));
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(()) => 0,
        // Whoever was reading, such as `head`, has had enough.
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|e: &io::Error| e.kind() == ErrorKind::BrokenPipe) =>
        {
            0
        }
        Err(error) => {
            eprintln!("troth: {error:#}");
            1
        }
    }
}

fn runtime_for(command: &Command) -> io::Result<Runtime> {
    match command {
        Command::Serve(serve) if serve.threads() > 1 => {
            Builder::new_multi_thread().worker_threads(serve.threads()).enable_all().build()
        }
        Command::Serve(_) | Command::Bench(_) => Builder::new_current_thread().enable_all().build(),
        _ => Runtime::new(),
    }
}

async fn execute(command: Command, relaunch: &[OsString]) -> Result<()> {
    match command {
        Command::Dev(args) => dev::run(args, relaunch).await,
        Command::Serve(args) => serve::run(args).await,
        Command::Init(args) => status::init(args).await,
        Command::Status(args) => status::show(args).await,
        Command::Get(args) => keys::get(args).await,
        Command::Put(args) => keys::put(args).await,
        Command::Delete(args) => keys::delete(args).await,
        Command::Scan(args) => keys::scan(args).await,
        Command::Txn(command) => transactions::txn(command).await,
        Command::Xa(command) => transactions::xa(command).await,
        Command::Global(args) => python::run("global", args),
        Command::Worker(args) => python::run("worker", args),
        Command::Node(command) => topology::node(command).await,
        Command::Shard(command) => topology::shard(command).await,
        Command::Replicas(args) => topology::replicas(args).await,
        Command::Verify(cluster) => verify::run(cluster).await,
        Command::Bench(args) => bench::run(args).await,
        Command::Certs(args) => certs::run(args),
        Command::Backup(args) => archive::backup(args).await,
        Command::Restore(args) => archive::restore(args).await,
        Command::Export(args) => archive::export(args).await,
        Command::Import(args) => archive::import(args).await,
    }
}
