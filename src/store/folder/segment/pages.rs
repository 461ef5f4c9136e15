//! The block cache, which spares a lookup its system calls. Readers take no lock.

use std::borrow::Cow;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock};

use super::window::{Source, read_range};

const PAGE: u64 = 16 << 10;
const PAGES_PER_GROUP: u64 = 256;
/// A longer read gains little from the cache.
const LONGEST_CACHED: u64 = 2 << 10;
/// A scope that makes only this many reads of a file is better off without whole pages.
const FIRST_READS: u32 = 12;

type Group = Box<[OnceLock<Box<[u8]>>]>;

/// The memory that all pages of a store may take. Once it is spent, other reads go to the file.
#[derive(Debug, Default)]
pub(crate) struct PageBudget {
    limit: usize,
    used: AtomicUsize,
}

impl PageBudget {
    pub fn new(limit: usize) -> Self {
        Self { limit, used: AtomicUsize::new(0) }
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }
}

/// A file with those of its pages that have been read.
pub(super) struct Pages {
    pub file: Source,
    pub len: u64,
    groups: OnceLock<Box<[OnceLock<Group>]>>,
    reads: AtomicU32,
    held: AtomicUsize,
    budget: Arc<PageBudget>,
}

impl Pages {
    pub fn new(file: Source, len: u64, budget: Arc<PageBudget>) -> Self {
        Self { file, len, groups: OnceLock::new(), reads: AtomicU32::new(0), held: AtomicUsize::new(0), budget }
    }

    /// `range` must be within the file's length.
    #[inline]
    pub fn read(&self, range: Range<u64>) -> io::Result<Cow<'_, [u8]>> {
        let (start, len) = ((range.start % PAGE) as usize, (range.end - range.start) as usize);
        match self.cached(range.start / PAGE).and_then(|page| page.get(start..start.checked_add(len)?)) {
            Some(bytes) => Ok(Cow::Borrowed(bytes)),
            None => self.assemble(range).map(Cow::Owned),
        }
    }

    /// Whether it has had more than its first few reads.
    #[inline]
    pub fn is_caching(&self) -> bool {
        self.reads.load(Relaxed) >= FIRST_READS
    }

    /// Starts to bring the bytes at `offset` into the CPU's cache, if their page is here.
    #[inline]
    pub fn fetch_ahead(&self, offset: u64) {
        let bytes = self.cached(offset / PAGE).and_then(|page| page.get((offset % PAGE) as usize..)).unwrap_or(&[]);
        std::hint::black_box([0, 64, 112].map(|index| bytes.get(index).map_or(0, |&byte| byte)));
    }

    #[inline]
    fn cached(&self, page: u64) -> Option<&[u8]> {
        let group = self.groups.get()?.get((page / PAGES_PER_GROUP) as usize)?.get()?;
        group[(page % PAGES_PER_GROUP) as usize].get().map(|page| &**page)
    }

    fn assemble(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let is_early = || !self.is_caching() && self.reads.fetch_add(1, Relaxed) < FIRST_READS;
        if range.is_empty() || range.end - range.start > LONGEST_CACHED || is_early() {
            return read_range(&self.file, range);
        }
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for number in range.start / PAGE..range.end.div_ceil(PAGE) {
            let Some(page) = self.cached(number).or_else(|| self.load(number)) else {
                return read_range(&self.file, range);
            };
            let base = number * PAGE;
            bytes.extend(&page[range.start.saturating_sub(base) as usize..(range.end - base).min(PAGE) as usize]);
        }
        Ok(bytes)
    }

    /// Gives nothing if the budget is spent or the page can't be read whole.
    fn load(&self, number: u64) -> Option<&[u8]> {
        if self.budget.used() + PAGE as usize > self.budget.limit {
            return None;
        }
        let bytes = read_range(&self.file, number * PAGE..self.len.min((number + 1) * PAGE)).ok()?;
        let groups = self.groups.get_or_init(|| self.table(self.len.div_ceil(PAGE * PAGES_PER_GROUP)));
        let group = groups[(number / PAGES_PER_GROUP) as usize].get_or_init(|| self.table(PAGES_PER_GROUP));
        Some(group[(number % PAGES_PER_GROUP) as usize].get_or_init(|| self.charged(bytes.into())))
    }

    fn table<T>(&self, len: u64) -> Box<[OnceLock<T>]> {
        self.charged((0..len).map(|_| OnceLock::new()).collect())
    }

    fn charged<T>(&self, memory: Box<[T]>) -> Box<[T]> {
        self.held.fetch_add(size_of_val(&*memory), Relaxed);
        self.budget.used.fetch_add(size_of_val(&*memory), Relaxed);
        memory
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(*self.held.get_mut(), Relaxed);
    }
}
