//! The snapshot of keys and tenants only ever makes a start quicker.

use std::fs;

use serde_json::json;
use tiergate::config::digest_of;
use tiergate::store::embedded::Embedded;
use tiergate::store::{Store, Table, Write};

use crate::POLICY;
use crate::maintenance::open;
use crate::support::{Gateway, Setup, eventually};

/// Enough for a snapshot to be due.
const CUSTOMERS: usize = 600;

fn customer(number: usize, secret: &str) -> [Write; 2] {
    let secrets = [json!({"sha256": hex::encode(digest_of(format!("{secret}{number}").as_bytes()))})];
    let key = json!({"tenant": number.to_string(), "created_at": 1, "secrets": secrets});
    [
        Write::put(Table::Tenants, number.to_string(), &json!({"name": secret})),
        Write::put(Table::Keys, number.to_string(), &key),
    ]
}

async fn give_everyone(store: &Embedded, secret: &str) {
    assert!(store.commit((0..CUSTOMERS).flat_map(|number| customer(number, secret)).collect()).await.unwrap());
}

/// The numbers of the customers whose key and whose tenant have it.
fn having(store: &Embedded, secret: &str) -> Vec<usize> {
    let has_it = |number: &usize| {
        let has_key = store.directory().key(&digest_of(format!("{secret}{number}").as_bytes())).is_some();
        let tenant = store.directory().tenant(&number.to_string());
        assert_eq!(tenant.is_some_and(|tenant| tenant.name.as_deref() == Some(secret)), has_key);
        has_key
    };
    (0..=CUSTOMERS).filter(has_it).collect()
}

async fn stopped_with(gateway: &Gateway, secret: &str) -> Vec<u8> {
    let store = open(gateway);
    let read = || fs::read(gateway.path("data/snapshot")).unwrap_or_default();
    let before = read();
    give_everyone(&store, secret).await;
    eventually("there is a new snapshot", || read() != before);
    store.close().await.unwrap();
    read()
}

#[tokio::test]
async fn changes_since_the_snapshot_outlast_any_number_of_kills() {
    let gateway = Setup::new(POLICY).write();
    let store = open(&gateway);
    give_everyone(&store, "old").await;
    eventually("there is a snapshot", || gateway.path("data/snapshot").exists());
    let removal = [Table::Tenants, Table::Keys].map(|table| Write::delete(table, "0"));
    drop(store);
    for writes in [removal, customer(1, "new"), customer(CUSTOMERS, "new")] {
        assert!(open(&gateway).commit(writes.into()).await.unwrap());
    }
    let store = open(&gateway);
    assert_eq!([having(&store, "old"), having(&store, "new")], [(2..CUSTOMERS).collect(), vec![1, CUSTOMERS]]);
}

#[tokio::test]
async fn a_start_reads_no_record_that_the_snapshot_has() {
    let gateway = Setup::new(POLICY).write();
    stopped_with(&gateway, "old").await;
    let database = redb::Database::open(gateway.path("data/store.redb")).unwrap();
    let change = database.begin_write().unwrap();
    change.open_table(redb::TableDefinition::<&str, &str>::new("keys")).unwrap().insert("0", "not JSON").unwrap();
    change.commit().unwrap();
    drop(database);
    assert_eq!(having(&open(&gateway), "old").len(), CUSTOMERS);
}

#[tokio::test]
async fn a_snapshot_that_is_stale_damaged_or_missing_is_not_used() {
    let gateway = Setup::new(POLICY).write();
    let (stale, whole) = (stopped_with(&gateway, "old").await, stopped_with(&gateway, "new").await);
    let mut flipped = whole.clone();
    flipped[whole.windows(3).position(|bytes| bytes == b"new").unwrap()] ^= 1;
    let mixed = [&whole[..4096], &stale[4096..]].concat();
    for snapshot in
        [Some(&*stale), Some(&flipped), Some(&mixed), Some(&whole[..whole.len() - 1]), Some(&[0xff; 99]), None]
    {
        match snapshot {
            Some(bytes) => gateway.save("data/snapshot", bytes),
            None => fs::remove_file(gateway.path("data/snapshot")).unwrap(),
        }
        let store = open(&gateway);
        assert_eq!([having(&store, "old").len(), having(&store, "new").len()], [0, CUSTOMERS]);
    }
}
