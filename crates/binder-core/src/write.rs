// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The write half of `BINDER_WRITE_READ`.

use std::ops::Range;

use binder_abi::{Command, DecodeError, Errno, TransactionDataSg};

use crate::node::Strength::{Strong, Weak};
use crate::watch::Kind::{Death, Freeze};
use crate::{Core, Outgoing, ThreadId};

/// Why [`Core::write`] returned. The command that it stopped at has not been consumed.
#[derive(Debug, PartialEq, Eq)]
pub enum Stop {
    /// The commands have run out, or the thread has to read an error before any more run.
    Done,
    /// The ioctl fails.
    Error(Errno),
    /// The command, of this many bytes, is a transaction for the caller to send.
    Send(Outgoing, usize),
    /// The guest has to close these descriptors and then repeat the command.
    CloseFds(Vec<u32>),
    /// The caller has to zero this part of the mapping and then repeat the command.
    Wipe(Range<u32>),
}

impl Stop {
    /// The most descriptors in one [`Self::CloseFds`].
    pub const MAX_FDS: usize = 128;
}

impl Core {
    /// Executes commands, and advances `commands` past each that it consumes.
    pub fn write(&mut self, thread: ThreadId, commands: &mut &[u8]) -> Stop {
        while !commands.is_empty() && !self.threads[thread].write_blocked {
            let (command, rest) = match Command::decode(commands) {
                Ok(decoded) => decoded,
                Err(DecodeError::Unknown(_)) => return Stop::Error(Errno::EINVAL),
                Err(DecodeError::Truncated) => return Stop::Error(Errno::EFAULT),
            };
            if let Some(stop) = self.execute(thread, command, commands.len() - rest.len()) {
                return stop;
            }
            *commands = rest;
        }
        Stop::Done
    }

    fn execute(&mut self, thread: ThreadId, command: Command, length: usize) -> Option<Stop> {
        let send = |TransactionDataSg { data, buffers_size }, is_reply: bool| {
            Some(Stop::Send(Outgoing { header: data, buffers_size, is_reply }, length))
        };
        // Linux ignores a mistaken command about a death, but fails one about a freeze.
        let lenient = |result: Result<(), Errno>| {
            result.or_else(|errno| match errno {
                Errno::EINVAL => Ok(()),
                other => Err(other),
            })
        };
        let process = self.threads[thread].process;
        let mut result = Ok(());
        match command {
            Command::Transaction(data) => {
                return send(TransactionDataSg { data, buffers_size: 0 }, false);
            }
            Command::Reply(data) => return send(TransactionDataSg { data, buffers_size: 0 }, true),
            Command::TransactionSg(data) => return send(data, false),
            Command::ReplySg(data) => return send(data, true),
            Command::FreeBuffer(address) => return self.free_buffer(thread, address),
            Command::Increfs(handle) => result = self.retain_handle(process, handle, Weak),
            Command::Acquire(handle) => result = self.retain_handle(process, handle, Strong),
            Command::Release(handle) => self.release_handle(process, handle, Strong),
            Command::Decrefs(handle) => self.release_handle(process, handle, Weak),
            Command::IncrefsDone(object) => self.confirm_hold(process, object, Weak),
            Command::AcquireDone(object) => self.confirm_hold(process, object, Strong),
            Command::RegisterLooper => self.register_looper(thread),
            Command::EnterLooper => self.enter_looper(thread),
            Command::ExitLooper => self.exit_looper(thread),
            Command::RequestDeathNotification(watch) => {
                result = lenient(self.watch(process, Death, watch))
            }
            Command::ClearDeathNotification(watch) => {
                result = lenient(self.unwatch(thread, Death, watch))
            }
            Command::DeadBinderDone(cookie) => {
                result = lenient(self.acknowledge(thread, Death, cookie))
            }
            Command::RequestFreezeNotification(watch) => {
                result = self.watch(process, Freeze, watch)
            }
            Command::ClearFreezeNotification(watch) => result = self.unwatch(thread, Freeze, watch),
            Command::FreezeNotificationDone(cookie) => {
                result = self.acknowledge(thread, Freeze, cookie)
            }
            Command::Disown(ptr) => result = self.disown(process, ptr),
            Command::Revise => result = self.revise_for(process),
            _ => result = Err(Errno::EINVAL),
        }
        result.err().map(Stop::Error)
    }
}
