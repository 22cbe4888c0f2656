//! The headers that describe limits.

use std::cmp::Reverse;
use std::ops::Range;

use http::{HeaderMap, HeaderName};
use smallvec::SmallVec;

use super::Call;
use super::view::View;
use crate::limit::{Kind, Period, Reading, SECOND, whole_seconds};
use crate::policy::{HeaderLabel, HeaderTemplate, is_header_value};
use crate::store::{Charge, Mode};

static RATE_LIMIT: HeaderLabel = HeaderLabel::new("ratelimit", "RateLimit");
static RATE_LIMIT_POLICY: HeaderLabel = HeaderLabel::new("ratelimit-policy", "RateLimit-Policy");

/// Headers that replace any others of their name. Their values share one buffer.
#[derive(Default)]
pub struct Headers<'a> {
    fields: SmallVec<[(&'a HeaderLabel, Range<usize>); 8]>,
    values: Vec<u8>,
}

impl<'a> Headers<'a> {
    pub(super) fn add_with(&mut self, label: &'a HeaderLabel, write: impl FnOnce(&mut Vec<u8>)) {
        if self.values.is_empty() {
            self.values.reserve(512);
        }
        let start = self.values.len();
        write(&mut self.values);
        if !is_header_value(&self.values[start..]) {
            self.values.truncate(start);
        }
        self.fields.retain(|(earlier, _)| earlier.name != label.name);
        self.fields.push((label, start..self.values.len()));
    }

    pub(super) fn add(&mut self, label: &'a HeaderLabel, value: &[u8]) {
        self.add_with(label, |out| out.extend_from_slice(value));
    }

    pub(super) fn add_templates(&mut self, templates: &'a [HeaderTemplate], view: &View) {
        for template in templates {
            self.add_with(&template.label, |out| template.value.write_header(view, out));
        }
    }

    /// Those that have a value. The others only remove their namesakes.
    pub fn fields(&self) -> impl Iterator<Item = (&'a HeaderLabel, &[u8])> {
        let with_value = self.fields.iter().filter(|(_, range)| !range.is_empty());
        with_value.map(|(label, range)| (*label, &self.values[range.clone()]))
    }

    pub fn replaces(&self, name: &HeaderName) -> bool {
        self.fields.iter().any(|(label, _)| label.name == name)
    }
}

impl<'a> Call<'a> {
    /// What to set on the upstream's answer, which has the headers `upstream`.
    pub fn response_headers(&self, upstream: &HeaderMap) -> Headers<'a> {
        let mut headers = Headers::default();
        self.add_limit_headers(&mut headers);
        self.add_cors_headers(upstream, &mut headers);
        headers
    }

    pub(super) fn add_limit_headers(&self, headers: &mut Headers<'a>) {
        let shown = self.shown();
        for block in &self.gate.policy.header_blocks {
            let in_block =
                |index: &usize| block.of.as_ref().is_none_or(|of| of.contains(&self.charges[*index].meter.limit.id));
            if let Some(tightest) = shown.iter().copied().find(in_block) {
                headers.add_templates(&block.set, &View { call: self, charge: Some(tightest), reason: "" });
            }
        }
        if self.gate.policy.standard_headers && !shown.is_empty() {
            headers.add_with(&RATE_LIMIT, |out| self.write_list(&shown, out, Self::write_state));
            headers.add_with(&RATE_LIMIT_POLICY, |out| self.write_list(&shown, out, Self::write_policy));
        }
    }

    /// The indexes of the charges that headers describe, tightest first.
    pub(super) fn shown(&self) -> SmallVec<[usize; 4]> {
        let is_shown = |index: &usize| self.charges[*index].mode == Mode::Enforce || self.refuses(*index);
        let rank = |index: usize| {
            let (Charge { meter, amount, .. }, Reading { remaining, .. }) =
                (&self.charges[index], self.entries[index].reading);
            let room = match remaining {
                _ if self.refuses(index) => (0, 0),
                Some(remaining) if *amount > 0 => (1, remaining / amount),
                // A limit that this request does not spend has room for any number of them.
                Some(remaining) => (2, remaining),
                None => (3, 0),
            };
            (Reverse(self.wait(index)), room, meter.limit.id, index)
        };
        let mut ranked: SmallVec<[_; 4]> = (0..self.entries.len()).filter(is_shown).map(rank).collect();
        ranked.sort_unstable();
        ranked.iter().map(|(.., index)| *index).collect()
    }

    /// An RFC 9651 list of strings with parameters. It has no way to say "unlimited".
    fn write_list(&self, shown: &[usize], out: &mut Vec<u8>, parameters: impl Fn(&Self, usize, &mut Vec<u8>)) {
        let limited = shown.iter().filter(|index| self.entries[**index].reading.max.is_some());
        for (position, &index) in limited.enumerate() {
            out.extend_from_slice(if position == 0 { b"\"" } else { b", \"" });
            let mut name = self.charges[index].meter.limit.public_name().as_bytes();
            while let Some(special) = name.iter().position(|byte| matches!(byte, b'"' | b'\\')) {
                out.extend_from_slice(&name[..special]);
                out.extend_from_slice(&[b'\\', name[special]]);
                name = &name[special + 1..];
            }
            out.extend_from_slice(name);
            out.push(b'"');
            parameters(self, index, out);
        }
    }

    fn write_state(&self, index: usize, out: &mut Vec<u8>) {
        let reading = &self.entries[index].reading;
        write_parameter(";r=", reading.remaining, out);
        // Clients sleep for `t` after a refusal, so there it must agree with Retry-After.
        let until_reset = reading.reset_at.map(|reset_at| whole_seconds(reset_at - self.decided_at));
        write_parameter(";t=", if self.refuses(index) { self.seconds_to_wait(index) } else { until_reset }, out);
    }

    fn write_policy(&self, index: usize, out: &mut Vec<u8>) {
        let rule = &self.charges[index].meter.rule;
        write_parameter(";q=", self.entries[index].reading.max, out);
        let window = match rule.period {
            _ if rule.kind.counts_slots() => None,
            Period::Month { .. } => Some(rule.period.around(self.decided_at)).map(|(start, end)| end - start),
            period => Some(period.length()),
        };
        write_parameter(";w=", window.filter(|length| length % SECOND == 0).map(whole_seconds), out);
        if rule.kind == Kind::Concurrent {
            out.extend_from_slice(b";qu=\"concurrent-requests\"");
        }
    }
}

fn write_parameter(prefix: &str, value: Option<u64>, out: &mut Vec<u8>) {
    if let Some(value) = value {
        out.extend_from_slice(prefix.as_bytes());
        out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    }
}
