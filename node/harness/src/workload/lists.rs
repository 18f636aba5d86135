//! Reads and appends within one transaction, noted as the checker needs them.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use bytes::Bytes;
use troth_client::{Isolation, KeyRange, Lock, Options, Scan, Transaction};

use super::{Workload, name};
use crate::history::{Element, ListKey, Moment, Read, Txn};

pub fn decode(value: Option<&Bytes>) -> Vec<Element> {
    let chunks = value.map_or(&[][..], |value| value.as_chunks().0);
    chunks.iter().map(|&bytes| Element::from_le_bytes(bytes)).collect()
}

pub fn encode(list: &[Element]) -> Bytes {
    list.iter().flat_map(|element| element.to_le_bytes()).collect()
}

pub struct Lists<'a> {
    workload: &'a Workload,
    pub tx: Transaction,
    record: &'a mut Txn,
    /// What the transaction has made of the keys that it wrote.
    written: BTreeMap<ListKey, Vec<Element>>,
    calls: usize,
    has_locked: bool,
}

impl<'a> Lists<'a> {
    pub fn new(workload: &'a Workload, tx: Transaction, record: &'a mut Txn) -> Self {
        Self { workload, tx, record, written: BTreeMap::new(), calls: 0, has_locked: false }
    }

    pub async fn get(&mut self, keys: &[ListKey], lock: Option<Lock>) -> Result<Vec<Vec<Element>>> {
        let values = self.tx.get_many(keys.iter().copied().map(name), lock).await?;
        let lists: Vec<_> = values.iter().map(|value| decode(value.as_ref())).collect();
        self.note(keys.iter().copied().zip(lists.clone()), lock).map(|()| lists)
    }

    /// A scan also reads, as empty, every absent key that it passes.
    pub async fn scan(
        &mut self,
        from: ListKey,
        to: ListKey,
        limit: usize,
        reverse: bool,
        lock: Option<Lock>,
    ) -> Result<()> {
        let scan = Scan::new(KeyRange::new(name(from), name(to)))
            .limit(limit as u64)
            .reverse(reverse)
            .lock(lock);
        let mut rows = self.tx.scan(scan).await?.into_iter().peekable();
        let is_cut_short = rows.len() == limit;
        let mut passed = Vec::new();
        for key in (from..to).map(|key| if reverse { to - 1 - (key - from) } else { key }) {
            if is_cut_short && rows.peek().is_none() {
                break;
            }
            passed.push((
                key,
                decode(
                    rows.next_if(|(found, _)| *found == name(key)).map(|(_, value)| value).as_ref(),
                ),
            ));
        }
        ensure!(rows.peek().is_none(), "a scan gave rows out of order or out of range");
        self.note(passed, lock)
    }

    pub async fn append(&mut self, key: ListKey, mut lock: Option<Lock>) -> Result<Element> {
        let Options { isolation, .. } = *self.tx.options();
        // In these cases the level does not promise that a plain read still holds at the write.
        if isolation != Isolation::Serializable
            && (isolation != Isolation::RepeatableRead || self.has_locked)
        {
            lock = lock.or(Some(Lock::Update));
        }
        let mut list = self.get(&[key], lock).await?.remove(0);
        let element = self.workload.next_serial();
        list.push(element);
        self.workload.log.lock().attempted.insert((key, element));
        self.tx.put(name(key), encode(&list)).await?;
        self.record.appends.push((key, element));
        self.written.insert(key, list);
        Ok(element)
    }

    /// Appends, and goes back to a savepoint from before.
    pub async fn append_and_undo(&mut self, key: ListKey) -> Result<()> {
        let (savepoint, written) = (self.tx.savepoint()?, self.written.clone());
        self.append(key, None).await?;
        self.record.appends.pop();
        self.written = written;
        Ok(self.tx.rollback_to(savepoint).await?)
    }

    fn note(
        &mut self,
        seen: impl IntoIterator<Item = (ListKey, Vec<Element>)>,
        lock: Option<Lock>,
    ) -> Result<()> {
        let Options { isolation, read_only, .. } = *self.tx.options();
        self.calls += 1;
        self.has_locked |= lock.is_some();
        let moment = match isolation {
            _ if lock.is_some() => Moment::Commit,
            Isolation::Serializable if !read_only => Moment::Commit,
            Isolation::Serializable | Isolation::RepeatableRead => Moment::Snapshot(0),
            Isolation::ReadCommitted => Moment::Snapshot(self.calls),
            Isolation::ReadUncommitted => Moment::Dirty,
            other => unreachable!("the checker has no rule for {other:?}"),
        };
        for (key, list) in seen {
            match self.written.get(&key) {
                Some(own) => {
                    ensure!(*own == list, "it wrote {own:?} to key {key}, and read back {list:?}")
                }
                None => self.record.reads.push(Read { key, list, moment }),
            }
        }
        Ok(())
    }
}
