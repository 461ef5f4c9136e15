//! The parts of a segment, to and from bytes. Numbers are little-endian.
//!
//! A file is: header, values, index, directory, catalog, marks, footer.

use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::digest::Digest;
use crate::store::{Dates, FunctionInfo};

const MAGIC: &[u8; 8] = b"DSKCACHE";
const VERSION: u32 = 1;

pub(super) const HEADER_LEN: usize = 16;
pub(super) const ENTRY_LEN: usize = 64;
/// A bucket's line in the directory: the number of its first entry, and its checksum.
pub(super) const LINE_LEN: usize = 8;
pub(super) const MARK_LEN: usize = 32;
pub(super) const FOOTER_LEN: usize = 56;
const ENTRIES_PER_BUCKET: u32 = 4;
/// Digests spread evenly, so a longer bucket is damage.
const LONGEST_BUCKET: u64 = 1024;

/// The bytes of index and directory that each record takes.
pub(crate) const ENTRY_OVERHEAD: u64 = (ENTRY_LEN + LINE_LEN / ENTRIES_PER_BUCKET as usize) as u64;
/// As a fence, the number of the flush that wrote the file, which isn't known until the file is published.
pub(crate) const OWN_FENCE: u64 = (1 << 48) - 1;

pub(super) fn damaged(part: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("its {part} is damaged"))
}

pub(super) fn header() -> Vec<u8> {
    sealed([MAGIC, &VERSION.to_le_bytes()[..]].concat())
}

pub(super) fn check_header(bytes: &[u8]) -> io::Result<()> {
    let version = unsealed(bytes).and_then(|bytes| bytes.strip_prefix(MAGIC)).ok_or_else(|| damaged("header"))?;
    match Fields(version).number::<4>() as u32 {
        VERSION => Ok(()),
        newer => Err(io::Error::new(
            io::ErrorKind::Unsupported,
            format!("it has the newer format {newer}, and this diskcacher reads format {VERSION}; it is left alone"),
        )),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Value = 1,
    /// The key has no value.
    Deleted = 2,
    /// The key's value, in an older segment, was used.
    Used = 3,
}

/// A record's place in the index.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub key: Digest,
    pub kind: Kind,
    pub dates: Dates,
    /// The last flush that changed the key explicitly, or zero.
    pub fence: u64,
    /// In how many flushes the value was written or used.
    pub uses: u16,
    pub cost: f32,
    /// Its function's place in the catalog.
    pub function: u32,
    pub offset: u64,
    pub len: u32,
    pub crc: u32,
    /// Its place in the index, if a lookup found it. Not stored.
    pub number: u32,
}

impl Entry {
    /// An entry with no value.
    pub fn new(key: Digest, kind: Kind, dates: Dates, fence: u64) -> Self {
        Self { key, kind, dates, fence, uses: 1, cost: 0.0, function: 0, offset: 0, len: 0, crc: 0, number: 0 }
    }

    /// What it takes on disk.
    pub fn size(&self) -> u64 {
        ENTRY_OVERHEAD + u64::from(self.len)
    }

    pub(super) fn to_bytes(self) -> [u8; ENTRY_LEN] {
        let mut bytes = [0; ENTRY_LEN];
        bytes[..16].copy_from_slice(&self.key.0);
        bytes[16..24].copy_from_slice(&self.dates.written.0.to_le_bytes());
        bytes[24..32].copy_from_slice(&self.dates.used.0.to_le_bytes());
        bytes[32..38].copy_from_slice(&self.fence.to_le_bytes()[..6]);
        bytes[38..44].copy_from_slice(&self.offset.to_le_bytes()[..6]);
        bytes[44..48].copy_from_slice(&self.len.to_le_bytes());
        bytes[48..52].copy_from_slice(&self.crc.to_le_bytes());
        bytes[52..56].copy_from_slice(&self.cost.to_le_bytes());
        bytes[56..60].copy_from_slice(&self.function.to_le_bytes());
        bytes[60..62].copy_from_slice(&self.uses.to_le_bytes());
        bytes[62] = self.kind as u8;
        bytes
    }

