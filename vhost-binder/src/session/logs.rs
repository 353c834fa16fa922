// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The `LOG` request: a file of binderfs's `binder_logs`, written to pages of the guest's.

use std::fmt::{self, Write};

use binder_abi::Errno;
use binder_core::{Log, LogCursor};
use virtio_binder_protocol as wire;
use vm_memory::{Bytes, GuestAddress};

use super::{Answer, Session, is_page_size, value};
use crate::codec::{self, Body, MALFORMED};
use crate::memory::GuestMemoryMmap;

const CUT: &str = "\n(the rest is cut off)\n";

/// Text that refuses to grow beyond the protocol's limit.
#[derive(Default)]
struct LogText(String);

impl Write for LogText {
    fn write_str(&mut self, more: &str) -> fmt::Result {
        if self.0.len() + more.len() + CUT.len() > wire::MAX_LOG as usize {
            self.0 += CUT;
            return Err(fmt::Error);
        }
        self.0.write_str(more)
    }
}

impl Session {
    pub(super) fn log(&self, mut body: Body<'_>, memory: &GuestMemoryMmap) -> Answer {
        let wire::Log { kind, pid, page_size, page_count, .. } = body.take()?;
        let pages: Vec<u64> = body.take_all(page_count)?;
        let log = match kind {
            wire::LOG_STATE => Log::State,
            wire::LOG_TRANSACTIONS => Log::Transactions,
            wire::LOG_PROCESS => Log::Process(pid),
            wire::LOG_FAILED => Log::FailedTransactions,
            wire::LOG_STATS => Log::Stats,
            _ => return Err(Errno::EOPNOTSUPP),
        };
        if !is_page_size(page_size) {
            return Err(MALFORMED);
        }
        let (vm, mut text) = (self.port.vm.id, LogText::default());
        let mut cursor = LogCursor::new(log, vm, self.dispatcher.now(), self.log_secret);
        while self.dispatcher.lock().core.write_log(&mut cursor, &mut text) == Ok(true) {}

        let pieces = text.0.as_bytes().chunks(page_size as usize);
        if pieces.len() <= pages.len() {
            for (piece, &page) in pieces.zip(&pages) {
                memory.write_slice(piece, GuestAddress(page)).or(Err(Errno::EFAULT))?;
            }
        }
        Ok(value(codec::size(text.0.len())))
    }
}
