//! Estimates the memory that a value holds, which its encoding can understate many times over.

use serde::Serialize;

use super::error::{Unencodable, contain};
use super::limits::MAX_SIZE;
use super::token::{Sink, Tag};
use super::walk::{Unordered, Walk};

/// A pointer, a length, a capacity, and the allocator's own bytes.
const ALLOCATION: usize = 40;

/// About how many bytes a clone of `value` takes, as far as serde shows it.
#[inline]
pub(crate) fn weight<V: Serialize>(value: &V) -> Result<usize, Unencodable> {
    contain(|| {
        let mut walk = Walk::new(Scales(0), Unordered::Hashed);
        walk.value(value)?;
        Ok(walk.sink.0)
    })
}

struct Scales(usize);

impl Scales {
    #[inline]
    fn add(&mut self, bytes: usize) {
        self.0 = self.0.saturating_add(bytes);
    }
}

impl Sink for Scales {
    type Group = ();

    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.add(bytes.len());
    }

    /// A weight may far exceed an encoding, so only a part that is too large by itself ends the pass.
    #[inline]
    fn is_full(&self, more: usize) -> bool {
        more as u64 >= MAX_SIZE
    }

    #[inline]
    fn open_item(&mut self, (): &mut (), unordered: bool) {
        // A hash table has empty places.
        self.add(if unordered { 16 } else { 0 });
    }

    #[inline]
    fn tag(&mut self, tag: Tag) {
        self.add(match tag {
            Tag::Seq | Tag::Map | Tag::HashSet | Tag::HashMap => ALLOCATION,
            Tag::None | Tag::Some => 8,
            _ => 0,
        });
    }

    #[inline]
    fn open_numbers<const WIDTH: usize>(&mut self, _kind: Tag, _len: usize) {
        self.add(ALLOCATION);
    }

    #[inline]
    fn bytes(&mut self, _tag: Tag, bytes: &[u8]) {
        self.add(ALLOCATION + bytes.len());
    }

    #[inline]
    fn name(&mut self, _tag: Tag, _name: &'static str) {}

    #[inline]
    fn variant(&mut self, _tag: Tag, _name: &'static str, _index: u32, _variant: &'static str) {
        self.add(8);
    }
}
