// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The broker's calls and replies, on their way into and out of the core.

use binder_abi::{Command, Handle, Object, TransactionData, TransactionDataSg};
use binder_core::{
    Contents, Core, HostMemory, Parcel as Scanned, Preparation, Sender, Stop, ThreadId,
};
use binder_service_manager::Parcel;
use zerocopy::{FromBytes, IntoBytes};

#[derive(Default)]
pub struct Message {
    pub parcel: Parcel,
    /// The memory of each buffer object in it. Only HIDL has those.
    pub buffers: Vec<Vec<u8>>,
}

pub struct Call {
    pub target: Handle,
    pub code: u32,
    pub message: Message,
}

impl From<(u32, Parcel)> for Call {
    fn from((code, parcel): (u32, Parcel)) -> Self {
        Self { target: Handle::MANAGER, code, message: Message { parcel, buffers: Vec::new() } }
    }
}

impl Call {
    /// If this returns `Some`, the thread will read the call's outcome.
    pub fn send(&self, core: &mut Core, thread: ThreadId, sender: &Sender) -> Option<()> {
        let Message { parcel, buffers } = &self.message;
        let data = TransactionData {
            target: self.target.0.into(),
            code: self.code,
            data_size: parcel.data.len() as u64,
            offsets_size: parcel.offsets.as_bytes().len() as u64,
            ..TransactionData::default()
        };
        let buffers_size = buffers.iter().map(|it| it.len().next_multiple_of(8) as u64).sum();
        let mut command = Vec::new();
        Command::TransactionSg(TransactionDataSg { data, buffers_size }).encode(&mut command);
        core.begin(thread, 0);
        let Stop::Send(outgoing, _) = core.write(thread, &mut &command[..]) else { return None };
        let buffers: &[&[u8]] = &buffers.iter().map(Vec::as_slice).collect::<Vec<_>>();
        let memory = HostMemory { offsets: &parcel.offsets, data: &parcel.data, buffers };
        let mut scanned = Scanned::default();
        scanned.scan(outgoing, &memory);
        if let Preparation::Ready(prepared) = core.prepare(thread, &mut scanned, sender) {
            let mut staged = prepared.stage();
            let filled = staged.fill(&scanned, &memory);
            let contents = filled.map_or(Contents::Unreadable, |()| Contents::Staged(staged));
            core.commit(prepared, contents);
        }
        Some(())
    }
}

impl Message {
    /// What a receive buffer holds.
    pub fn unpack(header: &TransactionData, buffer: &[u8]) -> Option<Self> {
        let at = |address: u64, length: u64| {
            let start = usize::try_from(address.checked_sub(header.buffer)?).ok()?;
            buffer.get(start..)?.get(..usize::try_from(length).ok()?)
        };
        let mut parcel = Parcel::bytes(at(header.buffer, header.data_size)?);
        let offsets = at(header.offsets, header.offsets_size)?.chunks_exact(8);
        parcel.offsets.extend(offsets.flat_map(u64::read_from_bytes));
        let mut buffers = Vec::new();
        // The core has given each buffer object memory of its own, so these add up to no more.
        for &offset in &parcel.offsets {
            let bytes = parcel.data.get(usize::try_from(offset).ok()?..)?;
            if let Some(Object::Buffer(object)) = Object::decode(bytes) {
                buffers.push(at(object.buffer, object.length)?.to_vec());
            }
        }
        Some(Self { parcel, buffers })
    }
}
