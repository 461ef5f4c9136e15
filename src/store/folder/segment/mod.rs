//! One immutable file of records. `docs/design.md` gives the byte layout.

mod cursor;
mod fields;
mod index;
mod layout;
mod pages;
mod reader;
mod window;
mod writer;

pub(crate) use cursor::Cursor;
pub(crate) use index::{ENTRY_OVERHEAD, Entry, Kind, OWN_FENCE};
pub(crate) use layout::{Mark, Summary};
pub(crate) use reader::{Segment, is_damage, is_newer_format};
pub(crate) use writer::Writer;
