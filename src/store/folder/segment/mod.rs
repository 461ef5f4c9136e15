//! One immutable file of records. `docs/design.md` gives the byte layout.

mod cursor;
mod layout;
mod pages;
mod reader;
mod window;
mod writer;

pub(crate) use cursor::Cursor;
pub(crate) use layout::{ENTRY_OVERHEAD, Entry, Kind, Mark, OWN_FENCE, Summary};
pub(crate) use pages::PageBudget;
pub(crate) use reader::{Segment, is_damage, is_newer_format};
pub(crate) use writer::Writer;
