//! Tests of the public API, in one binary so that they link once.

mod dependencies;
mod examples;
mod expiry;
mod limits;
mod scope;
mod support;
mod table;
mod values;
mod wrapping;
