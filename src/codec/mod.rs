//! Keys and values to and from bytes. `docs/encoding.md` gives the formats.
//!
//! One serializer, in `walk`, turns a value into tokens. Three sinks take them: `key` makes a canonical key,
//! `fingerprint` makes the check that every decoded value must pass, and `tagged` is the encoding of last resort.

mod compact;
mod compress;
mod error;
mod fingerprint;
mod key;
mod limits;
mod peek;
mod raw;
mod schema;
mod tagged;
#[cfg(test)]
mod tests;
mod token;
mod type_names;
mod value;
mod walk;
mod weight;

pub(crate) use error::{DecodeError, EncodeError, Unencodable};
pub(crate) use key::{Key, same};
pub(crate) use peek::is_err;
pub(crate) use value::Codec;
pub(crate) use weight::weight;
