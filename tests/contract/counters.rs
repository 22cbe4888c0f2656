use futures_util::future::join_all;
use tiergate::limit::{DAY, HOUR, Kind, Period, SECOND, Wait};
use tiergate::store::{Amendment, Change, Freshness, Mode, SlotId, Subject, UsageQuery};

use crate::harness::*;

crate::cases![
    every_kind_admits_exactly_its_max_under_parallel_calls,
    a_refusal_by_any_subject_spends_nothing_of_the_others,
    a_tenant_and_its_many_addresses_each_keep_their_count,
    only_the_modes_that_say_so_refuse_or_spend,
    the_announced_wait_is_exact,
    a_refund_goes_only_into_the_window_that_was_charged,
    amendments_of_one_counter_apply_in_order,
    a_concurrent_slot_comes_back_when_it_is_left,
    holds_are_named_released_set_and_lapse,
    thousands_of_holds_are_set_at_once,
    a_grant_counts_once_and_ends_with_its_period,
    a_realigned_window_keeps_what_is_not_forgiven_and_its_line_keeps_all,
    history_has_each_day_under_the_month_in_which_the_period_starts,
    tenants_with_odd_names_share_nothing,
];

fn address() -> Subject {
    Subject::address([192, 0, 2, 1].into())
}

async fn every_kind_admits_exactly_its_max_under_parallel_calls(harness: &Harness) {
    let store = &*harness.store().await;
    for kind in KINDS {
        let meter = of_acme(kind, MINUTE, 50);
        let decisions = join_all((0..200).map(|_| spend(store, NOW, &meter, 1))).await;
        let mut used: Vec<_> = decisions.iter().filter(|it| it.admitted).map(|it| it.entries[0].reading.used).collect();
        used.sort_unstable();
        assert_eq!(used, Vec::from_iter(1..=50), "{kind:?}");
    }
}

async fn a_tenant_and_its_many_addresses_each_keep_their_count(harness: &Harness) {
    let (store, tenant) = (&*harness.store().await, of_acme(Kind::Fixed, MINUTE, 1000));
    for index in 0..300 {
        let address = meter(Subject::address([192, 0, 2, (index % 100) as u8].into()), Kind::Fixed, MINUTE, 5);
        let charges = [&tenant, &address].map(|meter| charge(meter, 1, Mode::Enforce));
        let decision = store.decide(NOW, SlotId::generate(), &charges).await.unwrap();
        assert_eq!([0, 1].map(|it| decision.entries[it].reading.used), [index + 1, index / 100 + 1]);
    }
}

async fn a_refusal_by_any_subject_spends_nothing_of_the_others(harness: &Harness) {
    let store = &*harness.store().await;
    let subjects = [Subject::tenant("acme"), address(), Subject::key("acme", "a"), Subject::value("ann@example.com")];
    for kind in KINDS {
        for tightest in 0..subjects.len() {
            let limited = |(index, subject): (usize, &Subject)| {
                meter(subject.clone(), kind, MINUTE, if index == tightest { 0 } else { 5 })
            };
            let meters: Vec<_> = subjects.iter().enumerate().map(limited).collect();
            let charges: Vec<_> = meters.iter().map(|meter| charge(meter, 1, Mode::Enforce)).collect();
            let decision = store.decide(NOW, SlotId::generate(), &charges).await.unwrap();
            assert!(!decision.admitted);
            for (index, (meter, entry)) in meters.iter().zip(&decision.entries).enumerate() {
                assert_eq!((entry.receipt, entry.reading.used, entry.reading.fits()), (None, 0, index != tightest));
                assert_eq!(read(store, NOW, meter).await.used, 0, "{kind:?}");
            }
        }
    }
}

