//! LZ4, in blocks of a fixed size. No inflated length is stored, so none is trusted.

use lz4_flex::block;

use super::limits::MAX_SIZE;

/// Every block but the last inflates to this.
const BLOCK: usize = 256 << 10;
/// A shorter body has too little to gain.
const MIN_LEN: usize = 128;
/// LZ4 can't make more than this of one byte.
const MAX_RATIO: usize = 255;

/// The compressed form of `body`, if that saves a sixteenth or more.
pub(super) fn deflate(body: &[u8]) -> Option<Vec<u8>> {
    if body.len() < MIN_LEN {
        return None;
    }
    let mut packed = Vec::new();
    let mut scratch = vec![0; block::get_maximum_output_size(body.len().min(BLOCK))];
    for part in body.chunks(BLOCK) {
        let len = block::compress_into(part, &mut scratch).ok()?;
        packed.try_reserve(4 + len).ok()?;
        packed.extend_from_slice(&(len as u32).to_le_bytes());
        packed.extend_from_slice(&scratch[..len]);
    }
    (packed.len() <= body.len() - body.len() / 16).then_some(packed)
}

/// `None` if `packed` is not what `deflate` makes.
pub(super) fn inflate(mut packed: &[u8]) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    while !packed.is_empty() {
        let (len, rest) = packed.split_first_chunk()?;
        let (part, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        let (start, room) = (body.len(), BLOCK.min(part.len().saturating_mul(MAX_RATIO)));
        body.try_reserve(room).ok()?;
        body.resize(start + room, 0);
        let inflated = block::decompress_into(part, &mut body[start..]).ok()?;
        body.truncate(start + inflated);
        if body.len() as u64 >= MAX_SIZE || (inflated < BLOCK && !rest.is_empty()) {
            return None;
        }
        packed = rest;
    }
    Some(body)
}
