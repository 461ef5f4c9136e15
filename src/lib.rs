//! Memoize slow functions on disk.

mod builder;
mod cacher;
mod calls;
mod clock;
mod codec;
mod dependency;
mod digest;
mod environment;
mod error;
mod flight;
mod identity;
mod options;
mod report;
mod scope;
mod stats;
mod store;
mod table;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;
mod wrap;

pub use builder::Builder;
pub use cacher::DiskCacher;
pub use calls::depends_on;
pub use error::Error;
pub use stats::Stats;
pub use table::Table;
pub use wrap::{Cached, Named, ServeStale, signature};