    #[inline]
    pub(super) fn parse(bytes: &[u8; ENTRY_LEN], flush: u64) -> Option<Self> {
        let mut fields = Fields(bytes);
        Some(Self {
            key: Digest(fields.take()),
            dates: Dates { written: Time(fields.number::<8>()), used: Time(fields.number::<8>()) },
            fence: fields.number::<6>().min(flush),
            offset: fields.number::<6>(),
            len: u32::from_le_bytes(fields.take()),
            crc: u32::from_le_bytes(fields.take()),
            cost: f32::from_le_bytes(fields.take()),
            function: u32::from_le_bytes(fields.take()),
            number: 0,
            uses: u16::from_le_bytes(fields.take()),
            kind: [Kind::Value, Kind::Deleted, Kind::Used].into_iter().find(|&kind| kind as u8 == bytes[62])?,
        })
    }
}

/// Says that a function's records in older segments are gone.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mark {
    pub function: Digest,
    pub fence: u64,
    pub time: Time,
}

impl Mark {
    pub(super) fn to_bytes(self) -> Vec<u8> {
        [&self.function.0[..], &self.fence.to_le_bytes(), &self.time.0.to_le_bytes()].concat()
    }

    pub(super) fn parse(bytes: &[u8; MARK_LEN], flush: u64) -> Self {
        let mut fields = Fields(bytes);
        Self {
            function: Digest(fields.take()),
            fence: fields.number::<8>().min(flush),
            time: Time(fields.number::<8>()),
        }
    }
}

/// Whose values a segment holds. Encoded with postcard. A lookup doesn't need it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Catalog {
    pub id: String,
    pub functions: Vec<Summary>,
}

/// Bounds on a function's values, by which most flushes know that there is nothing to evict.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub info: FunctionInfo,
    pub count: u64,
    pub first_written: Time,
    pub last_written: Time,
    pub least_recently_used: Time,
}

impl Summary {
    pub fn new(info: FunctionInfo) -> Self {
        let never = Time(u64::MAX);
        Self { info, count: 0, first_written: never, last_written: Time(0), least_recently_used: never }
    }

    /// Widens the bounds to take in `count` more values.
    pub fn include(&mut self, count: u64, earliest: Dates, last_written: Time) {
        self.count = self.count.saturating_add(count);
        self.first_written = self.first_written.min(earliest.written);
        self.least_recently_used = self.least_recently_used.min(earliest.used);
        self.last_written = self.last_written.max(last_written);
    }

