// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The files of binderfs's `binder_logs`, as one VM may see them.
//!
//! A party in another VM has pid 0, and all the holders of an object in other VMs count as one. The
//! core's own ids would tell how busy other VMs are, so each is replaced by a keyed hash.

pub(crate) mod failed;
mod process;
mod stats;

use std::fmt::{self, Write};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use crate::{Core, ProcessId, ThreadId, VmId};
pub(crate) use failed::FailedLog;

/// One of the files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Log {
    /// `state`: all of every process.
    State,
    /// `transactions`: what is under way.
    Transactions,
    /// `proc/PID`: all of each device that this pid has opened.
    Process(i32),
    /// `failed_transaction_log`: the last that the VM's programs have failed to send.
    FailedTransactions,
    /// `stats`: how much each process has of threads, room and objects.
    Stats,
}

/// How far the writing of a [`Log`] has come.
#[derive(Debug)]
pub struct LogCursor {
    log: Log,
    vm: VmId,
    now: Duration,
    secret: u64,
    /// The ticket of the process that was written last.
    last: Option<u64>,
}

impl LogCursor {
    /// `now` is on the clock of [`Sender::now`](crate::Sender::now). The guest must not know
    /// `secret`, and ids agree between the logs that have the same one.
    pub fn new(log: Log, vm: VmId, now: Duration, secret: u64) -> Self {
        Self { log, vm, now, secret, last: None }
    }
}

/// What is remembered of a transaction only for the logs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stamp {
    pub tid: u32,
    pub sent: Duration,
}

struct View<'a> {
    core: &'a Core,
    cursor: &'a LogCursor,
}

impl View<'_> {
    /// A positive `int` that stands for `id`.
    fn disguise(&self, id: impl Hash) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.cursor.secret, id).hash(&mut hasher);
        (hasher.finish() >> 33).max(1)
    }

    fn party(&self, process: ProcessId, thread: Option<ThreadId>) -> (i32, u32) {
        self.core.pid_and_tid_in(self.cursor.vm, process, thread)
    }
}

impl Core {
    /// Both are 0 for a process that has died or is in another VM.
    fn pid_and_tid_in(&self, vm: VmId, process: ProcessId, thread: Option<ThreadId>) -> (i32, u32) {
        let Some(process) = self.processes.get(process).filter(|process| process.vm == vm) else {
            return (0, 0);
        };
        (process.identity.pid, thread.map_or(0, |thread| self.threads[thread].tid))
    }

    /// Writes the next part of a log, and returns whether there may be more. A part is at most one
    /// process, so that other requests can be served in between.
    pub fn write_log(
        &self,
        cursor: &mut LogCursor,
        to: &mut dyn Write,
    ) -> Result<bool, fmt::Error> {
        let (vm, log) = (&self.vms[cursor.vm], cursor.log);
        let Some(last) = cursor.last else {
            cursor.last = Some(u64::MAX);
            return match log {
                Log::State => writeln!(to, "binder state:"),
                Log::Transactions => writeln!(to, "binder transactions:"),
                Log::Stats => writeln!(to, "binder stats:"),
                Log::Process(_) => Ok(()),
                Log::FailedTransactions => vm.failed.write(&View { core: self, cursor }, to),
            }
            .map(|()| log != Log::FailedTransactions);
        };
        let is_wanted = |process: ProcessId| match log {
            Log::Process(pid) => self.processes[process].identity.pid == pid,
            _ => true,
        };
        // The newest comes first.
        let next = vm.processes.range(..last).rfind(|&(_, &process)| is_wanted(process));
        let Some((&ticket, &process)) = next else { return Ok(false) };
        cursor.last = Some(ticket);
        match log {
            Log::Stats => return stats::write(&self.processes[process], to).map(|()| true),
            Log::Process(_) => writeln!(to, "binder proc state:")?,
            _ => {}
        }
        process::write(&View { core: self, cursor }, process, to).map(|()| true)
    }
}
