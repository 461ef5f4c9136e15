//! The `diskcacher` tool: a thin layer over [`diskcacher::maintenance`].

mod arguments;
mod commands;
mod output;
mod progress;
mod select;
mod text;
mod units;

use std::process::ExitCode;

use clap::Parser;

use crate::arguments::Arguments;
use crate::output::Output;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    let Arguments { command, json } = Arguments::parse();
    let mut output = Output::new(json);
    if let Err(error) = commands::run(command, &mut output) {
        output.error(&*error);
    }
    output.finish()
}
