//! Tests of the public API, in one binary so that they link once.

#[cfg(feature = "cli")]
mod cli;
mod dependencies;
mod environment;
mod examples;
mod expiry;
mod limits;
mod maintenance;
mod scope;
mod support;
mod table;
mod values;
mod wrapping;
