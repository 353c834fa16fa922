// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The broker's calls, on their way into the core.

use binder_abi::{Command, TransactionData, TransactionDataSg};
use binder_core::{Contents, Core, HostMemory, Parcel, Preparation, Sender, Stop, ThreadId};
use binder_service_manager::{Call, Message};
use zerocopy::IntoBytes;

/// If this returns `Some`, the thread will read the call's outcome.
pub fn send(call: &Call, core: &mut Core, thread: ThreadId, sender: &Sender) -> Option<()> {
    let Message { parcel, buffers } = &call.message;
    let data = TransactionData {
        target: call.target.0.into(),
        code: call.code,
        data_size: parcel.data.len() as u64,
        offsets_size: parcel.offsets.as_bytes().len() as u64,
        ..TransactionData::default()
    };
    let (mut command, buffers_size) = (Vec::new(), call.message.buffers_size());
    Command::TransactionSg(TransactionDataSg { data, buffers_size }).encode(&mut command);
    core.begin(thread, 0);
    let Stop::Send(outgoing, _) = core.write(thread, &mut &command[..]) else { return None };
    let buffers: &[&[u8]] = &buffers.iter().map(Vec::as_slice).collect::<Vec<_>>();
    let memory = HostMemory { offsets: &parcel.offsets, data: &parcel.data, buffers };
    let mut scanned = Parcel::default();
    scanned.scan(outgoing, &memory);
    if let Preparation::Ready(prepared) = core.prepare(thread, &mut scanned, sender) {
        let mut staged = prepared.stage();
        let filled = staged.fill(&scanned, &memory);
        let contents = filled.map_or(Contents::Unreadable, |()| Contents::Staged(staged));
        core.commit(prepared, contents);
    }
    Some(())
}
