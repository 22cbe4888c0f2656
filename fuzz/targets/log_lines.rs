//! Each line of a file for `simulate` is refused, or is a request that can be sorted and replayed.

#![no_main]
// The included files hold more than this target calls.
#![allow(dead_code, unused_imports)]

#[path = "../../src/simulate/evaluation.rs"]
mod evaluation;
#[path = "../../src/simulate/exchange.rs"]
mod exchange;
#[path = "../../src/simulate/formats/mod.rs"]
mod formats;
#[path = "../../src/simulate/input.rs"]
mod input;
#[path = "../../src/simulate/record.rs"]
mod record;

/// Where the included files look for each other.
mod simulate {
    pub(crate) use crate::{exchange, record};
}

mod telemetry {
    pub(crate) use tiergate::admission as metrics;
}

use exchange::Message;
use formats::{LogOptions, LogReader};
use http::{Method, StatusCode};
use record::{Record, Who};
use tiergate::{admission, auth, config, extract, limit, policy};

const MAX_LINES: usize = 100;

fn check(at: limit::Micros, record: &Record) {
    record::in_range(at).unwrap();
    let exchange = &record.exchange;
    exchange.method.parse::<Method>().unwrap();
    assert!(exchange.target.starts_with('/') || exchange.target == "*");
    assert!(exchange.status.is_none_or(|status| StatusCode::from_u16(status).is_ok()));
    for message in [&exchange.request, &exchange.response].into_iter().flatten() {
        assert_eq!(Message::parts(Some(message)).0.len(), message.headers.len());
    }
    if let Who::Key(id, _) | Who::Tenant(id, _) = &record.who {
        config::check_id(id).unwrap();
    }
    let stored = postcard::to_stdvec(record).unwrap();
    assert_eq!(postcard::to_stdvec(&postcard::from_bytes::<Record>(&stored).unwrap()).unwrap(), stored);
}

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(mut lines) = input::Lines::new(std::io::Cursor::new(file.to_vec())) else { return };
    let mut reader = LogReader::new(&LogOptions::default(), true);
    for _ in 0..MAX_LINES {
        let Ok(Some(Ok(line))) = lines.next() else { return };
        if let Ok(Some((at, record))) = reader.read(&line) {
            check(at, &record);
        }
    }
});
