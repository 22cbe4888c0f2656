//! Named upstreams, and ordinary traffic on its way to them and back, through the real binary.

#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

#[path = "../edge/certificates.rs"]
#[allow(dead_code)]
mod certificates;

mod choosing;
mod gunicorn;
mod interim;
mod large_responses;
mod locations;
mod odd_requests;
mod odd_responses;
mod paths;
mod replays;
mod request_ids;
mod secrets;
mod settings;
mod stray_bytes;

use support::{Gateway, Setup, Upstream};

/// Every request spends 1 of 1,000 `calls` a day. `more` is further policy, with tables or routes.
fn policy(more: &str) -> Setup {
    Setup::new(&format!(
        "limits.calls = {{ kind = 'fixed', period = '1d', per = 'tenant', on = 'request', max = 1000 }}\n\
         plans.free = {{}}\n{more}\n[[routes]]\nmatch = 'GET /usage'\nreply = 'usage'"
    ))
}

/// `/ai/*` goes to the upstream `models`, which is returned. `{url}` in its `settings` stands for its URL.
fn with_models(settings: &str) -> (Setup, Upstream) {
    let models = Upstream::start();
    let table = format!("[upstreams.models]\n{}", settings.replace("{url}", &models.url()));
    (policy("[[routes]]\nmatch = '/ai/*'\nupstream = 'models'").with(&table), models)
}

impl Gateway {
    /// Replaces text in gateway.toml, and reloads.
    #[track_caller]
    fn rewrite(&self, changes: &[(&str, &str)]) {
        let replace = |text: String, (old, new): &(&str, &str)| text.replace(old, new);
        self.save("gateway.toml", changes.iter().fold(self.read("gateway.toml"), replace));
        let response = self.admin("POST /v1/reload").send();
        assert_eq!(response.status, 200, "{}", response.text());
    }
}
