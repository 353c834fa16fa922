// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A VM that misbehaves for a long time, beside two that do not.

use std::sync::atomic::{AtomicBool, Ordering};

use binder_abi::{
    Command, Errno, FdObject, FlatObject, Handle, PtrCookie, Return, TransactionData,
};
use virtio_binder_client::transport::Link;
use virtio_binder_client::{Payload, Process, Wait};
use virtio_binder_protocol::*;
use zerocopy::IntoBytes;

use crate::fixture::*;

/// The pointer of the rogue's object, which no receiver may see.
const SECRET: u64 = 0x5ec2_e75e_c2e7_5ec2;

fn secret_object() -> FlatObject {
    FlatObject::local(PtrCookie { ptr: SECRET, cookie: SECRET }, true, 0)
}

/// Frees what the victim has got, and returns the whole page of each buffer.
fn drain(victim: &Process) -> Vec<(Payload, Vec<u8>)> {
    let mut received = Vec::new();
    while let Ok(returns) = victim.thread(1).exchange(&[], &Payload::default(), Wait::Try) {
        for data in returns.iter().filter_map(Return::transaction) {
            let page = TransactionData {
                buffer: data.buffer & !4095,
                data_size: 4096,
                ..TransactionData::default()
            };
            received.push((victim.payload(data).unwrap(), victim.payload(&page).unwrap().data));
            victim
                .thread(1)
                .exchange(&[Command::FreeBuffer(data.buffer)], &Payload::default(), Wait::No)
                .unwrap();
        }
    }
    received
}

#[test]
fn a_rogue_costs_the_others_no_call_and_leaks_no_pointer() {
    let daemon = daemon();
    let [a, b, c] = ["a", "b", "c"].map(|vm| attach(&daemon, vm));
    let (server, client) = (manager(&a), process(&b));
    let (victim, rogue, ring) =
        (manager_on(&a, "hwbinder"), process_on(&c, "hwbinder"), c.transport());
    let page = ring.allocate().unwrap();
    let send = |fixed: WriteRead, offsets: &[u64], size: u64, address: u64| {
        let fixed = WriteRead { flags: WR_READ, read_size: 256, ..fixed };
        let body = oneway_from_extent(fixed, offsets, size, address);
        let answer = ring.request(OP_WRITE_READ, rogue.id(), 1, &body).unwrap().ok().unwrap();
        *Return::decode_all(&answer[size_of::<WriteReadAnswer>()..]).unwrap().last().unwrap()
    };
    let plain = WriteRead::default();

    while_others_talk(&client, &server, || {
        for _ in 0..50 {
            let chains: [fn(&mut Link); 4] = [
                |link| link.next = Some(link.index),
                |link| link.length = 5,
                |link| link.address = 1 << 50,
                |link| link.length = u32::MAX,
            ];
            for alter in chains {
                ring.submit_as(OP_POLL, rogue.id(), 1, &[], alter).unwrap();
            }
            ring.write(page, [secret_object(); 2].as_bytes()).unwrap();
            let lies: [(&[u64], u64, u64); 6] = [
                (&[], 64, 1 << 50),
                (&[], u64::MAX - 3, page),
                (&[u64::MAX - 7], 64, page),
                (&[0, 0], 64, page),
                (&[0, 8], 64, page),
                (&[48], 64, page),
            ];
            for (offsets, size, address) in lies {
                assert_eq!(
                    send(plain, offsets, size, address),
                    Return::FailedReply,
                    "{offsets:?} {size} {address}"
                );
            }
            // The ids and numbers of other VMs mean nothing here.
            assert_eq!(
                ring.request(OP_CLOSE, victim.id(), 0, &[]).unwrap().error,
                Some(Errno::ECONNREFUSED)
            );
            ring.write(page, FlatObject::remote(Handle(1), true, 0).as_bytes()).unwrap();
            assert_eq!(send(plain, &[0], 64, page), Return::FailedReply);
            ring.write(page, FdObject { kind: FdObject::TYPE, ..Default::default() }.as_bytes())
                .unwrap();
            assert_eq!(
                send(WriteRead { files: 1, file_count: 1, ..plain }, &[0], 64, page),
                Return::FailedReply
            );
            assert_eq!(ring.notice().unwrap().kind, EVENT_RELEASE_FILES);
            assert_eq!(drain(&victim), []);
        }

        // The object flickers while it is being sent.
        let done = AtomicBool::new(false);
        let received: Vec<_> = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    ring.write(page, &[0; 64]).unwrap();
                    ring.write(page, secret_object().as_bytes()).unwrap();
                    std::thread::yield_now();
                }
            });
            let sent = std::iter::repeat_with(|| (send(plain, &[0], 64, page), drain(&victim)).1);
            let received = sent.take(100_000).flatten().take(300).collect();
            done.store(true, Ordering::Relaxed);
            received
        });
        assert_eq!(received.len(), 300);
        for (payload, page) in received {
            assert_eq!(
                payload.objects().map(|object| object.handle()).collect::<Vec<_>>(),
                [Some(Handle(1))]
            );
            assert!(
                page[24..72].iter().all(|&byte| byte == 0)
                    && !page.windows(8).any(|bytes| bytes == SECRET.as_bytes())
            );
        }
    });
}