async fn only_the_modes_that_say_so_refuse_or_spend(harness: &Harness) {
    let store = &*harness.store().await;
    let quota = of_acme(Kind::Fixed, MINUTE, 3);
    for (mode, amount, admitted, used) in [
        (Mode::Probe, 3, true, 0),
        (Mode::Peek, 3, true, 0),
        (Mode::Shadow, 2, true, 2),
        (Mode::Shadow, 2, true, 2),
        (Mode::Peek, 2, true, 2),
        (Mode::Probe, 2, false, 2),
        (Mode::Enforce, 2, false, 2),
        (Mode::Enforce, 1, true, 3),
        (Mode::Enforce, 0, true, 3),
    ] {
        let decision = store.decide(NOW, SlotId::default(), &[charge(&quota, amount, mode)]).await.unwrap();
        assert_eq!((decision.admitted, decision.entries[0].reading.used), (admitted, used), "{mode:?} {amount}");
    }
}

async fn the_announced_wait_is_exact(harness: &Harness) {
    let store = &*harness.store().await;
    for (kind, wait) in [(Kind::Fixed, 60), (Kind::Rolling, 61), (Kind::Sliding, 62), (Kind::Bucket, 41)] {
        let meter = of_acme(kind, MINUTE, 3);
        for second in 1..=3 {
            assert!(spend(store, NOW + second * SECOND, &meter, 1).await.admitted);
        }
        let room_at = NOW + wait * SECOND;
        let refused = spend(store, NOW + 4 * SECOND, &meter, 2).await;
        assert_eq!(refused.entries[0].reading.wait, Wait::Until(room_at), "{kind:?}");
        assert!(!spend(store, room_at - 1, &meter, 2).await.admitted);
        assert!(spend(store, room_at, &meter, 2).await.admitted);
        assert_eq!(spend(store, room_at, &meter, 4).await.entries[0].reading.wait, Wait::Forever);
    }
}

async fn a_refund_goes_only_into_the_window_that_was_charged(harness: &Harness) {
    let store = &*harness.store().await;
    for kind in &KINDS[..4] {
        let meter = of_acme(*kind, MINUTE, 10);
        let receipt = spend(store, NOW, &meter, 5).await.entries[0].receipt.unwrap();
        let refund = Change::Refund { receipt, amount: 2 };
        assert_eq!(amend(store, NOW, SlotId::default(), &meter, refund).await.used, 3, "{kind:?}");
        spend(store, NOW + HOUR, &meter, 4).await;
        assert_eq!(amend(store, NOW + HOUR, SlotId::default(), &meter, refund).await.used, 4, "{kind:?}");
    }
}

async fn amendments_of_one_counter_apply_in_order(harness: &Harness) {
    let store = &*harness.store().await;
    for kind in &KINDS[..4] {
        let (own, other) = (of_acme(*kind, MINUTE, 10), meter(address(), *kind, MINUTE, 10));
        let spend = |amount| Change::Spend { amount };
        let changes = [(&own, spend(7)), (&other, spend(1)), (&own, spend(7)), (&own, Change::Reset), (&own, spend(2))];
        let amendments = changes.map(|(meter, change)| Amendment { meter, change });
        let amended = store.amend(NOW, SlotId::default(), &amendments).await.unwrap();
        assert_eq!(Vec::from_iter(amended.entries.iter().map(|entry| entry.reading.used)), [7, 1, 14, 0, 2]);
    }
}

async fn a_concurrent_slot_comes_back_when_it_is_left(harness: &Harness) {
    let store = &*harness.store().await;
    let (meter, slot) = (of_acme(Kind::Concurrent, Period::Endless, 3), SlotId::generate());
    assert!(store.decide(NOW, slot, &[charge(&meter, 2, Mode::Enforce)]).await.unwrap().admitted);
    assert!(spend(store, NOW, &meter, 1).await.admitted);
    assert_eq!(spend(store, NOW + DAY, &meter, 1).await.entries[0].reading.wait, Wait::ForSlot);
    assert_eq!(amend(store, NOW, SlotId::default(), &meter, Change::Reset).await.used, 3);
    store.leave(slot, &meter, 2);
    soon("the slots are back", async || read(store, NOW, &meter).await.used == 1).await;
}

