// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A vhost-user back end that carries Android's binder between virtual machines.
//!
//! Each VM has a worker thread, and data flows one way through it: `requests`, `session`, the
//! core in `hub`, its effects, and the `port` of whichever VM each concerns.

#![deny(unsafe_code)]

mod config;
mod device;
mod hub;
mod mapping;
mod message;
mod payload;
mod port;
mod requests;
mod scheduling;
mod server;
mod session;
mod socket;
mod vm;
mod vring;
mod write_read;

use std::process::ExitCode;

use clap::Parser;

use crate::config::{Args, Config};

fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("info"))
        .format_target(false)
        .init();
    let args = match Args::try_parse() {
        Ok(args) => args,
        Err(error) if error.use_stderr() => return fail(&first_paragraph(&error), 2),
        Err(help) => help.exit(),
    };
    match Config::try_from(args) {
        Ok(config) => {
            server::run(&config).map_or_else(|error| fail(&error, 1), |()| ExitCode::SUCCESS)
        }
        Err(error) => fail(&error, 2),
    }
}

fn fail(error: &dyn std::fmt::Display, status: u8) -> ExitCode {
    eprintln!("vhost-binder: {error}");
    ExitCode::from(status)
}

/// Clap's complaint on one line, which is what a service manager's status display has room for.
fn first_paragraph(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines: Vec<&str> =
        text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
    format!("{}; see --help", lines.join(" ").trim_start_matches("error: "))
}
