// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! No transaction overtakes what its sender has done to a passed file.

use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use binder_abi::Return;
use rustix::io::ioctl_fionread;
use virtio_binder_client::Peer;
use virtio_binder_protocol::{FEATURE_BASE, agent};

use crate::agents::{Rogue, victim};
use crate::descriptors::Pair;
use crate::fixture::*;

const PASS_ON: u32 = 1;
const WRITE: u32 = 2;

#[test]
fn what_is_written_through_a_third_vm_is_there_when_the_writer_replies() {
    let pair = Pair::new("");
    pair.daemon.ask(&["vm", "add", "e", "--socket", "e.sock"]).unwrap();
    pair.daemon.ask(&["vm", "add", "f", "--socket", "f.sock"]).unwrap();
    let [client, middle, server] =
        ["d", "e", "f"].map(|vm| Peer::attach(&pair.daemon.socket(vm), "binder", 36).unwrap());
    let kept = std::sync::Mutex::new(None);
    let writer = server.serve("x", move |call| {
        let mut kept = kept.lock().unwrap();
        match call.code {
            PASS_ON => *kept = call.arguments.parcel_fd()?.map(File::from),
            _ => kept.as_mut().unwrap().write_all(b"x").unwrap(),
        }
        Ok(call.reply())
    });
    server.register("writer", &writer).unwrap();
    let [onward, direct] = [&middle, &client].map(|it| it.look_up("writer").unwrap().unwrap());
    let (keep, arrived) = std::sync::mpsc::sync_channel::<OwnedFd>(1);
    let receiver = middle.serve("x", move |call| {
        keep.send(call.arguments.parcel_fd()?.unwrap()).unwrap();
        Ok(call.reply())
    });
    middle.register("middle", &receiver).unwrap();
    let (reader, write_end) = std::io::pipe().unwrap();
    let first_hop = client.look_up("middle").unwrap().unwrap();
    first_hop.call(PASS_ON, &client.request("x").with_parcel_fd(write_end)).unwrap();
    onward.call(PASS_ON, &middle.request("x").with_parcel_fd(arrived.recv().unwrap())).unwrap();
    for count in 1..=300 {
        direct.call(WRITE, &client.request("x")).unwrap();
        assert_eq!(ioctl_fionread(&reader), Ok(count));
    }
}

#[test]
fn a_host_program_shares_a_pipes_bytes_and_a_files_position() {
    let (pair, (mut reader, mut writer)) = (Pair::new(""), std::io::pipe().unwrap());
    writer.write_all(&[7; 1000]).unwrap();
    pair.pass(reader.try_clone().unwrap()).unwrap().read_exact(&mut [0; 10]).unwrap();
    pair.pipe_works();
    assert_eq!(reader.read(&mut [0; 2000]).unwrap(), 990);

    let mut here = tempfile::tempfile().unwrap();
    let Ok(mut there) = pair.pass(here.try_clone().unwrap()) else {
        return drop(pair.daemon.wait_for("FUSE cannot be mounted").unwrap());
    };
    for round in 1..=2 {
        write!(here, "sender{round} ").unwrap();
        pair.pipe_works();
        write!(there, "service{round} ").unwrap();
    }
    there.seek(SeekFrom::Start(8)).unwrap();
    pair.pipe_works();
    assert_eq!(std::io::read_to_string(here).unwrap(), "service1 sender2 service2 ");
}

#[test]
fn a_delivery_waits_for_its_vms_agent_also_across_a_reload() {
    let pair = Pair::new("");
    let mut rogue = Rogue::new(&pair);
    let ((peer, manager), (reader, mut writer)) = (victim(&pair), std::io::pipe().unwrap());
    let read = rogue.start_read();
    writer.write_all(b"early").unwrap();
    manager.send(1, &peer.request("x").with_fd(reader)).unwrap();
    assert_eq!(rogue.receive(agent::DATA).1, b"early");
    let (marker, _) = rogue.receive(agent::FENCE);
    reload(&pair.daemon);
    std::thread::scope(|scope| {
        let (transport, (report, answered)) = (&rogue.transport, std::sync::mpsc::channel());
        scope.spawn(move || report.send(transport.answer(read).is_ok()));
        assert!(answered.recv_timeout(Duration::from_millis(300)).is_err());
        rogue.send(agent::SETTLED, marker, &[]);
        assert_eq!(answered.recv_timeout(Duration::from_secs(5)), Ok(true));
    });
}

