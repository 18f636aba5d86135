//! `troth serve`.

use std::io::{self, IsTerminal};
use std::net::TcpListener;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;
use troth_server::{Budget, Server, ServerConfig};

use crate::args::Serve;

const DEFAULT_HTTP: &str = "127.0.0.1:7655";
/// openraft reports every unanswered message as an error. The node says what matters itself.
const DEFAULT_LOG_FILTER: &str = "info,openraft=off";

pub async fn run(args: Serve) -> Result<()> {
    let filter = std::env::var("TROTH_LOG").unwrap_or_else(|_| DEFAULT_LOG_FILTER.into());
    let logs = tracing_subscriber::fmt().with_env_filter(EnvFilter::new(filter)).with_target(false);
    let _ = logs.with_writer(io::stderr).with_ansi(io::stderr().is_terminal()).try_init();

    let stop = stop_signal()?;
    let server = Server::start(ServerConfig {
        data: args.data,
        listen: args.listen,
        advertise: args.advertise,
        http: args.http.or_else(default_http).filter(|http| http != "off"),
        join: args.join.into_iter().flat_map(|url| url.addresses).collect(),
        budget: Budget::default(),
    });
    let stdin_closed = async {
        let read_all = || io::copy(&mut io::stdin(), &mut io::sink());
        let _ = tokio::task::spawn_blocking(read_all).await;
    };
    let stop = async {
        tokio::select! {
            () = stop => {}
            () = stdin_closed, if args.until_stdin_closes => {}
        }
    };
    Ok(server.await?.run_until(stop).await?)
}

/// Several nodes on one machine should not fail over a port that none of them asked for.
fn default_http() -> Option<String> {
    match TcpListener::bind(DEFAULT_HTTP) {
        Ok(_) => Some(DEFAULT_HTTP.into()),
        Err(error) => {
            tracing::warn!(
                "serving no metrics, as {DEFAULT_HTTP} is not free ({error}); set --http"
            );
            None
        }
    }
}

/// Completes on Ctrl-C or SIGTERM.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
