// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Runs a program under a uid, at a nice value or at a real-time priority. busybox has none of that.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Result, ensure};
use rustix::process::{Resource, Rlimit, setpriority_process, setrlimit};

pub fn set_fifo_priority(priority: i32) -> Result<()> {
    let parameters = libc::sched_param { sched_priority: priority };
    // SAFETY: the call only reads the parameters, which outlive it.
    let result = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &raw const parameters) };
    ensure!(result == 0, std::io::Error::last_os_error());
    Ok(())
}

pub fn run(how: &str, number: i32, program: &str, arguments: &[&str]) -> Result<()> {
    let mut command = Command::new(program);
    match how {
        "nice" => setpriority_process(None, number)?,
        "fifo" => set_fifo_priority(number)?,
        _ => {
            // As on Android. In a user namespace it stays as it is.
            let _ =
                setrlimit(Resource::Nofile, Rlimit { current: Some(32768), maximum: Some(32768) });
            command.uid(number.cast_unsigned());
        }
    }
    Err(command.args(arguments).exec().into())
}
