//! A fast 64-bit hash of all that serde shows of a value: names, kinds and contents.
//!
//! It is stored with the value and taken again after decoding, so a value that does not come back equal is a miss,
//! whatever the reason. It guards against accidents, not attackers. Frozen, which no fast hash crate promises.

use serde::Serialize;

use super::error::Unencodable;
use super::limits::MAX_SIZE;
use super::token::{Sink, Tag};
use super::walk::{Unordered, Walk};

/// 2^64 divided by the golden ratio.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
/// The first bits of the fraction of pi.
const START: u64 = 0x243f_6a88_85a3_08d3;

/// What one pass learns about a value.
pub(super) struct Survey {
    pub fingerprint: u64,
    /// A hash of names and kinds alone, in which a run of like items counts once. Never stored.
    pub shape: u64,
    /// A lower bound on the size of any encoding.
    pub least_size: u64,
    /// Elements of sequences and entries of maps.
    pub items: u64,
}

impl Survey {
    #[inline]
    pub fn of<V: Serialize>(value: &V) -> Result<Self, Unencodable> {
        // Decoding hands a map its entries in the order written, so only a hashed one can change that order.
        let mut walk = Walk::new(Self { fingerprint: START, shape: START, least_size: 0, items: 0 }, Unordered::Maps);
        walk.value(value)?;
        Ok(walk.sink)
    }

    /// Adds a token whose `word` is content, and no part of the shape.
    #[inline(always)]
    fn content(&mut self, tag: Tag, word: u64) {
        self.fingerprint = mix(self.fingerprint, tag, word);
        self.add_to_shape(tag as u64);
    }

    #[inline(always)]
    fn add_to_shape(&mut self, word: u64) {
        self.shape = (self.shape.rotate_left(23) ^ word).wrapping_mul(GOLDEN);
    }
}

#[derive(Default)]
pub(super) struct Group {
    outer_fingerprint: u64,
    outer_shape: u64,
    last_shape: u64,
    /// Of the fingerprints of the unordered items.
    sum: u64,
}

impl Sink for Survey {
    type Group = Group;

    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) {
        self.fingerprint = mix_bytes(self.fingerprint, bytes);
    }

    #[inline(always)]
    fn is_full(&self, more: usize) -> bool {
        self.least_size.max(self.items).saturating_add(more as u64) >= MAX_SIZE
    }

    #[inline(always)]
    fn open_item(&mut self, group: &mut Group, unordered: bool) {
        self.items += 1;
        group.outer_shape = std::mem::replace(&mut self.shape, START);
        if unordered {
            group.outer_fingerprint = std::mem::replace(&mut self.fingerprint, START);
        }
    }

    #[inline(always)]
    fn close_item(&mut self, group: &mut Group, unordered: bool) {
        let shape = std::mem::replace(&mut self.shape, group.outer_shape);
        if shape != std::mem::replace(&mut group.last_shape, shape) {
            self.add_to_shape(shape);
        }
        if unordered {
            let item = std::mem::replace(&mut self.fingerprint, group.outer_fingerprint);
            group.sum = group.sum.wrapping_add(mix(item, Tag::End, 0));
        }
    }

    #[inline(always)]
    fn close_group(&mut self, group: Group) {
        self.fingerprint ^= group.sum;
    }

    #[inline(always)]
    fn tag(&mut self, tag: Tag) {
        self.content(tag, 0);
    }

    #[inline(always)]
    fn number<const WIDTH: usize>(&mut self, tag: Tag, little_endian: [u8; WIDTH]) {
        little_endian.chunks(8).for_each(|part| self.content(tag, word(part)));
        self.least_size += least_width::<WIDTH>(tag);
    }

    #[inline(always)]
    fn numbers<const WIDTH: usize>(&mut self, kind: Tag, len: usize, mut items: impl Iterator<Item = [u8; WIDTH]>) {
        self.content(Tag::Numbers, len as u64);
        self.add_to_shape(kind as u64);
        self.items += len as u64;
        self.least_size += len as u64 * least_width::<WIDTH>(kind);
        let mut state = mix(self.fingerprint, kind, 0);
        let mut next_word =
            || (0..8 / WIDTH).fold(0, |bits, i| bits | items.next().map_or(0, |item| word(&item)) << (i * WIDTH * 8));
        for _ in 0..len.div_ceil(16 / WIDTH) {
            state = mix_pair(state, next_word(), next_word());
        }
        self.fingerprint = state;
    }

    #[inline(always)]
    fn bytes(&mut self, tag: Tag, bytes: &[u8]) {
        self.tag(tag);
        self.put(bytes);
        self.least_size += bytes.len() as u64;
    }

    #[inline(always)]
    fn name(&mut self, tag: Tag, name: &'static str) {
        // Hashed apart from the running state, so that it can fold to a constant.
        let hash = mix_bytes(START, name.as_bytes());
        self.fingerprint = mix(self.fingerprint, tag, hash);
        self.add_to_shape(hash ^ tag as u64);
    }

    #[inline(always)]
    fn variant(&mut self, tag: Tag, name: &'static str, index: u32, variant: &'static str) {
        self.name(tag, name);
        self.name(tag, variant);
        self.content(tag, index.into());
    }
}

/// An integer may shrink to one byte; a float never does.
#[inline(always)]
fn least_width<const WIDTH: usize>(kind: Tag) -> u64 {
    if matches!(kind, Tag::F32 | Tag::F64) { WIDTH as u64 } else { 1 }
}

/// The two halves of a full product, combined.
#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

#[inline(always)]
fn mix(state: u64, tag: Tag, word: u64) -> u64 {
    // The addition keeps a state of zero from staying zero.
    fold(state ^ word, GOLDEN.wrapping_mul(2 * tag as u64 + 1)).wrapping_add(START)
}

#[inline(always)]
fn mix_pair(state: u64, a: u64, b: u64) -> u64 {
    // `b` is scrambled off the critical path, so that no everyday number makes a factor of zero.
    fold(state ^ a, b.wrapping_mul(GOLDEN) ^ START).wrapping_add(state)
}

#[inline(always)]
fn mix_bytes(state: u64, bytes: &[u8]) -> u64 {
    let (pairs, tail) = bytes.as_chunks::<16>();
    let state = pairs.iter().fold(state, |state, pair| mix_pair(state, word(&pair[..8]), word(&pair[8..])));
    // Overlapping reads cover every byte of the tail.
    let (a, b) = match tail.len() {
        0 => (0, 0),
        len @ 1..4 => (word(&[tail[0], tail[len / 2], tail[len - 1]]), 0),
        len @ 4..8 => (word(&tail[..4]), word(&tail[len - 4..])),
        len => (word(&tail[..8]), word(&tail[len - 8..])),
    };
    mix(mix_pair(state, a, b), Tag::Bytes, bytes.len() as u64)
}

/// Up to eight bytes, little endian.
#[inline(always)]
fn word(bytes: &[u8]) -> u64 {
    let mut word = [0; 8];
    word[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(word)
}
