// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Who shares what, who may call whom, and who a caller is.

use binder_abi::{Command, Errno, FlatObject, Ioctl, PtrCookie, Return, TransactionData};
use virtio_binder_client::{Error, Payload, Process, Wait};
use virtio_binder_protocol as wire;
use zerocopy::{FromBytes, IntoBytes};

use crate::fixture::*;

const VMS: &str = "[[vm]]\nname = 'a'\n[[vm]]\nname = 'b'\n[[vm]]\nname = 'c'\n";

#[test]
fn groups_stay_apart_and_an_unlisted_device_is_private() {
    let daemon = daemon_with(&format!(
        "{VMS}[[context]]\ndevice = 'binder'\nvms = ['a', 'b']\n[[context]]\ndevice = 'car'\nvms = ['b', 'c']"
    ));
    let [a, b, c] = ["a", "b", "c"].map(|vm| attach(&daemon, vm));
    assert_eq!((a.devices().len(), c.devices().last().unwrap().as_str()), (3, "car"));
    assert!(matches!(a.open_process("car", 1, MAPPING), Err(Error::Refused(Errno::ENODEV))));
    let managers = [manager(&a), manager(&c), manager_on(&c, "car"), manager_on(&a, "hwbinder")];
    round_trip(&process(&b), &managers[0], b"in the group");
    let local = c.open_process("binder", 7, MAPPING).unwrap();
    round_trip(&local, &managers[1], b"local");
    round_trip(&process_on(&b, "car"), &managers[2], b"in another group");
    assert_eq!(
        attempt(&process_on(&b, "hwbinder"), 1, call(SYNC), &Payload::default()),
        [Return::DeadReply]
    );
}

#[test]
fn only_the_named_vm_may_be_the_manager() {
    let daemon = daemon_with(&format!("{VMS}[[context]]\ndevice = 'binder'\nmanager = 'b'"));
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let usurper = a.open_named_process("binder", 100, MAPPING, "radio").unwrap();
    assert!(matches!(
        usurper.thread(1).ioctl(Ioctl::SetContextManager(0)),
        Err(Error::Refused(Errno::EPERM))
    ));
    daemon.wait_for("VM a: radio (pid 100) may not be the manager").unwrap();
    round_trip(&process(&a), &manager(&b), b"hello");
}

#[test]
fn a_refused_call_fails_alone_and_a_callback_within_an_allowed_one_works() {
    let daemon =
        daemon_with("[[vm]]\nname = 'a'\nmay_call = []\n[[vm]]\nname = 'b'\nmay_call = ['a']");
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let server = a.open_named_process("binder", 100, MAPPING, "radio").unwrap();
    server.thread(1).ioctl(Ioctl::SetContextManager(0)).unwrap();
    let (client, nothing) = (process(&b), Payload::default());
    attempt(&client, 1, call(SYNC), &nothing.clone().with_object(object(7)));
    server.read();

    // Another thread of the same process is in no call from there.
    for flags in [SYNC, ONEWAY] {
        assert_eq!(attempt(&server, 2, call_to(1, flags), &nothing), [Return::FailedReply]);
    }
    daemon
        .wait_for(
            "VM a: a transaction from radio (pid 100) failed with BR_FAILED_REPLY: may_call does not list",
        )
        .unwrap();
    attempt(&server, 1, call_to(1, SYNC), &Payload::bytes(b"callback"));
    assert_eq!(client.receive(), b"callback");
    client.reply(b"inner");
    assert_eq!(server.receive(), b"inner");
    server.reply(b"outer");
    assert_eq!(client.receive(), b"outer");
    assert_eq!(attempt(&server, 1, call_to(1, SYNC), &nothing), [Return::FailedReply]);
}

#[test]
fn a_foreign_caller_has_its_mapped_uid_its_vms_context_and_a_capped_priority() {
    let daemon = daemon_with(
        "[[vm]]\nname = 'b'\nuid_map = [{ from = 0, to = 70000, count = 10 }]\nsecurity_context = 'u:r:x:s0'\nbest_nice = -4",
    );
    let [a, b, c] = ["a", "b", "c"].map(|vm| attach(&daemon, vm));
    let server = process(&a);
    let wants_context =
        FlatObject::local(PtrCookie::default(), true, 0x7f | FlatObject::TXN_SECURITY_CTX);
    server.thread(1).ioctl(Ioctl::SetContextManagerExt(wants_context)).unwrap();
    let cases = [
        (&b, 0, (70000, "u:r:x:s0\0", -4)),
        (&b, 9, (70009, "u:r:x:s0\0", -4)),
        (&b, 10, (65534, "u:r:x:s0\0", -4)),
        (&c, 0, (65534, "u:r:vm_c:s0\0", 0)),
    ];
    for (tid, (vm, euid, expected)) in (2..).zip(cases) {
        let (client, mut commands) = (process(vm), Vec::new());
        // This gives the server its page.
        attempt(&client, 1, call(ONEWAY), &Payload::default());
        server.receive();
        call(SYNC).encode(&mut commands);
        let fixed = wire::WriteRead {
            write_size: commands.len().try_into().unwrap(),
            euid,
            nice: -20,
            ..Default::default()
        };
        vm.transport()
            .request(wire::OP_WRITE_READ, client.id(), 1, &[fixed.as_bytes(), &commands].concat())
            .unwrap();

        let read = wire::WriteRead { flags: wire::WR_READ, read_size: 256, ..Default::default() };
        let answer = a
            .transport()
            .request(wire::OP_WRITE_READ, server.id(), tid, read.as_bytes())
            .unwrap()
            .ok()
            .unwrap();
        let (fixed, returns) = wire::WriteReadAnswer::read_from_prefix(&answer).unwrap();
        let [Return::TransactionSecCtx(call)] = Return::decode_all(returns).unwrap()[..] else {
            panic!()
        };
        let context = text_at(&server, call.secctx, expected.1.len());
        assert_eq!(
            ((call.data.sender_euid, &*context, fixed.nice), call.data.sender_pid),
            (expected, 0)
        );
        server
            .thread(tid)
            .exchange(&[Command::FreeBuffer(call.data.buffer)], &Payload::default(), Wait::No)
            .unwrap();
    }
}

fn text_at(process: &Process, buffer: u64, length: usize) -> String {
    let range = TransactionData { buffer, data_size: length as u64, ..TransactionData::default() };
    String::from_utf8(process.payload(&range).unwrap().data).unwrap()
}
