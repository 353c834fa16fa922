// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `cargo xtask`: the project's own commands.

mod demo;
mod fuzz;
mod package;
mod run;
mod test;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Tries and tests vhost-binder in guests. What they need is installed or downloaded on first
/// use, and kept in target/testbed.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Show calls between guests
    Demo(demo::DemoArguments),
    /// Run your own programs in guests that share binder
    Run(run::RunArguments),
    /// Run the linters and every test
    Test(test::TestArguments),
    /// Count and time calls on our driver, on Linux's and over vsock
    Bench(bench_driver::BenchArguments),
    /// Run the fuzz targets
    Fuzz(fuzz::FuzzArguments),
    /// Build Debian packages of the daemon and of the module
    Package(package::PackageArguments),
    /// Write the guest driver's header from the wire types
    Header,
}

fn main() -> ExitCode {
    let success = |result: Result<()>| result.map(|()| ExitCode::SUCCESS);
    let result = match Task::parse() {
        Task::Demo(arguments) => demo::run(&arguments),
        Task::Fuzz(arguments) => success(fuzz::run(&arguments)),
        Task::Package(arguments) => success(package::run(&arguments)),
        Task::Run(arguments) => run::run(&arguments),
        Task::Test(arguments) => success(test::run(&arguments)),
        Task::Bench(arguments) => success(bench_driver::run(&arguments)),
        Task::Header => success(
            std::fs::write(test::header_path(), virtio_binder_protocol::c_header())
                .map_err(Into::into),
        ),
    };
    result.unwrap_or_else(|error| {
        eprintln!("xtask: {error:#}");
        ExitCode::FAILURE
    })
}
