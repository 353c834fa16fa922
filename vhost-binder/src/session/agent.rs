// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The requests of a guest's agent.

use binder_abi::Errno;
use binder_core::{Segment, SenderMemory};
use log::Level;
use virtio_binder_protocol as wire;
use vm_memory::{GuestAddress, GuestMemoryBackend};

use super::Session;
use crate::codec::{Body, MALFORMED};
use crate::descriptors::Unpassable;
use crate::links::is_inbox_size;
use crate::memory::GuestMemoryMmap;

impl Session {
    pub(super) fn serve_agent(
        &mut self,
        op: u32,
        mut body: Body<'_>,
        memory: &GuestMemoryMmap,
    ) -> Result<(), Errno> {
        if op == wire::OP_AGENT_SEND {
            return self.take_messages(body, memory);
        }
        self.dispatcher.relay.change(|it| it.detach(self.port.vm.id));
        for id in self.parking.select(|_| true) {
            self.unpark(id, Err(Unpassable::Stopped), memory);
        }
        if op == wire::OP_AGENT_DETACH {
            self.port.vm.log(Level::Info, format_args!("agent detached"));
            return Ok(());
        }
        let inbox: wire::AgentInbox = body.take()?;
        if !self.port.vm.policy.passes_descriptors {
            return Err(Errno::EPERM);
        }
        if !is_inbox_size(inbox.size) {
            return Err(MALFORMED);
        }
        if !memory.check_range(GuestAddress(inbox.address), inbox.size as usize) {
            return Err(Errno::EFAULT);
        }
        self.dispatcher.relay.attach(&self.port, inbox);
        self.port.vm.log(Level::Info, format_args!("agent attached"));
        Ok(())
    }

    fn take_messages(&mut self, mut body: Body<'_>, memory: &GuestMemoryMmap) -> Result<(), Errno> {
        let wire::AgentSend { consumed, size } = body.take()?;
        if size > wire::MAX_AGENT_SEND {
            return Err(Errno::EMSGSIZE);
        }
        let (mut messages, mut ended) = (vec![0; size as usize], Vec::new());
        // The first segment of a request, whatever it holds.
        let payload = self.scratch.segments.decode(body.0, memory, &self.port.vm.lost_memory)?;
        payload.read(Segment::Offsets, 0, &mut messages)?;
        let result = self.dispatcher.relay.receive(&self.port.vm, consumed, &messages, &mut ended);
        ended.into_iter().for_each(|(id, verdict)| self.unpark(id, verdict, memory));
        result
    }
}
