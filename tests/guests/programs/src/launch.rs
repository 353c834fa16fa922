// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Runs a program under a uid, at a nice value or with a scheduling policy. busybox has none of that.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::process::{Resource, Rlimit, setpriority_process, setrlimit};

const POLICIES: [(&str, i32); 5] = [
    ("normal", libc::SCHED_OTHER),
    ("fifo", libc::SCHED_FIFO),
    ("rr", libc::SCHED_RR),
    ("batch", libc::SCHED_BATCH),
    ("idle", libc::SCHED_IDLE),
];

/// This thread's policy, and its real-time priority or else its nice value.
pub fn priority() -> Result<String> {
    let stat = std::fs::read_to_string("/proc/thread-self/stat")?;
    let field = |number: usize| stat.split(' ').nth(number - 1).context("stat is too short");
    let (nice, real_time, policy) = (field(19)?, field(40)?, field(41)?.parse()?);
    let (name, _) = POLICIES.iter().find(|known| known.1 == policy).context("an unknown policy")?;
    Ok(format!("{name} {}", if real_time == "0" { nice } else { real_time }))
}

pub fn set_fifo_priority(priority: i32) -> Result<()> {
    set_policy(0, libc::SCHED_FIFO, priority)
}

/// Lets another thread run ahead of all ordinary ones.
pub fn raise(thread: i32) -> Result<()> {
    set_policy(thread, libc::SCHED_FIFO, 1)
}

fn set_policy(thread: i32, policy: i32, priority: i32) -> Result<()> {
    let parameters = libc::sched_param { sched_priority: priority };
    // SAFETY: the call only reads the parameters, which outlive it.
    let result = unsafe { libc::sched_setscheduler(thread, policy, &raw const parameters) };
    ensure!(result == 0, std::io::Error::last_os_error());
    Ok(())
}

pub fn run(how: &str, number: i32, program: &str, arguments: &[&str]) -> Result<()> {
    let mut command = Command::new(program);
    match POLICIES.iter().find(|known| known.0 == how) {
        Some(&(_, policy)) => set_policy(0, policy, number)?,
        None if how == "nice" => setpriority_process(None, number)?,
        None => {
            // As on Android. In a user namespace it stays as it is.
            let _ =
                setrlimit(Resource::Nofile, Rlimit { current: Some(32768), maximum: Some(32768) });
            command.uid(number.cast_unsigned());
        }
    }
    Err(command.args(arguments).exec().into())
}
