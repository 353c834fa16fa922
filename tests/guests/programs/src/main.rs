// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `bt`: binder test programs for guests. They use nothing but Linux's binder interface, so each
//! runs on Linux's driver too.

mod bench;
mod checks;
mod device;
mod edges;
mod files;
mod greedy;
mod interpose;
mod launch;
mod lifetimes;
mod manager;
mod peer;
mod rpc;
mod script;
mod shared;
mod signals;
mod stress;

use anyhow::{Result, bail};

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match arguments[..] {
        ["manager"] => manager::serve(),
        ["peer", name, loopers] => peer::serve(name, loopers.parse()?, false),
        ["peer", name, loopers, "storm"] => peer::serve(name, loopers.parse()?, true),
        ["bench", ref rest @ ..] => bench::run(rest),
        ["check", ref rest @ ..] => checks::run(rest),
        ["edge", ref rest @ ..] => edges::run(rest),
        ["files", ref rest @ ..] => files::run(rest),
        ["greedy", case, count, ref peer @ ..] => {
            greedy::run(case, count.parse()?, peer.first().copied())
        }
        ["interpose", order, action, program, ref rest @ ..] => {
            interpose::run(order, action, program, rest)
        }
        ["life", ref rest @ ..] => lifetimes::run(rest),
        ["queue", ref rest @ ..] => shared::writers::run(rest),
        ["stress", seed, seconds] => stress::supervise(seed.parse()?, seconds.parse()?),
        ["misbehave", seed] => stress::misbehave(seed.parse()?),
        [
            how @ ("as" | "nice" | "fifo" | "rr" | "batch" | "idle"),
            number,
            program,
            ref rest @ ..,
        ] => launch::run(how, number.parse()?, program, rest),
        ["raise", thread] => launch::raise(thread.parse()?),
        ["script", ref rest @ ..] => script::run(rest),
        _ => bail!("unknown arguments {arguments:?}"),
    }
}
