//! Tests of the public API, in one binary so that they link once.

#[cfg(feature = "cli")]
mod cli;
mod conformance;
mod dependencies;
mod environment;
mod examples;
mod expiry;
mod limits;
mod maintenance;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "redis")]
mod redis_outages;
#[cfg(feature = "redis")]
mod redis_server;
#[cfg(feature = "redis")]
mod redis_workers;
mod scope;
mod support;
mod table;
mod values;
mod wrapping;