async fn holds_are_named_released_set_and_lapse(harness: &Harness) {
    let store = &*harness.store().await;
    let (jobs, slot) = (of_acme(Kind::Held, Period::Every(HOUR), 2), SlotId::generate());
    let holds = async |now| store.holds(now, &jobs).await.unwrap();
    store.decide(NOW, slot, &[charge(&jobs, 1, Mode::Enforce)]).await.unwrap();
    assert_eq!(holds(NOW).await, [(slot.hold_id(), NOW + HOUR)]);
    assert_eq!(amend(store, NOW + 1, slot, &jobs, Change::NameHold { id: "job é" }).await.used, 1);
    let ids = ["z".into(), "job é".into(), "a".into()];
    assert_eq!(amend(store, NOW + 2, slot, &jobs, Change::SetHolds { ids: &ids }).await.used, 3);
    for _ in 0..2 {
        assert_eq!(amend(store, NOW + 3, slot, &jobs, Change::Release { id: "z" }).await.used, 2);
    }
    assert_eq!(holds(NOW + 3).await, [("a".into(), NOW + HOUR + 2), ("job é".into(), NOW + HOUR + 1)]);
    assert!(!spend(store, NOW + HOUR, &jobs, 1).await.admitted);
    assert_eq!(holds(NOW + HOUR + 1).await.len(), 1);
    assert!(spend(store, NOW + HOUR + 1, &jobs, 1).await.admitted);
}

async fn thousands_of_holds_are_set_at_once(harness: &Harness) {
    let (store, seats) = (&*harness.store().await, of_acme(Kind::Held, Period::Endless, 2));
    for numbers in [0..5000, 2500..9000] {
        let ids = Vec::from_iter(numbers.map(|number| format!("{number:04}").into()));
        let twice = [ids.clone(), ids.clone()].concat();
        let reading = amend(store, NOW, SlotId::default(), &seats, Change::SetHolds { ids: &twice }).await;
        assert_eq!(reading.used, ids.len() as u64);
        assert_eq!(Vec::from_iter(store.holds(NOW, &seats).await.unwrap().into_iter().map(|hold| hold.0)), ids);
    }
}

async fn a_grant_counts_once_and_ends_with_its_period(harness: &Harness) {
    let store = &*harness.store().await;
    let credits = of_acme(Kind::Fixed, MONTH, 10);
    let results = join_all((0..5).map(|_| grant(store, NOW, &credits, "order-1", 5))).await;
    assert_eq!(results.into_iter().filter(|is_new| *is_new.as_ref().unwrap()).count(), 1);
    assert!(spend(store, NOW, &credits, 15).await.admitted);
    assert_eq!(amend(store, NOW, SlotId::default(), &credits, Change::Reset).await.remaining, Some(15));
    assert!(!grant(store, NOW + 20 * DAY, &credits, "order-1", 5).await.unwrap());
    assert_eq!(read(store, NOW + 20 * DAY, &credits).await.max, Some(10));
    assert!(grant(store, NOW, &meter(Subject::tenant("other"), Kind::Fixed, MONTH, 1), "order-1", 5).await.unwrap());
}

