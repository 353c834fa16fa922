// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Fills one VM with processes, threads and handles, and times its move to another socket.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use binder_abi::Ioctl;
use virtio_binder_client::Connection;
use virtio_binder_client::transport::{Options, Transport};

use crate::reload::populate;

/// Each object gets so many `holders`. For each line on standard input, this prints the
/// microseconds from the stop of the source's rings until the destination has accepted the snapshot.
pub fn run(count: u32, holders: u32, [source, destination]: [&Path; 2]) -> Result<()> {
    let vm = Connection::open(source)?;
    let manager = vm.open_process("binder", 1, 1 << 20)?;
    manager.thread(1).ioctl(Ioctl::SetContextManager(0))?;
    for number in 0..count {
        let process = vm.open_process("binder", number.cast_signed() + 2, 1 << 20)?;
        populate(&manager, &process, number / holders)?;
        std::mem::forget(process);
    }
    // Its answer shows that every thread is waiting.
    manager.thread(1).ioctl(Ioctl::Version(0))?;
    let incoming = || {
        let vmm = Transport::connect(destination, &Options::default())?;
        vmm.stop().map(|_| vmm)
    };
    let mut next = incoming()?;
    println!("ready");
    for _ in std::io::stdin().lines() {
        let (start, bases) = (Instant::now(), vm.transport().stop()?);
        next.load(&vm.transport().save()?)?;
        let time = start.elapsed();
        vm.transport().start(bases)?;
        drop(next);
        // This waits until the daemon has taken the copy apart again.
        next = incoming()?;
        // A save or a restore earns its VM a pause, which the next round must not time.
        std::thread::sleep((time * 19).min(Duration::from_secs(5)));
        println!("{}", time.as_micros());
    }
    Ok(())
}
