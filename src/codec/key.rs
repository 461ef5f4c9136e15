//! Canonical keys: equal for values that serde sees as equal, and different for all others.

use std::hash::{Hash, Hasher};

use serde::Serialize;

use super::error::{Unencodable, contain};
use super::token::Sink;
use super::walk::{Unordered, Walk};
use crate::digest::Digest;

const KEY_LEN: usize = 32;
/// The first byte of a key that holds a hash. No token starts with it.
const HASHED: u8 = 0xff;
/// BLAKE3 is fed whole multiples of this, which lets it use its widest instructions.
const BLOCK: usize = 64 << 10;

/// The tokens of a key, padded with zeros; or, if they don't fit, `HASHED` and their hash.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
#[repr(align(8))]
pub(crate) struct Key([u8; KEY_LEN]);

impl Key {
    /// Allocates nothing for a key that fits.
    #[inline]
    pub fn of<K: Serialize + ?Sized>(key: &K) -> Result<Self, Unencodable> {
        Self::with(key, Unordered::Hashed)
    }

    #[inline(always)]
    fn with<K: Serialize + ?Sized>(key: &K, unordered: Unordered) -> Result<Self, Unencodable> {
        contain(|| {
            let mut walk = Walk::new(Builder::default(), unordered);
            walk.value(key)?;
            Ok(walk.sink.finish())
        })
    }

    /// The name of this key's entry on disk.
    pub fn digest(&self, function: &Digest) -> Digest {
        let mut block = [0; 16 + KEY_LEN];
        block[..16].copy_from_slice(&function.0);
        block[16..].copy_from_slice(&self.0);
        blake3::hash(&block).into()
    }
}

impl Hash for Key {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        let half = |index: usize| u128::from_le_bytes(self.0.as_chunks().0[index]);
        state.write_u128(half(0));
        if half(1) != 0 {
            state.write_u128(half(1));
        }
    }
}

/// Whether two values are equal as serde sees them, in any order of their hash maps and hash sets.
/// A value that fails to serialize equals nothing.
pub(crate) fn same<V: Serialize>(a: &V, b: &V) -> bool {
    let key = |value| Key::with(value, Unordered::Flattened).ok();
    key(a).is_some_and(|a| Some(a) == key(b))
}

#[derive(Default)]
struct Builder {
    short: [u8; KEY_LEN],
    /// The bytes used in `short`, or more than fit once `long` has taken over.
    len: usize,
    long: Option<Box<Stream>>,
}

impl Builder {
    #[inline(always)]
    fn stream(&mut self) -> &mut Stream {
        let (short, len) = (self.short, std::mem::replace(&mut self.len, KEY_LEN + 1));
        self.long.get_or_insert_with(|| Stream::starting_with(short, len))
    }

    #[inline(always)]
    fn finish(self) -> Key {
        self.long.map_or(Key(self.short), Stream::finish)
    }
}

/// Each unordered item becomes a key of its own; those are sorted.
#[derive(Default)]
struct Sorter {
    outer: Builder,
    items: Vec<[u8; KEY_LEN]>,
}

impl Sink for Builder {
    type Group = Sorter;

    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) {
        match self.short.get_mut(self.len..self.len + bytes.len()) {
            Some(room) => {
                room.copy_from_slice(bytes);
                self.len += bytes.len();
            }
            None => self.stream().put(bytes),
        }
    }

    #[inline]
    fn put_all<const WIDTH: usize>(&mut self, len: usize, items: impl Iterator<Item = [u8; WIDTH]>) {
        if len <= KEY_LEN / WIDTH {
            items.for_each(|item| self.put(&item));
        } else {
            self.stream().put_all(len, items);
        }
    }

    /// A key is never held whole, so it has no size limit.
    #[inline(always)]
    fn is_full(&self, _more: usize) -> bool {
        false
    }

    #[inline]
    fn open_item(&mut self, sorter: &mut Sorter, unordered: bool) {
        if unordered {
            sorter.outer = std::mem::take(self);
        }
    }

    #[inline]
    fn close_item(&mut self, sorter: &mut Sorter, unordered: bool) {
        if unordered {
            let item = std::mem::replace(self, std::mem::take(&mut sorter.outer));
            sorter.items.push(item.finish().0);
        }
    }

    #[inline]
    fn close_group(&mut self, mut sorter: Sorter) {
        if !sorter.items.is_empty() {
            sorter.items.sort_unstable();
            self.put(sorter.items.as_flattened());
        }
    }
}

/// Hashes a long key in bounded memory.
struct Stream {
    /// Under `BLOCK` bytes between calls.
    buffer: Vec<u8>,
    /// Made only once a block is full: most long keys are hashed in one call.
    hasher: Option<Box<blake3::Hasher>>,
}

impl Stream {
    fn starting_with(short: [u8; KEY_LEN], len: usize) -> Box<Self> {
        let mut buffer = Vec::with_capacity(512);
        buffer.extend_from_slice(&short[..len]);
        Box::new(Self { buffer, hasher: None })
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        if self.buffer.len() + bytes.len() < BLOCK {
            self.buffer.extend_from_slice(bytes);
        } else {
            self.put_blocks(bytes);
        }
    }

    fn put_blocks(&mut self, bytes: &[u8]) {
        let (fill, rest) = bytes.split_at(BLOCK - self.buffer.len());
        let (blocks, tail) = rest.split_at(rest.len() - rest.len() % BLOCK);
        self.buffer.extend_from_slice(fill);
        self.hasher.get_or_insert_default().update(&self.buffer).update(blocks);
        self.buffer.clear();
        self.buffer.extend_from_slice(tail);
    }

    #[inline]
    fn put_all<const WIDTH: usize>(&mut self, mut len: usize, mut items: impl Iterator<Item = [u8; WIDTH]>) {
        let mut batch = [0; 1024];
        while len > 0 {
            let count = len.min(batch.len() / WIDTH);
            let batch = &mut batch[..count * WIDTH];
            for slot in batch.as_chunks_mut().0 {
                let Some(item) = items.next() else { return };
                *slot = item;
            }
            self.put(batch);
            len -= count;
        }
    }

    #[expect(clippy::boxed_local, reason = "freeing the box here keeps it out of the inlined caller")]
    fn finish(mut self: Box<Self>) -> Key {
        let hash = match &mut self.hasher {
            Some(hasher) => hasher.update(&self.buffer).finalize(),
            None => blake3::hash(&self.buffer),
        };
        let mut key = [HASHED; KEY_LEN];
        key[1..].copy_from_slice(&hash.as_bytes()[..KEY_LEN - 1]);
        Key(key)
    }
}
