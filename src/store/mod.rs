//! Where results outlive the process. A store sees only digests and bytes.

mod batch;
mod budget;
mod dense;
pub(crate) mod folder;
mod limits;
#[cfg(feature = "redis")]
pub(crate) mod redis;

pub(crate) use batch::{Action, Batch, Change};
pub(crate) use budget::PageBudget;
pub(crate) use limits::{Limits, Retention};
use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::digest::{Digest, DigestMap, DigestSet};
use crate::error::Error;

/// The entries of one id, shared with other scopes and processes.
///
/// The later write wins a key, except that the result of a miss yields to an explicit change (an overwrite, insert,
/// refresh, removal or clear) that the miss had not [`Seen`].
pub(crate) trait Store: Send + Sync {
    /// Never fails: a store reports its own faults, and answers that it has nothing.
    fn get(&self, function: &Digest, key: &Digest) -> (Found, Seen);

    /// A `get` that does not count toward [`Record::is_repeat`].
    fn peek(&self, function: &Digest, key: &Digest) -> (Found, Seen) {
        self.get(function, key)
    }

    /// Whether a miss must [`watch`](Self::watch) its key before it computes, as `get` saves that work for hits.
    fn needs_watch(&self) -> bool {
        false
    }

    /// A `get` that has seen enough for any result to be stored on its terms.
    fn watch(&self, function: &Digest, key: &Digest) -> (Found, Seen) {
        self.get(function, key)
    }

    /// What a miss sees of a key that has a change pending. Its result is not to yield to that change.
    fn see_changed(&self, function: &Digest, key: &Digest) -> Seen {
        self.get(function, key).1
    }

    /// Whether getting a small record again costs about as little as keeping a decoded copy of it.
    fn is_quick(&self) -> bool {
        false
    }

    /// Looks for others' writes, at a bounded rate. Returns whether `get` may now answer differently.
    fn catch_up(&self) -> bool;

    /// Sees all that others have written.
    fn reload(&self) -> Result<(), Error>;

    /// Tries now to end an outage, which may take a timeout. Other methods fail at once while one lasts.
    fn reconnect(&self) {}

    /// About what the store takes if it holds just one payload of `len` bytes.
    fn least_size(&self, _function: &FunctionInfo, len: usize) -> u64 {
        len as u64
    }

    /// Saves `batch` durably, and fills in `receipt` even if it fails.
    fn write(&self, batch: &Batch, receipt: &mut Receipt) -> Result<(), Error>;

    /// Enforces `limits`, and reclaims space if it `wrote`. Returns how many entries of each function it evicted.
    fn tidy(&self, limits: &Limits, wrote: bool) -> Result<DigestMap<u64>, Error>;

    /// Visits the key and the dates of each entry of `function`.
    fn scan(&self, function: &Digest, visit: &mut dyn FnMut(Digest, Dates)) -> Result<(), Error>;

    /// Claims the right to compute `key` among all processes, or returns `None` if another has it.
    /// Waiters that lose patience with one `round` compete for the next.
    fn try_lease(&self, key: &Digest, round: u32) -> Result<Option<Lease>, Error>;
}

/// What became of a batch.
#[derive(Default)]
pub(crate) struct Receipt {
    /// The keys whose results yielded to explicit changes.
    pub yielded: DigestSet,
    /// Set if a write failed part of the way, after its clears: the keys that are still to be written. Writing the
    /// others again would undo what other scopes have done to them since.
    pub unwritten: Option<DigestSet>,
}

/// Held until it is dropped or its process dies.
pub(crate) type Lease = Box<dyn Send + Sync>;

pub(crate) enum Found {
    Record(Record),
    Nothing,
    /// The entry, or what might have replaced it, can't be read.
    Damaged,
}

/// A stored result.
#[derive(Clone)]
pub(crate) struct Record {
    /// Its file dependencies, then its value. Under 4 GiB.
    pub payload: Vec<u8>,
    pub dates: Dates,
    /// How many microseconds it took to compute.
    pub cost: u64,
    /// A [quick](Store::is_quick) store has given it out just before.
    pub is_repeat: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Dates {
    pub written: Time,
    pub used: Time,
}

/// The state of a key when a miss began. Only the store that gave it knows what the numbers mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Seen {
    pub basis: u64,
    pub fence: u64,
}

/// What a store knows of a function.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FunctionInfo {
    pub id: Digest,
    pub name: String,
    /// For an unnamed closure, the one build of the program that can use its entries.
    pub build: Option<Digest>,
    /// The writer's limits, by which maintenance tells what has expired.
    pub retention: Retention,
}
