// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Everything that turns bytes into values.

use binder_abi::{Command, Ioctl, Object, Return};
use binder_core::Stop;
use binder_service_manager::{API_LEVELS, Dialect, Parcel};
use vhost_binder::fuzzing::GuestMemoryMmap;
use vm_memory::{Bytes, GuestAddress};

use crate::input::Input;
use crate::world::World;

pub fn run(bytes: &[u8]) {
    if let Ok((command, rest)) = Command::decode(bytes) {
        let mut again = Vec::new();
        command.encode(&mut again);
        assert_eq!(again, bytes[..bytes.len() - rest.len()]);
    }
    let _ = (Ioctl::decode(bytes), Return::decode_all(bytes), Object::decode(bytes));

    let mut input = Input::new(bytes);
    let mut reply = Parcel::bytes(bytes);
    reply.offsets.extend((0..input.below(3)).map(|_| input.small(32)));
    for dialect in API_LEVELS.filter_map(|level| Dialect::new(level, "binder")) {
        let _ = dialect.read_header(&mut reply.reader());
        let Ok(dialect) = dialect.negotiate(|_, _| Ok::<_, std::convert::Infallible>(None));
        if let Ok(Some(service)) = dialect.read_check(&reply) {
            assert!(reply.objects().any(|object| object == service.object));
        }
    }

    // The end of the bytes gives the sizes of a transaction, and their start its segments.
    let mut command = Vec::new();
    Input::new(&bytes[bytes.len().saturating_sub(64)..]).command(0).0.encode(&mut command);
    let mut world = World::new();
    let vm = world.vm();
    let (process, tid) = world.open(vm, 1);
    let thread = world.core.thread(process, tid).expect("the budget has room");
    let outgoing = match world.core.write(thread, &mut &command[..]) {
        Stop::Send(outgoing, _) => outgoing,
        _ => binder_core::Outgoing::default(),
    };
    let memory =
        GuestMemoryMmap::from_ranges(&[(GuestAddress(0), 4096), (GuestAddress(4096), 4096)])
            .expect("there is memory");
    let _ = memory.write(bytes, GuestAddress(3000));
    vhost_binder::fuzzing::decode(bytes, outgoing, &memory);
}