    pub fn earliest(&self) -> Dates {
        Dates { written: self.first_written, used: self.least_recently_used }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Footer {
    pub index_start: u64,
    pub catalog_len: u64,
    /// The highest fence of any entry or mark, or the horizon.
    pub top_fence: u64,
    /// Explicit changes up to this flush may have left no record.
    pub horizon: u64,
    pub entries: u32,
    pub marks: u32,
    pub catalog_crc: u32,
    pub marks_crc: u32,
    /// Seeds the buckets' checksums, so that neither zeros nor another file's bytes pass them.
    pub salt: u32,
}

impl Footer {
    pub fn to_bytes(self) -> Vec<u8> {
        let long = [self.index_start, self.catalog_len, self.top_fence, self.horizon].map(u64::to_le_bytes);
        let short = [self.entries, self.marks, self.catalog_crc, self.marks_crc, self.salt].map(u32::to_le_bytes);
        sealed([long.as_flattened(), short.as_flattened()].concat())
    }

    /// Accepts only a footer whose parts add up to `file_len`, so that no stored length exceeds the file.
    pub fn parse(bytes: &[u8], file_len: u64, flush: u64) -> Option<Self> {
        let mut fields = Fields(unsealed(bytes)?);
        let [index_start, catalog_len, top_fence, horizon] = [(); 4].map(|()| fields.number::<8>());
        let [entries, marks, catalog_crc, marks_crc, salt] = [(); 5].map(|()| u32::from_le_bytes(fields.take()));
        let (top_fence, horizon) = (top_fence.min(flush), horizon.min(flush));
        let footer =
            Self { index_start, catalog_len, top_fence, horizon, entries, marks, catalog_crc, marks_crc, salt };
        let in_bounds = (HEADER_LEN as u64..=file_len).contains(&index_start) && catalog_len <= file_len;
        (in_bounds && footer.marks().end + FOOTER_LEN as u64 == file_len).then_some(footer)
    }

    #[inline]
    pub fn buckets(&self) -> u32 {
        self.entries / ENTRIES_PER_BUCKET + 1
    }

    /// Buckets divide the digests into equal ranges, so an index in bucket order is in key order.
    #[inline]
    pub fn bucket_of(&self, key: &Digest) -> u32 {
        ((u128::from(key.prefix()) * u128::from(self.buckets())) >> 64) as u32
    }

    #[inline]
    fn entry_start(&self, entry: u64) -> u64 {
        self.index_start + entry * ENTRY_LEN as u64
    }

    /// Where a bucket's line is, with the first field of the next line, which says where the bucket ends.
    #[inline]
    pub fn line(&self, bucket: u32) -> Range<u64> {
        let start = self.entry_start(self.entries.into()) + u64::from(bucket) * LINE_LEN as u64;
        start..start + LINE_LEN as u64 + 4
    }

    /// Where the bucket with this line is, and its checksum.
    #[inline]
    pub fn bucket(&self, line: &[u8]) -> Option<(Range<u64>, u32)> {
        let mut fields = Fields(line);
        let [first, crc, end] = [(); 3].map(|()| fields.number::<4>());
        let is_sane = first <= end && end <= self.entries.into() && end - first <= LONGEST_BUCKET;
        is_sane.then(|| (self.entry_start(first)..self.entry_start(end), crc as u32))
    }

    #[inline]
    pub fn bucket_crc(&self, bucket: u32, entries: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.salt.wrapping_add(bucket));
        hasher.update(entries);
        hasher.finalize()
    }

    #[inline]
    pub fn value(&self, entry: &Entry) -> Option<Range<u64>> {
        let range = entry.offset..entry.offset + u64::from(entry.len);
        (range.end <= self.index_start).then_some(range)
    }

    /// Where the values of the entries at `bucket` are if all values are about one size, as small ones often are.
    #[inline]
    pub fn guess_values(&self, bucket: &Range<u64>) -> Range<u64> {
        let scale = (self.index_start - HEADER_LEN as u64) as f64 / (f64::from(self.entries) * ENTRY_LEN as f64);
        let place = |entry: u64| HEADER_LEN as u64 + ((entry - self.index_start) as i64 as f64 * scale) as i64 as u64;
        place(bucket.start)..place(bucket.end)
    }

    pub fn catalog(&self) -> Range<u64> {
        let start = self.line(self.buckets() - 1).end;
        start..start + self.catalog_len
    }

    pub fn marks(&self) -> Range<u64> {
        let start = self.catalog().end;
        start..start + u64::from(self.marks) * MARK_LEN as u64
    }
}

/// Appends a checksum.
fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn unsealed(bytes: &[u8]) -> Option<&[u8]> {
    let (bytes, crc) = bytes.split_last_chunk()?;
    (crc32fast::hash(bytes) == u32::from_le_bytes(*crc)).then_some(bytes)
}

/// Reads fixed-width fields in turn. Past the end they are zero.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    #[inline(always)]
    fn take<const WIDTH: usize>(&mut self) -> [u8; WIDTH] {
        let Some((field, rest)) = self.0.split_first_chunk() else { return [0; WIDTH] };
        self.0 = rest;
        *field
    }

    #[inline(always)]
    fn number<const WIDTH: usize>(&mut self) -> u64 {
        let mut bytes = [0; 8];
        bytes[..WIDTH].copy_from_slice(&self.take::<WIDTH>());
        u64::from_le_bytes(bytes)
    }
}
