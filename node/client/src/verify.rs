//! Comparing the replicas of every shard.

use bytes::Bytes;
use troth_wire::Result;
use troth_wire::pb::{self, request, response};

use crate::gateways::unexpected_answer;
use crate::{Client, KeyRange, Options};

/// What the replicas of a shard hold in one stretch of its keys.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Comparison {
    /// The shard's id.
    pub shard: u64,
    /// The stretch.
    pub range: KeyRange,
    /// One for each voter.
    pub replicas: Vec<pb::ReplicaChecksum>,
}

impl Comparison {
    /// Whether two replicas gave different answers.
    pub fn differs(&self) -> bool {
        let mut digests = self.replicas.iter().filter_map(|replica| replica.digest.as_ref());
        digests.next().is_some_and(|first| digests.any(|other| other != first))
    }

    /// The nodes that gave no answer.
    pub fn silent(&self) -> impl Iterator<Item = &str> {
        self.replicas
            .iter()
            .filter(|replica| replica.digest.is_none())
            .map(|replica| &*replica.node)
    }
}

impl Client {
    /// Has every replica sum up all its keys and values as of one timestamp, while the cluster
    /// goes on serving. Each stretch is given to `report` as soon as it is known.
    pub async fn verify(&self, mut report: impl FnMut(Comparison)) -> Result<()> {
        let mut snapshot = self.transaction(Options::snapshot())?;
        let mut next = Some(Bytes::new());
        while let Some(start) = next {
            // The read takes the snapshot, and later has it held elsewhere if its node was lost.
            snapshot.get(start.clone(), None).await?;
            let question = pb::Checksum { start: start.clone(), snapshot: snapshot.snapshot() };
            let answer = self.request(request::Kind::Checksum(question), self.deadline()).await?;
            let response::Kind::Checksums(sums) = answer else { return Err(unexpected_answer()) };
            next = sums.next;
            let range = KeyRange { start, end: next.clone() };
            report(Comparison { shard: sums.shard, range, replicas: sums.replicas });
        }
        Ok(())
    }
}