#[test]
fn a_call_that_cannot_wait_for_its_fence_fails_and_overtakes_nothing() {
    let pair = Pair::new("budgets.descriptor_bytes = '1 MiB'");
    let mut rogue = Rogue::new(&pair);
    let ((peer, manager), (reader, _writer)) = (victim(&pair), std::io::pipe().unwrap());
    manager.send(1, &peer.request("x").with_fd(reader)).unwrap();
    let service = peer.serve("x", |call| Ok(call.reply()));
    manager.send(1, &peer.request("x").with_binder(&service)).unwrap();
    let target = rogue.take_handle();
    // The budget has room for about half of these to wait.
    let calls: [u64; 600] =
        std::array::from_fn(|index| rogue.submit_fenced(2 + u32::try_from(index).unwrap(), target));
    for &excess in &calls[400..] {
        assert_eq!(rogue.returns(excess), [Return::FailedReply]);
    }
    pair.daemon.wait_for("it cannot wait for its effects on passed files").unwrap();
    let (marker, _) = rogue.receive(agent::FENCE);
    rogue.send(agent::SETTLED, marker, &[]);
    assert_eq!(rogue.returns(calls[0])[0], Return::TransactionComplete);
}

#[test]
fn an_agent_that_never_settles_is_cut_off_and_its_vms_calls_go_on() {
    let pair = Pair::new("");
    let rogue = Rogue::new(&pair);
    let ((peer, manager), (reader, mut writer)) = (victim(&pair), std::io::pipe().unwrap());
    let (read, start) = (rogue.start_read(), Instant::now());
    writer.write_all(b"early").unwrap();
    manager.send(1, &peer.request("x").with_fd(reader)).unwrap();
    pair.pipe_works();
    assert!(rogue.returns(read).iter().any(|it| it.transaction().is_some()));
    assert!((9..20).contains(&start.elapsed().as_secs()));
    pair.daemon.wait_for("cut off: the agent of VM d did not answer in time").unwrap();
    assert_eq!(writer.write_all(&[0; 1 << 20]).unwrap_err().kind(), ErrorKind::BrokenPipe);
    // It cannot be made to hold deliveries up again.
    assert!(manager.send(1, &peer.request("x").with_fd(writer)).is_err());
    pair.daemon.wait_for("the agent of VM d has hung").unwrap();
}

#[test]
fn a_vm_that_floods_an_agent_waits_for_it_and_holds_up_no_other_call() {
    let pair = Pair::new("");
    let mut rogue = Rogue::new(&pair);
    let (flooder, manager) = victim(&pair);
    let mut writers = Vec::new();
    for _ in 0..8 {
        let (reader, writer) = std::io::pipe().unwrap();
        rustix::pipe::fcntl_setpipe_size(&writer, 256 << 10).unwrap();
        manager.send(1, &flooder.request("x").with_fd(reader)).unwrap();
        writers.push(writer);
    }
    writers.iter_mut().for_each(|writer| writer.write_all(&[0; 256 << 10]).unwrap());
    std::thread::scope(|scope| {
        let fenced = scope.spawn(|| manager.send(1, &flooder.request("x")).unwrap());
        rogue.receive(agent::OFFER);
        // Nothing shows that a transaction has begun to wait.
        std::thread::sleep(Duration::from_secs(1));
        assert!(rogue.returns(rogue.start_read()).iter().any(|it| it.transaction().is_some()));
        assert!(!fenced.is_finished());
    });
    pair.daemon.wait_for("cut off: the agent of VM d did not answer in time").unwrap();
}

#[test]
fn an_agent_of_an_earlier_release_gets_no_link_and_its_vms_calls_go_on() {
    let pair = Pair::new("");
    let rogue = Rogue::with_features(&pair, FEATURE_BASE);
    pair.daemon.wait_for("VM d: its agent is of an earlier release").unwrap();
    let ((peer, manager), (reader, _writer)) = (victim(&pair), std::io::pipe().unwrap());
    assert!(manager.send(1, &peer.request("x").with_fd(reader)).is_err());
    pair.daemon.wait_for("in VM d are too old for that; upgrade them").unwrap();
    manager.send(1, &peer.request("x")).unwrap();
    assert!(rogue.returns(rogue.start_read()).iter().any(|it| it.transaction().is_some()));
}
