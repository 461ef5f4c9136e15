//! The expansions trip no lint, and need nothing from the prelude.

#![forbid(unsafe_code)]
#![deny(warnings, missing_docs, unused, unused_qualifications, unused_results)]

/// A module may have the name of a function that it exports.
pub mod parse {
    #![no_implicit_prelude]

    /// Tracked.
    #[::diskcacher::track]
    pub fn parse(digit: u8) -> u8 { digit - b'0' }

    /// Persisted.
    #[::diskcacher::persist(in_memory, ttl = "1 day", track(parse), controls)]
    pub async fn double(mut digit: u8) -> u8 { digit = parse(digit); digit * 2 }
}

pub use parse::parse;

#[diskcacher::persist(in_memory, track(parse::double), controls)]
#[expect(non_snake_case)]
fn Seven() -> u8 { parse(b'7') }

fn main() {
    print!("{}", Seven());
}
