//! The limits and timeouts that hold when gateway.toml names none, which are too large to wait for.

use std::path::Path;

use tiergate::config::{Config, SourceFile};

fn settings_with(line: &str) -> String {
    let gateway = SourceFile::new("gateway.toml", format!("upstream = 'http://127.0.0.1:1'\n{line}"));
    let policy = SourceFile::new("policy.toml", "[plans.free]");
    let (config, _) = Config::parse(&gateway, Path::new("."), Some(&policy)).unwrap();
    format!("{:?}", config.settings)
}

fn code(text: &str) -> Option<&str> {
    text.trim().strip_prefix('`')?.strip_suffix('`')
}

/// Each row of a table that gives a setting and its default, as a line of TOML.
fn documented() -> Vec<String> {
    let (mut section, mut lines) = (String::new(), Vec::new());
    for line in include_str!("../../docs/gateway.md").lines() {
        if let Some(heading) = line.strip_prefix("## ") {
            section = code(heading).map(|name| format!("{}.", name.trim_matches(['[', ']']))).unwrap_or_default();
        } else if let [_, Some(name), Some(default), ..] = line.split('|').map(code).collect::<Vec<_>>()[..] {
            // These need a source of keys beside them.
            lines.extend((!name.starts_with("jwt.")).then(|| format!("{section}{name} = {default}")));
        }
    }
    lines
}

#[test]
fn the_defaults_in_the_manual_are_those_in_force() {
    let (lines, defaults) = (documented(), settings_with(""));
    for limit in ["max_connections", "store.max_subjects", "timeouts.client_headers", "timeouts.client_idle"] {
        assert!(lines.iter().any(|line| line.starts_with(limit)), "the manual does not state {limit}");
    }
    for line in lines {
        assert_eq!(settings_with(&line), defaults, "{line}");
    }
    assert_ne!(settings_with("timeouts.stream = '59m'"), defaults);
}
