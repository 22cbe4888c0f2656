use crate::support::{Connection, Setup, eventually};
use crate::{POLICY, journal_files, use_every_limit, used};

#[test]
fn a_clean_stop_keeps_everything_and_a_kill_every_long_limit() {
    let mut gateway = Setup::new(POLICY).start();
    use_every_limit(&gateway);
    gateway.stop();
    gateway.start();
    assert_eq!(used(&gateway), [5, 5, 4, 5, 5, 1]);
    use_every_limit(&gateway);
    gateway.kill();
    gateway.start();
    assert_eq!(used(&gateway), [9, 9, 7, 9, 0, 1], "the repeated PUT was replayed, and cost nothing");
}

#[test]
fn after_a_kill_under_load_the_month_holds_every_request_that_the_upstream_saw() {
    const CLIENTS: u64 = 16;
    let mut gateway = Setup::new(POLICY).write();
    let (mut counted_before, mut seen_before) = (0, 0);
    for round in 0..10 {
        gateway.start();
        let (address, request) = (gateway.address, gateway.call("POST /"));
        std::thread::scope(|scope| {
            for _ in 0..CLIENTS {
                let mut connection = Connection::open(address).unwrap();
                let request = &request;
                scope.spawn(move || (0..10_000).all(|_| connection.send(request).is_ok()));
            }
            gateway.upstream.wait_for(seen_before as usize + 100 + 37 * round);
            gateway.kill();
        });
        gateway.start();
        let (counted, seen) = (used(&gateway)[0], gateway.upstream.count() as u64);
        assert!(counted >= seen, "round {round}: counted {counted}, delivered {seen}");
        assert!(counted - counted_before <= seen - seen_before + CLIENTS, "round {round}: more than those in flight");
        (counted_before, seen_before) = (counted, seen);
        gateway.kill();
    }
}

#[test]
fn usage_survives_a_new_max_and_starts_again_with_a_new_period() {
    let mut gateway = Setup::new(POLICY).start();
    use_every_limit(&gateway);
    gateway.kill();
    let first = "limits.first = { kind = 'fixed', period = 'month', per = 'tenant', max = 1, on = 'route' }";
    gateway.save("policy.toml", format!("{first}\n{}", POLICY.replace("1_000_000", "500").replace("'1h'", "'2h'")));
    gateway.start();
    assert_eq!(used(&gateway), [0, 5, 0, 4, 5, 0, 1]);
}

#[test]
fn a_restart_in_the_next_month_starts_that_month_afresh() {
    let mut gateway = Setup::new(POLICY).start();
    use_every_limit(&gateway);
    gateway.kill();
    gateway.set_time("2027-02-01T00:00:00Z");
    gateway.start();
    assert_eq!(used(&gateway), [0, 0, 0, 0, 0, 1]);
}

#[test]
fn a_first_start_that_was_cut_short_does_not_block_the_next() {
    let mut gateway = Setup::new(POLICY).write();
    std::fs::create_dir(gateway.path("data")).unwrap();
    gateway.save("data/store.new", [0; 4096]);
    gateway.start();
    assert_eq!(used(&gateway), [0; 6]);
    assert!(!gateway.path("data/store.new").exists());
}

#[test]
fn a_journal_file_that_was_folded_but_not_yet_removed_is_not_read_again() {
    let mut gateway = Setup::new(POLICY).start();
    use_every_limit(&gateway);
    gateway.kill();
    let first = journal_files(&gateway).remove(0);
    let stale = std::fs::read(&first).unwrap();
    for is_clean in [true, false] {
        gateway.start();
        assert_eq!(gateway.call("GET /").passes(2), 2);
        if is_clean {
            gateway.stop()
        } else {
            gateway.kill()
        }
        std::fs::write(&first, &stale).unwrap();
    }
    gateway.start();
    assert_eq!(used(&gateway)[0], 9);
    assert!(!first.exists());
}

#[test]
fn a_start_with_the_clock_just_past_the_month_does_not_forget_it() {
    let mut gateway = Setup::new(POLICY).start();
    use_every_limit(&gateway);
    gateway.kill();
    gateway.set_time("2027-02-01T09:00:00Z");
    gateway.start();
    gateway.set_time("2027-01-31T20:00:00Z");
    assert_eq!(used(&gateway)[0], 5);
}

#[test]
fn what_the_journal_has_released_stays_released_before_and_after_it_is_folded() {
    let mut gateway = Setup::new(POLICY).start();
    use_every_limit(&gateway);
    gateway.stop();
    gateway.start();
    assert_eq!(gateway.call("DELETE /things/kept").status(), 200);
    gateway.kill();
    let first = journal_files(&gateway).remove(0);
    gateway.start();
    assert_eq!(used(&gateway), [6, 6, 5, 6, 0, 0]);
    eventually("the last run's journal is folded", || !first.exists());
    gateway.kill();
    gateway.start();
    assert_eq!(used(&gateway), [6, 6, 5, 6, 0, 0]);
}