async fn a_realigned_window_keeps_what_is_not_forgiven_and_its_line_keeps_all(harness: &Harness) {
    let store = &*harness.store().await;
    // The new period ends in the same month as the old one, or in the month before.
    for (tenant, day) in [("later", 10), ("sooner", 25)] {
        let [old, new] = [MONTH, Period::month(day)].map(|it| meter(Subject::tenant(tenant), Kind::Fixed, it, 10));
        let [old_end, new_end] = [&old, &new].map(|it| it.rule.period.around(NOW).1);
        let receipt = spend(store, NOW, &old, 9).await.entries[0].receipt.unwrap();
        for _ in 0..2 {
            let reading = amend(store, NOW, SlotId::default(), &new, Change::Realign { forgiven: 7 }).await;
            assert_eq!((reading.used, reading.reset_at), (2, Some(new_end)));
        }
        assert_eq!(amend(store, NOW, SlotId::default(), &new, Change::Refund { receipt, amount: 1 }).await.used, 2);
        assert_eq!(spend(store, NOW, &old, 3).await.entries[0].reading.used, 5);
        let month = tiergate::limit::month_of(NOW);
        let lines = store.usage_of(&[tenant], month - 1..=month, Freshness::Current).await.unwrap();
        let counted = |end| lines.iter().find(|line| line.period_end == end).map(|line| line.usage.counted());
        assert_eq!([old_end, new_end].map(counted), [Some(8), Some(3)]);
        assert_eq!(read(store, new_end, &new).await.used, 0);
    }
}

async fn history_has_each_day_under_the_month_in_which_the_period_starts(harness: &Harness) {
    let store = &*harness.store().await;
    let from_the_tenth = of_acme(Kind::Fixed, Period::month(10), 100);
    for days in [0, 0, 1, 20] {
        spend(store, NOW + days * DAY, &from_the_tenth, 3).await;
    }
    // A new billing day does not cut the running period short.
    spend(store, NOW + 21 * DAY, &of_acme(Kind::Fixed, MONTH, 100), 3).await;
    spend(store, NOW + 30 * DAY, &from_the_tenth, 1).await;
    for subject in [Subject::user("acme", "ann"), Subject::tenant("acme2"), address()] {
        spend(store, NOW, &meter(subject, Kind::Fixed, MONTH, 100), 7).await;
    }
    let rows = async |query| {
        let days = store.usage(query).await.unwrap().into_iter().flat_map(|line| line.usage.days);
        Vec::from_iter(days.map(|used| (i64::from(used.day) - NOW / DAY, used.units)))
    };
    let daily = UsageQuery::Daily { month: JANUARY, tenant: "acme" };
    assert_eq!(rows(daily).await, [(0, 6), (1, 3), (20, 3), (21, 3), (0, 7)]);
    assert_eq!(rows(UsageQuery::Totals { month: JANUARY }).await, [(21, 15), (0, 7), (0, 7)]);
    assert_eq!(rows(UsageQuery::Totals { month: JANUARY + 1 }).await, [(30, 1)]);

    spend(store, NOW + 30 * DAY, &from_the_tenth, 90).await;
    for freshness in [Freshness::Current, Freshness::AsLastRead] {
        let lines = store.usage_of(&["acme", "nobody"], JANUARY..=JANUARY + 1, freshness).await.unwrap();
        let mut units = Vec::from_iter(lines.iter().map(|line| line.usage.counted()));
        units.sort_unstable();
        assert_eq!(units, [7, 15, 91], "{freshness:?}");
    }
}

async fn tenants_with_odd_names_share_nothing(harness: &Harness) {
    let store = &*harness.store().await;
    let names = ["{x}", "}", "%7D", "a:b", "a", "a}:w1", "*", "[a]", "records", "é", "=SUM(A1)", "a b", "A"];
    for name in names {
        let meters = [Subject::tenant(name), Subject::user(name, "{y}:usage:2027-01")]
            .map(|it| meter(it, Kind::Fixed, MONTH, 1));
        let charges = meters.each_ref().map(|meter| charge(meter, 1, Mode::Enforce));
        assert!(store.decide(NOW, SlotId::default(), &charges).await.unwrap().admitted, "{name}");
        let rows = store.usage(UsageQuery::Daily { month: JANUARY, tenant: name }).await.unwrap();
        assert_eq!(Vec::from_iter(rows.into_iter().map(|row| row.subject)), meters.map(|meter| meter.subject));
    }
    let totals = store.usage(UsageQuery::Totals { month: JANUARY }).await.unwrap();
    assert!(totals.len() == 2 * names.len() && totals.is_sorted_by_key(|row| &row.subject));
}
