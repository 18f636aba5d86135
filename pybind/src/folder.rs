//! The node behind an embedded database.

use std::path::PathBuf;

use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use troth_client::{Client, Code, Error, Result};
use troth_server::Embedded;

use crate::process::Threads;

/// Dropping it waits until the folder is free, so that it can be opened again at once.
pub struct Folder {
    threads: &'static Threads,
    node: Option<Embedded>,
}

impl Folder {
    /// The work is done on the runtime, since recovery can take a while and cannot be cut short.
    pub async fn open(
        threads: &'static Threads,
        path: PathBuf,
        split_at: Vec<Bytes>,
    ) -> Result<(Self, Client)> {
        let failed = |cause: String| Error::new(Code::Internal, cause);
        let (sender, receiver) = oneshot::channel();
        threads.runtime.spawn(async move {
            let _opening = threads.opening.lock().await;
            let opened = Embedded::open(&path, &split_at).await;
            let opened = opened.map(|node| (node.dialer(), Self { threads, node: Some(node) }));
            if let Err(Ok((_, mut unwanted))) = sender.send(opened)
                && let Some(closing) = unwanted.close()
            {
                let _ = closing.await;
            }
        });
        let opened = receiver.await.map_err(|_| failed("the database failed to start".into()))?;
        let (dialer, folder) = opened.map_err(|error| failed(error.to_string()))?;
        let addresses = vec![Embedded::ADDRESS.to_owned()];
        Ok((folder, Client::connect_through(dialer, addresses, None).await?))
    }

    /// Starts to close, unless that has been done. It goes on whether or not anyone waits.
    pub fn close(&mut self) -> Option<JoinHandle<()>> {
        self.node.take().map(|node| self.threads.runtime.spawn(node.close()))
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if let Some(closing) = self.close() {
            let _ = self.threads.runtime.block_on(closing);
        }
    }
}
