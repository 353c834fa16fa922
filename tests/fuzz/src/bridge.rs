// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The bridge's decoder, on a receive buffer that no driver has checked.

use binder_abi::{FlatObject, Handle, TransactionData};
use binder_service_manager::Message;
use virtio_binder_bridge::Contents;

/// Two bytes give the size of the data, and one the number of offsets. The rest is the mapping, at
/// address 0. Returns how many objects and descriptors were found.
pub fn run(bytes: &[u8]) -> u64 {
    let [low, high, objects, mapping @ ..] = bytes else { return 0 };
    let data_size = u64::from(u16::from_le_bytes([*low, *high]));
    let (offsets, offsets_size) = (data_size.next_multiple_of(8), 8 * u64::from(*objects));
    let header = TransactionData { data_size, offsets, offsets_size, ..Default::default() };
    let message = Message::unpack(&header, |address, length| {
        mapping.get(usize::try_from(address).ok()?..)?.get(..usize::try_from(length).ok()?)
    });
    let Some(mut contents) = message.and_then(Contents::decode) else { return 0 };

    // What is sent on has the new objects, and the same descriptors and memory.
    let (handle, buffers) = (Handle(7), contents.message.buffers.clone());
    for nth in 0..contents.objects.len() {
        contents.replace(nth, FlatObject::remote(handle, true, 0));
    }
    let sent = contents.describe(TransactionData::default());
    assert_eq!((sent.data.data_size, sent.data.offsets_size), (data_size, offsets_size));
    let again = Contents::decode(contents.message.clone()).expect("it was sound");
    assert_eq!((&again.fds, &again.array_fds), (&contents.fds, &contents.array_fds));
    assert_eq!((again.objects.len(), &again.message.buffers), (contents.objects.len(), &buffers));
    assert!(again.objects.iter().all(|(_, object)| object.handle() == Some(handle)));
    (again.objects.len() + again.fds.len() + again.array_fds.len()) as u64
}
