use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::*;
use crate::config::digest_of;
use crate::limit::{END_OF_TIME, HOUR};
use crate::store::KeyRecord;

const IDS: usize = 1500;
const SECRETS_PER_KEY: usize = 3;

fn id(number: usize) -> String {
    format!("{number:0width$}", width = [1, 30, 260][number % 3])
}

fn digest(number: usize, secret: usize) -> KeyDigest {
    digest_of(format!("{number} {secret}").as_bytes())
}

fn one_of(random: &mut StdRng, values: Value) -> Value {
    values[random.random_range(0..values.as_array().unwrap().len())].clone()
}

fn any_limits(random: &mut StdRng) -> Value {
    let max = random.random_range(0..3);
    one_of(random, json!([[], [["month", {"max": {"Units": max}}]]]))
}

fn any_key(random: &mut StdRng, number: usize) -> Value {
    let first = random.random_range(0..SECRETS_PER_KEY);
    let secrets: Vec<_> = (first..=random.random_range(first..SECRETS_PER_KEY))
        .map(|it| json!({"sha256": hex::encode(digest(number, it)), "valid_until": one_of(random, json!([null, 5]))}))
        .collect();
    json!({
        "tenant": id(random.random_range(0..IDS)), "user": one_of(random, json!([null, "ann", id(1)])),
        "limits": any_limits(random), "scopes": one_of(random, json!([null, [], ["read"]])),
        "allowed_ips": one_of(random, json!([null, ["10.0.0.0/8"]])),
        "created_at": 1, "expires_at": one_of(random, json!([null, 3, 7])), "secrets": secrets,
    })
}

fn any_tenant(random: &mut StdRng) -> Value {
    json!({
        "name": one_of(random, json!([null, "Acme"])), "stripe_customer": one_of(random, json!([null, "cus_1"])),
        "plan": one_of(random, json!([null, "pro"])), "limits": any_limits(random),
        "users": one_of(random, json!([{}, {}, {"ann": []}])), "since": random.random_range(0..1_i64 << 60),
    })
}

fn assert_holds(directory: &Directory, tenants: &BTreeMap<usize, Tenant>, keys: &BTreeMap<usize, KeyRecord>) {
    for number in 0..IDS {
        let (id, tenant, key) = (id(number), tenants.get(&number), keys.get(&number));
        assert_eq!(directory.tenant(&id).as_deref(), tenant);
        let terms = directory.tenant_terms(&id).map(|(terms, since)| (terms.limits.clone(), since));
        assert_eq!(terms, tenant.map(|tenant| (tenant.limits.clone(), tenant.since)));
        assert_eq!(directory.has_key(&id), key.is_some());
        for digest in (0..SECRETS_PER_KEY).map(|secret| digest(number, secret)) {
            let secret = key.and_then(|key| key.secrets.iter().find(|secret| secret.sha256 == digest));
            assert_eq!(directory.key(&digest).is_some(), secret.is_some());
            let (Some((caller, refused_from)), Some(key), Some(secret)) = (directory.key(&digest), key, secret) else {
                continue;
            };
            let restrictions = caller.restrictions.as_deref().cloned().unwrap_or_default();
            assert_eq!((caller.key_id.as_deref(), &caller.tenant, &caller.user), (Some(&*id), &key.tenant, &key.user));
            assert_eq!(caller.limits, key.limits);
            assert_eq!((&restrictions.scopes, &restrictions.allowed_ips), (&key.scopes, &key.allowed_ips));
            assert_eq!(
                refused_from,
                key.expires_at.unwrap_or(END_OF_TIME).min(secret.valid_until.unwrap_or(END_OF_TIME))
            );
        }
    }
    assert_eq!(directory.ids(Table::Tenants).len(), tenants.len());
    assert_eq!(directory.ids(Table::Keys).iter().collect::<BTreeSet<_>>().len(), keys.len());
    assert_eq!(directory.limits_of_keys().len(), keys.values().filter(|key| !key.limits.is_empty()).count());
    assert_eq!(directory.keys.by_id.lock().len(), directory.keys.secrets.len());
}

#[test]
fn any_changes_and_copies_leave_it_like_its_records() {
    fn change<T: serde::de::DeserializeOwned>(model: &mut BTreeMap<usize, T>, number: usize, record: Option<&str>) {
        model.remove(&number);
        model.extend(record.map(|json| (number, serde_json::from_str(json).unwrap())));
    }
    let (mut random, directory) = (StdRng::seed_from_u64(15), Directory::default());
    let (mut tenants, mut keys) = (BTreeMap::new(), BTreeMap::new());
    for _ in 0..4 {
        for _ in 0..IDS {
            let number = random.random_range(0..IDS);
            let [tenant, key] = [any_tenant(&mut random), any_key(&mut random, number)]
                .map(|record| random.random_ratio(3, 4).then(|| record.to_string()));
            directory.apply(Table::Tenants, &id(number), tenant.as_deref()).unwrap();
            directory.apply(Table::Keys, &id(number), key.as_deref()).unwrap();
            change(&mut tenants, number, tenant.as_deref());
            change(&mut keys, number, key.as_deref());
        }
        assert_holds(&directory, &tenants, &keys);
        let mut parts = directory.parts();
        directory.update_from(Directory::from_parts(|| parts.next()?).unwrap());
        assert_holds(&directory, &tenants, &keys);
    }
}

fn set_key(directory: &Directory, number: usize, secret: usize) {
    let secrets = [json!({"sha256": hex::encode(digest(number, secret))})];
    let record = json!({"tenant": id(number), "created_at": 1, "secrets": secrets}).to_string();
    directory.apply(Table::Keys, &id(number), Some(&record)).unwrap();
}

#[test]
fn a_caller_in_use_is_never_filled_again() {
    let directory = Directory::default();
    (0..IDS).for_each(|number| set_key(&directory, number, 0));
    let callers: Vec<_> = (0..IDS).map(|number| directory.key(&digest(number, 0)).unwrap().0).collect();
    assert!(callers.iter().enumerate().all(|(number, caller)| caller.tenant == id(number)));
}

#[test]
fn a_use_is_kept_through_a_rotation_until_it_is_saved() {
    let directory = Directory::default();
    let use_at = |secret, now| directory.note_use(&directory.key(&digest(0, secret)).unwrap().0, now);
    set_key(&directory, 0, 0);
    use_at(0, HOUR);
    use_at(0, HOUR + 1);
    set_key(&directory, 0, 1);
    assert_eq!(directory.recent_use("0"), Some(HOUR));
    use_at(1, 2 * HOUR);
    let saving = directory.unsaved_uses();
    use_at(1, 3 * HOUR);
    saving.iter().for_each(|saved| directory.mark_saved(saved));
    assert_eq!(directory.recent_use("0"), Some(3 * HOUR));
    directory.unsaved_uses().iter().for_each(|saved| directory.mark_saved(saved));
    assert_eq!(directory.recent_use("0"), None);
}
