//! The other tests trust the bank's audit, so here it is shown to notice.

use troth_client::{KeyRange, Options, Scan};
use troth_testbed::Bank;

use crate::rig::Rig;

#[tokio::test]
async fn the_audit_catches_a_transfer_that_was_lost_or_doubled_and_money_that_moved_without_one() {
    let rig = Rig::one_node().await;
    let client = rig.connect().await;
    let bank = Bank::open(&client, 2).await.unwrap();
    bank.transfer(&client).await.unwrap();
    let mut snapshot = client.transaction(Options::snapshot()).unwrap();
    let keys = snapshot.scan(Scan::new(KeyRange::default())).await.unwrap().into_iter();
    let mut keys = keys.map(|(key, _)| String::from_utf8(key.into()).unwrap());
    let entry = keys.find(|key| key.contains("ledger")).unwrap();
    let account = bank.account_keys().next().unwrap();

    for (key, delta, complaint) in [
        (&entry, -1, "applied 0 times"),
        (&entry, 1, "applied 2 times"),
        (&account, 1, "the ledger gives"),
    ] {
        client.add(key.clone(), delta).await.unwrap();
        let error = bank.audit(&client).await.unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
        client.add(key.clone(), -delta).await.unwrap();
        assert_eq!(bank.audit(&client).await.unwrap().acknowledged, 1);
    }
}
