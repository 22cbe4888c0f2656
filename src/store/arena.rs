//! Many short strings of bytes, packed into pages.
//!
//! A string costs one byte more than its length. All pages have one size, so growing copies nothing,
//! and the allocator can use any freed page again.

use std::ops::Range;

const PAGE: usize = 4096;
/// In place of a length that needs more than a byte. The length follows in four.
const LONG: u8 = u8::MAX;

/// Where a string is, which limits an arena to 4 GiB.
pub(super) type Handle = u32;

/// It only grows. To drop strings, copy the others to a new one.
#[derive(Default)]
pub(super) struct Arena {
    /// A string that is longer than a page has one of its own.
    pages: Vec<Vec<u8>>,
}

impl Arena {
    /// Adds the parts as one string.
    pub fn push(&mut self, parts: &[&[u8]]) -> Handle {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let is_long = length >= usize::from(LONG);
        let size = length + if is_long { 5 } else { 1 };
        if self.pages.last().is_none_or(|page| page.len() + size > PAGE) {
            self.pages.push(Vec::with_capacity(size.max(PAGE)));
        }
        let number = self.pages.len() - 1;
        let page = &mut self.pages[number];
        let handle = handle(number, page.len());
        if is_long {
            page.push(LONG);
            page.extend((length as u32).to_le_bytes());
        } else {
            page.push(length as u8);
        }
        parts.iter().for_each(|part| page.extend_from_slice(part));
        handle
    }

    #[inline]
    pub fn get(&self, handle: Handle) -> &[u8] {
        let page = &self.pages[handle as usize / PAGE];
        &page[span(page, handle)]
    }

    #[inline]
    pub fn get_mut(&mut self, handle: Handle) -> &mut [u8] {
        let page = &mut self.pages[handle as usize / PAGE];
        let span = span(page, handle);
        &mut page[span]
    }

    /// The string that was added after this one.
    #[inline]
    pub fn after(&self, previous: Handle) -> Option<Handle> {
        let number = previous as usize / PAGE;
        match span(&self.pages[number], previous).end {
            end if end < self.pages[number].len() => Some(handle(number, end)),
            _ => (number + 1 < self.pages.len()).then(|| handle(number + 1, 0)),
        }
    }

    /// Oldest first.
    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        std::iter::successors(self.pages.first().map(|_| 0), |previous| self.after(*previous))
    }
}

fn handle(page: usize, offset: usize) -> Handle {
    Handle::try_from(page * PAGE + offset).expect("one shard of a table holds less than 4 GiB")
}

#[inline]
fn span(page: &[u8], handle: Handle) -> Range<usize> {
    let start = handle as usize % PAGE;
    match page[start] {
        LONG => start + 5..start + 5 + u32::from_le_bytes(bytes_at(page, start + 1)) as usize,
        length => start + 1..start + 1 + usize::from(length),
    }
}

/// For reading a number out of a string.
#[inline]
pub(super) fn bytes_at<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[start..start + N]);
    array
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_of_any_length_come_back_whole_and_in_order() {
        let lengths = (0..300).chain(PAGE - 8..PAGE + 2).chain([0, 3 * PAGE, 0, 1]);
        let strings: Vec<_> = lengths.map(|length| vec![length as u8; length]).collect();
        let mut arena = Arena::default();
        let handles: Vec<_> = strings.iter().map(|string| arena.push(&[&[], string])).collect();
        assert_eq!(arena.handles().collect::<Vec<_>>(), handles);
        assert_eq!(handles.iter().map(|handle| arena.get(*handle)).collect::<Vec<_>>(), strings);
    }
}
