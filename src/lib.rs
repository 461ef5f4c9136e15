//! Memoize slow functions on disk.

mod codec;
mod digest;
