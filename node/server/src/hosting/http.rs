//! `/metrics`, `/healthz` and `/readyz`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::net::TcpListener;

use super::certificates::Certificates;
use super::connections::HttpListener;
use super::security::Security;
use crate::Node;

pub(super) async fn serve(node: Arc<Node>, listener: TcpListener, security: Arc<Security>) {
    let metrics = async move |State(node): State<Arc<Node>>| {
        let expiry = security.certificates.as_ref().map_or(0, Certificates::expiry);
        ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], node.render_metrics(expiry))
    };
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(readiness));
    if let Err(error) =
        axum::serve(HttpListener::new(listener), routes.with_state(node.clone())).await
    {
        node.life.fail(format!("cannot accept HTTP connections: {error}"));
    }
}

async fn readiness(State(node): State<Arc<Node>>) -> (StatusCode, &'static str) {
    match node.status() {
        _ if node.is_stopping.load(Relaxed) => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
        status if status.is_ready() => (StatusCode::OK, "ready\n"),
        status if status.cluster.is_empty() => {
            (StatusCode::SERVICE_UNAVAILABLE, "waiting for `troth init`\n")
        }
        _ => (StatusCode::SERVICE_UNAVAILABLE, "a shard or the meta group has no leader\n"),
    }
}