#[test]
fn a_receiver_that_rewrites_its_buffer_releases_only_what_it_was_sent() {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let (rogue, sender) = (manager(&a), process(&b));
    let buffers = [1, 2].map(|ptr| {
        let owned = PtrCookie { ptr, cookie: 0 };
        attempt(
            &sender,
            2 + u32::from(ptr == 2),
            call(SYNC),
            &Payload::default().with_object(object(ptr)),
        );
        sender
            .thread(1)
            .exchange(
                &[Command::IncrefsDone(owned), Command::AcquireDone(owned)],
                &Payload::default(),
                Wait::No,
            )
            .unwrap();
        let returns = rogue
            .thread(10 + u32::from(ptr == 2))
            .exchange(&[], &Payload::default(), Wait::Block)
            .unwrap();
        returns[0].transaction().unwrap().buffer
    });
    a.transport()
        .write(
            rogue.translate(buffers[0]).unwrap(),
            FlatObject::remote(Handle(2), true, 0).as_bytes(),
        )
        .unwrap();
    rogue
        .thread(1)
        .exchange(&[Command::FreeBuffer(buffers[0])], &Payload::default(), Wait::No)
        .unwrap();
    let first = PtrCookie { ptr: 1, cookie: 0 };
    assert_eq!(sender.read(), [Return::Release(first), Return::Decrefs(first)]);
}

#[test]
fn padding_holds_no_byte_of_the_host() {
    let daemon = daemon();
    let (a, b) = (attach(&daemon, "a"), attach(&daemon, "b"));
    let sender = process(&b);
    for size in (1..200).rev().step_by(7) {
        // Each new mapping has no pages, so its first buffer comes from the host's heap.
        let victim = manager(&a);
        attempt(&sender, 1, call(ONEWAY), &Payload::bytes(&vec![0xaa; size]));
        let (_, page) = drain(&victim).pop().unwrap();
        assert!(page[size..size.next_multiple_of(8)].iter().all(|&byte| byte == 0));
    }
}

#[test]
fn two_vms_that_flood_each_other_do_not_deadlock() {
    let daemon = daemon();
    let vms = ["a", "b"].map(|vm| {
        virtio_binder_client::Connection::over(transport(&daemon, vm, |options| {
            options.queue_size = 16
        }))
        .unwrap()
    });
    let servers = [manager_on(&vms[0], "binder"), manager_on(&vms[1], "hwbinder")];
    let clients = [process_on(&vms[1], "binder"), process_on(&vms[0], "hwbinder")];
    std::thread::scope(|scope| {
        for (client, server) in clients.iter().zip(&servers) {
            for tid in 1..=4 {
                scope.spawn(move || {
                    for size in (0..200).map(|nth| nth * 300) {
                        let mut returns = client
                            .thread(tid)
                            .exchange(&[call(SYNC)], &Payload::bytes(&vec![1; size]), Wait::Block)
                            .unwrap();
                        if returns.last().and_then(Return::transaction).is_none() {
                            returns = client
                                .thread(tid)
                                .exchange(&[], &Payload::default(), Wait::Block)
                                .unwrap();
                        }
                        let reply = *returns.last().unwrap().transaction().unwrap();
                        assert_eq!(reply.data_size, size as u64);
                        client
                            .thread(tid)
                            .exchange(
                                &[Command::FreeBuffer(reply.buffer)],
                                &Payload::default(),
                                Wait::No,
                            )
                            .unwrap();
                    }
                });
            }
            scope.spawn(move || (0..800).for_each(|_| server.reply(&server.receive())));
        }
    });
}
