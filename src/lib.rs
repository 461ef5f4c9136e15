//! Memoize slow functions on disk.

mod codec;
mod dependency;
mod digest;
