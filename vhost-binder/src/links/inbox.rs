// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Messages on their way to one agent, and the circular buffer in its guest that they go to.

use std::collections::VecDeque;
use std::ops::Range;

use binder_abi::Errno;
use binder_core::VmId;
use serde_bytes::ByteBuf;
use virtio_binder_protocol::{AgentInbox, EVENT_AGENT};
use vm_memory::{Bytes, GuestAddress};

use crate::codec;
use crate::memory::GuestMemoryMmap;
use crate::port::{Port, events};

/// What one VM has caused. It stays in order, and takes turns with what the others have.
#[derive(Clone)]
pub struct SourceQueue {
    pub source: VmId,
    pub messages: VecDeque<ByteBuf>,
    pub bytes: usize,
}

#[derive(Clone)]
pub struct Inbox {
    pub position: Position,
    /// None of them is empty.
    pub queues: VecDeque<SourceQueue>,
    /// How much of the first queue's first message is in the buffer.
    pub begun: usize,
}

pub fn is_inbox_size(size: u32) -> bool {
    size.is_power_of_two() && (4 << 10..=16 << 20).contains(&size)
}

/// Where the buffer is, and how far it has been written and read. Snapshots hold this.
#[derive(Clone, Copy)]
pub struct Position {
    pub address: u64,
    pub size: u32,
    pub written: u32,
    pub consumed: u32,
}

impl Position {
    pub fn is_valid(&self) -> bool {
        is_inbox_size(self.size) && self.used() <= self.size
    }

    fn used(&self) -> u32 {
        self.written.wrapping_sub(self.consumed)
    }
}

impl Inbox {
    pub fn new(AgentInbox { address, size, start }: AgentInbox) -> Self {
        Self::at(Position { address, size, written: start, consumed: start })
    }

    pub fn at(position: Position) -> Self {
        Self { position, queues: VecDeque::new(), begun: 0 }
    }

    /// Where in the guest's memory the bytes are that the agent may not have read.
    pub fn unread(&self) -> [Range<u64>; 2] {
        let Position { address, size, consumed, .. } = self.position;
        let (start, size) = (u64::from(consumed % size), u64::from(size));
        let end = start + u64::from(self.position.used());
        [start..end.min(size), 0..end.saturating_sub(size)]
            .map(|range| address.saturating_add(range.start)..address.saturating_add(range.end))
    }

    /// All that is still to be written to the buffer, in an order in which it could be.
    pub fn unwritten(&self) -> Vec<u8> {
        let messages = self.queues.iter().flat_map(|queue| &queue.messages);
        let mut bytes = messages.map(|message| &message[..]).collect::<Vec<_>>().concat();
        bytes.drain(..self.begun);
        bytes
    }

    pub fn is_flushed(&self) -> bool {
        self.queues.is_empty()
    }

    /// How many bytes from `source` wait in host memory.
    pub fn backlog(&self, source: VmId) -> usize {
        self.queues.iter().find(|queue| queue.source == source).map_or(0, |queue| queue.bytes)
    }

    pub fn push(&mut self, source: VmId, message: Vec<u8>) {
        let index = self.queues.iter().position(|queue| queue.source == source);
        let index = index.unwrap_or_else(|| {
            self.queues.push_back(SourceQueue { source, messages: VecDeque::new(), bytes: 0 });
            self.queues.len() - 1
        });
        self.queues[index].bytes += message.len();
        self.queues[index].messages.push_back(message.into());
    }

    /// Notes how far the agent has read. A report may be overtaken by a later one.
    pub fn consume(&mut self, position: u32) {
        if position.wrapping_sub(self.position.consumed) <= self.position.used() {
            self.position.consumed = position;
        }
    }

    /// Fills the buffer as far as there is room, unless the guest is stopped.
    pub fn flush(&mut self, port: &Port) {
        let before = self.position.written;
        if let Some(Err(_)) = port.now_or_later(|memory| self.fill(memory)) {
            port.vm.warn(format_args!("its agent's inbox is no longer in its memory"));
        }
        if self.position.written != before {
            events::notify(port, EVENT_AGENT, self.position.written);
        }
    }

    fn fill(&mut self, memory: &GuestMemoryMmap) -> Result<(), Errno> {
        while let Some(queue) = self.queues.front_mut() {
            let Position { address, size, written, .. } = self.position;
            let (offset, used) = (written % size, self.position.used());
            let room = (size - used).min(size - offset) as usize;
            let Some(message) = queue.messages.front().filter(|_| room > 0) else { break };
            let part = &message[self.begun..message.len().min(self.begun + room)];
            let to = address.checked_add(offset.into()).ok_or(Errno::EFAULT)?;
            memory.write_slice(part, GuestAddress(to)).or(Err(Errno::EFAULT))?;
            self.position.written = written.wrapping_add(codec::size(part.len()));
            self.begun += part.len();
            if self.begun == message.len() {
                queue.bytes -= std::mem::take(&mut self.begun);
                queue.messages.pop_front();
                let queue = self.queues.pop_front().filter(|queue| !queue.messages.is_empty());
                self.queues.extend(queue);
            }
        }
        Ok(())
    }
}
