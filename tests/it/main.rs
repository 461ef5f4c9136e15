//! Tests of the public API, in one binary so that they link once.

mod scope;
mod support;
mod table;
mod values;
mod wrapping;
