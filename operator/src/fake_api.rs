//! An API server for tests, which answers as it is told and keeps what it was asked.

use std::time::Duration;

use kube::{Client, Config};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::spec::TrothCluster;

/// For what is sure to happen.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A status code and a body, or no answer ever.
type Answer = fn(&Request) -> Option<(u16, Value)>;

pub struct Request {
    /// The method and the path.
    pub line: String,
    pub body: Value,
}

pub struct FakeApi {
    pub client: Client,
    requests: UnboundedReceiver<Request>,
}

impl FakeApi {
    pub fn answering(answer: Answer) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let listener = TcpListener::from_std(listener).unwrap();
        let (asked, requests) = unbounded_channel();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, answer, asked.clone()));
            }
        });
        let mut config = Config::new(url.parse().unwrap());
        config.root_cert = Some(Vec::new());
        Self { client: crate::controller::connect(config).unwrap(), requests }
    }

    pub async fn next(&mut self) -> Request {
        self.requests.recv().await.unwrap()
    }

    pub fn was_asked(&self) -> bool {
        !self.requests.is_empty()
    }
}

async fn serve(stream: TcpStream, answer: Answer, asked: UnboundedSender<Request>) -> Option<()> {
    let mut stream = BufReader::new(stream);
    let mut head = String::new();
    while stream.read_line(&mut head).await.ok()? > "\r\n".len() {}
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    stream.read_exact(&mut body).await.ok()?;
    let body = serde_json::from_slice(&body).unwrap_or_default();
    let request = Request { line: head.lines().next()?.into(), body };
    let answer = answer(&request);
    asked.send(request).ok()?;
    let Some((code, body)) = answer else { return std::future::pending().await };
    let answer = format!("HTTP/1.1 {code} Fake\r\nconnection: close\r\n\r\n{body}");
    stream.write_all(answer.as_bytes()).await.ok()
}

/// The cluster `demo` in the namespace `bank`.
pub fn cluster(mut spec: Value) -> TrothCluster {
    spec["storage"] = json!({ "size": "1Gi" });
    let mut object = TrothCluster::new("demo", serde_json::from_value(spec).unwrap());
    object.metadata.namespace = Some("bank".into());
    object
}
