//! The headers that the gateway sets.

use std::ops::Range;

use smallvec::SmallVec;

use crate::admission::context::Context;
use crate::admission::request_id::X_REQUEST_ID;
use crate::policy::{HeaderLabel, HeaderTemplate, Values, is_header_value};

/// Headers that replace any others of their name. Their values share one buffer.
#[derive(Default)]
pub struct Headers<'a> {
    fields: SmallVec<[(&'a HeaderLabel, Range<u32>); 12]>,
    values: Vec<u8>,
}

impl<'a> Headers<'a> {
    pub(super) fn add_with(&mut self, label: &'a HeaderLabel, write: impl FnOnce(&mut Vec<u8>)) {
        if self.values.is_empty() {
            self.values.reserve(512);
        }
        let start = self.values.len();
        write(&mut self.values);
        if let Some(earlier) = self.position_of(&label.spelling) {
            self.fields.remove(earlier);
        }
        self.fields.push((label, start as u32..self.values.len() as u32));
    }

    pub(super) fn add(&mut self, label: &'a HeaderLabel, value: &[u8]) {
        self.add_with(label, |out| out.extend_from_slice(value));
    }

    pub(super) fn add_request_id(&mut self, context: &Context) {
        if let Some(id) = context.request_id() {
            self.add(&X_REQUEST_ID, id.as_bytes());
        }
    }

    pub(super) fn add_templates(&mut self, templates: &'a [HeaderTemplate], values: &impl Values) {
        for template in templates {
            self.add_with(&template.label, |out| template.value.write_header(values, out));
        }
    }

    /// Those that have a value. The others only remove their namesakes.
    pub fn fields(&self) -> impl Iterator<Item = (&'a HeaderLabel, &[u8])> {
        // One pass over all is far quicker than one over each short value.
        let are_all_valid = is_header_value(&self.values);
        let all =
            self.fields.iter().map(|(label, range)| (*label, &self.values[range.start as usize..range.end as usize]));
        all.filter(move |(_, value)| !value.is_empty() && (are_all_valid || is_header_value(value)))
    }

    pub fn replaces(&self, name: &[u8]) -> bool {
        self.position_of(name).is_some()
    }

    fn position_of(&self, name: &[u8]) -> Option<usize> {
        self.fields.iter().position(|(label, _)| label.spelling.eq_ignore_ascii_case(name))
    }
}
