//! Memoize slow functions on disk.

mod digest;
