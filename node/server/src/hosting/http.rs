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

/// One shard without a leader is no reason to turn away those who want the others.
async fn readiness(State(node): State<Arc<Node>>) -> (StatusCode, &'static str) {
    let reason = match node.status().meta {
        _ if node.is_stopping.load(Relaxed) => "stopping\n",
        None => "waiting for `troth init`\n",
        Some(meta) if meta.leader.is_none() => "the meta group has no leader\n",
        Some(_) => return (StatusCode::OK, "ready\n"),
    };
    (StatusCode::SERVICE_UNAVAILABLE, reason)
}
