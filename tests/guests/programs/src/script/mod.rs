// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Plays scripts of binder commands over several processes and threads, and prints a trace that
//! does not depend on addresses, pids or timing. `tests/guests/scripts/README.md` gives the
//! language.

mod agent;
mod conductor;
mod describe;
mod dialect;
mod language;
mod logs;
mod named;
mod payload;
mod random;
mod worker;

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, Result, bail};

use conductor::Conductor;

/// `local` uses everything, `portable` what can cross VMs, and `spread` has other VMs take part.
/// `logged` is like `local`, with the logs in the trace. `named` and `bridged` are like `portable`
/// and `spread`, with a [named] manager.
pub fn run(arguments: &[&str]) -> Result<()> {
    let (mode, task) = match arguments {
        ["agent", name] => return agent::serve(name),
        [mode @ ("local" | "logged" | "portable" | "spread" | "named" | "bridged"), task @ ..] => {
            (*mode, task)
        }
        _ => bail!("unknown arguments {arguments:?}"),
    };
    let mut conductor = Conductor::new(mode)?;
    match task {
        ["file", path] => conductor.play_file(path)?,
        ["trace", seed] => {
            play_seed(&mut conductor, seed.parse()?)?.iter().for_each(|line| println!("{line}"))
        }
        ["hashes", first, end] => {
            for seed in first.parse()?..end.parse()? {
                let mut hasher = DefaultHasher::new();
                play_seed(&mut conductor, seed)
                    .with_context(|| format!("seed {seed}"))?
                    .hash(&mut hasher);
                println!("{seed} {:x}", hasher.finish());
            }
        }
        _ => bail!("unknown task {task:?}"),
    }
    Ok(())
}

fn play_seed(conductor: &mut Conductor, seed: u64) -> Result<Vec<String>> {
    random::play(conductor, seed)?;
    conductor.finish()
}
