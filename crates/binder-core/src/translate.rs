// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Rewrites a parcel's objects from the sender's terms into the receiver's.

use std::mem::offset_of;

use binder_abi::{Errno, FdObject, FlatObject, MAX_MAPPING, Object};

use crate::buffer::{FdSlot, Held};
use crate::node::Strength;
use crate::parcel::Entry;
use crate::{BufferId, Core, Failure, Files, Parcel, Resource, StandIns, ThreadId};

/// What one transaction may carry.
pub(crate) struct Permits {
    pub objects: bool,
    pub accepts_fds: bool,
    pub files: Files,
    /// `None` within one VM.
    pub stand_ins: Option<StandIns>,
    pub is_for_bridge: bool,
}

impl Core {
    /// Whatever this takes for the receiver is recorded in the buffer, also when it fails.
    pub(crate) fn translate(
        &mut self,
        sender: ThreadId,
        buffer: BufferId,
        parcel: &mut Parcel,
        permits: &Permits,
    ) -> Result<(), Failure> {
        if permits.stand_ins == Some(StandIns::Unfenced) {
            return Err(Failure::UNFENCED);
        }
        self.charge_lists(buffer, parcel.entries.len().saturating_add(permits.files.count))?;
        for Entry { offset, object, memory } in &mut parcel.entries {
            match object {
                Object::Flat(flat) => *flat = self.translate_flat(sender, buffer, flat, permits)?,
                Object::Buffer(further) => {
                    further.buffer = self.buffers[buffer].header.buffer + u64::from(memory.start);
                }
                Object::Fd(file) => {
                    const FD: u32 = 8;
                    const { assert!(FD as usize == offset_of!(FdObject, fd)) };
                    (file.fd, file.pad) = (0, 0);
                    self.add_file(
                        buffer,
                        FdSlot { offset: *offset + FD, in_array: false },
                        permits,
                    )?;
                }
                Object::FdArray(_) => {
                    // A bridge closes them itself, since not every build of the module can.
                    let in_array = !permits.is_for_bridge;
                    for offset in memory.clone().step_by(4) {
                        self.add_file(buffer, FdSlot { offset, in_array }, permits)?;
                    }
                }
            }
        }
        parcel.defect.map_or(Ok(()), Err)?;
        if self.buffers[buffer].fd_slots.len() != permits.files.count {
            return Err(Failure::invalid("the objects changed while they were being sent"));
        }
        match permits.stand_ins.filter(|_| permits.files.count > 0) {
            Some(StandIns::Ready { vm, .. }) if vm == self.buffers[buffer].account.peer => Ok(()),
            Some(_) => Err(Failure::NO_STAND_INS),
            None => Ok(()),
        }
    }

    /// The same handle can fill a whole mapping, and the buffer keeps a note of each copy.
    fn charge_lists(&mut self, buffer: BufferId, items: usize) -> Result<(), Failure> {
        // What a buffer itself counts as covers a few.
        const COVERED: usize = 4;
        if items > COVERED {
            // A list may have room for twice its items, and no mapping has room for more than these.
            let bytes = items.min(MAX_MAPPING as usize / 4) * 2 * size_of::<Held>();
            let account = self.buffers[buffer].account;
            self.charge(account, Resource::StagedBytes, bytes).map_err(Failure::over_budget)?;
            self.buffers[buffer].list_bytes = bytes;
        }
        Ok(())
    }

    fn translate_flat(
        &mut self,
        sender: ThreadId,
        buffer: BufferId,
        flat: &FlatObject,
        permits: &Permits,
    ) -> Result<FlatObject, Failure> {
        let (from, to) = (self.threads[sender].process, self.buffers[buffer].receiver);
        let (strength, account) = (Strength::of(flat), self.buffers[buffer].account);
        let node = match flat.handle() {
            Some(handle) => {
                let node = self.processes[from].handles.node(handle, strength);
                node.ok_or(Failure::invalid("the payload has a handle that the sender lacks"))?
            }
            None => self.node_for(from, flat, account).map_err(Failure::over_budget)?,
        };
        let is_own = flat.handle().is_none();

        let translated = if is_own && self.nodes[node].object != flat.ptr_cookie() {
            Err(Failure::invalid("the object was sent before with another cookie"))
        } else if !permits.objects {
            Err(Failure::new(Errno::EPERM, "the guest's security policy forbids passing objects"))
        } else if self.nodes[node].owner == Some(to) {
            self.nodes[node].counts[strength].local += 1;
            self.buffers[buffer].held.push(Held::Local(node, strength));
            Ok(FlatObject::local(self.nodes[node].object, flat.is_strong(), flat.flags))
        } else {
            self.grant_handle(to, node, strength, account).map_err(Failure::over_budget).map(
                |(handle, first)| {
                    if is_own && first {
                        self.ask_sender_to_hold(node, strength, sender);
                    }
                    self.buffers[buffer].held.push(Held::Remote(handle, strength));
                    let mut object = FlatObject::remote(handle, flat.is_strong(), flat.flags);
                    if permits.is_for_bridge {
                        object.cookie = self.alias_of_object(node, account.payer);
                    }
                    object
                },
            )
        };
        // A node that was added for nothing goes again.
        self.review_node(node, Strength::Weak);
        translated
    }

    fn add_file(
        &mut self,
        buffer: BufferId,
        slot: FdSlot,
        permits: &Permits,
    ) -> Result<(), Failure> {
        if !permits.accepts_fds {
            return Err(Failure::new(Errno::EPERM, "the target does not accept file descriptors"));
        }
        if permits.stand_ins == Some(StandIns::Impossible) {
            return Err(Failure::FILE_TO_OTHER_VM);
        }
        let slots = &mut self.buffers[buffer].fd_slots;
        if slots.len() == permits.files.count {
            let errno = permits.files.error.unwrap_or(Errno::EBADF);
            return Err(Failure::new(errno, "a file descriptor cannot be sent"));
        }
        slots.push(slot);
        Ok(())
    }
}
