// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The device where it meets the rest of the kernel. Each of these prints what happened.

use std::fs::{File, OpenOptions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use binder_abi::{FreezeInfo, Handle, Ioctl, WriteRead};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mm::ProtFlags;

use crate::device::{Device, USUAL_MAPPING};
use crate::rpc::Message;
use crate::{manager, peer};

pub fn run(arguments: &[&str]) -> Result<()> {
    match *arguments {
        ["mapping"] => mapping(),
        ["exec", ref command @ ..] => {
            let device = Device::open("/dev/binder", USUAL_MAPPING)?;
            device.ioctl(Ioctl::SetContextManager(0))?;
            Err(std::process::Command::new(command[0]).args(&command[1..]).exec().into())
        }
        ["add", control, name] => {
            println!("{}", add_device(control, name).unwrap_or_else(|error| error.to_string()));
            Ok(())
        }
        ["away"] => host_is_away(),
        ["deaf", then] => poll_in_spite_of_errors(then == "reopen"),
        ["freeze", pid] => {
            let freeze = FreezeInfo { pid: pid.parse()?, enable: 1, timeout_ms: 60_000 };
            Device::open("/dev/binder", USUAL_MAPPING)?.ioctl(Ioctl::Freeze(freeze))?;
            println!("frozen");
            Ok(())
        }
        ["late"] => send_a_file_late(),
        ["probe"] => {
            let outcome = peer::open("probe")?.call(Handle::MANAGER, 0, &Message::default());
            println!(
                "{}",
                outcome.map_or_else(|error| error.to_string(), |_| "a manager answered".into())
            );
            Ok(())
        }
        _ => bail!("unknown arguments {arguments:?}"),
    }
}

/// Runs `action` in a child process, and says how that ended.
fn in_child(what: &str, action: impl FnOnce() -> i32) {
    let mut status = 0;
    // SAFETY: this program has one thread, and `status` outlives the call that writes it.
    unsafe {
        match libc::fork() {
            0 => libc::_exit(action()),
            child => libc::waitpid(child, &raw mut status, 0),
        };
    }
    println!("{what}: signal {} status {}", libc::WTERMSIG(status), libc::WEXITSTATUS(status));
}

fn peek(device: &Device, offset: usize) -> i32 {
    // SAFETY: the worst that this read can do is to kill the process, which is what is tested.
    unsafe { device.base().cast::<u8>().add(offset).read_volatile().into() }
}

fn mapping() -> Result<()> {
    let errno = |result: rustix::io::Result<()>| {
        result.map_or_else(rustix::io::Errno::raw_os_error, |()| 0)
    };
    let mut thread = peer::open("edges")?;
    // The reply gives the mapping its first page.
    manager::register(&mut thread, "edges")?;
    let (device, page) = (thread.device, rustix::param::page_size());

    in_child("a child reads the parent's mapping", || peek(device, 0));
    in_child("a child uses the descriptor", || errno(device.ioctl(Ioctl::Version(0)).map(drop)));
    let mut unmapped = Device::open("/dev/binder", 0)?;
    in_child("a child maps the descriptor", || errno(unmapped.map(page, ProtFlags::READ)));
    in_child("a page that holds no buffer is read", || {
        Device::open("/dev/binder", USUAL_MAPPING).map_or(1, |device| peek(&device, 2 * page))
    });

    let memory = OpenOptions::new().write(true).open("/proc/self/mem")?;
    println!(
        "a debugger writes: {:?}",
        memory.write_at(b"x", device.base() as u64).map_err(|error| error.raw_os_error())
    );
    let before = peek(device, 0);
    // SAFETY: nothing borrows the mapping, and the page comes back when it is read.
    let advised = unsafe { libc::madvise(device.base(), page, libc::MADV_RANDOM) };
    println!("the mapping is split: {advised}, and reads the same: {}", peek(device, 0) == before);
    // SAFETY: nothing uses the mapping's last page.
    unsafe { libc::munmap(device.base().byte_add(USUAL_MAPPING - page), page) };
    let outcome = thread.call(Handle::MANAGER, 0, &Message::default());
    println!(
        "a call after part of it is unmapped: {:?}",
        outcome.err().map(|error| error.to_string())
    );
    Ok(())
}

/// Returns its major and minor.
pub fn add_device(control: &str, name: &str) -> std::io::Result<String> {
    const BINDER_CTL_ADD: libc::c_ulong = 0xc108_6201;
    let mut argument = [0u8; 264];
    argument[..name.len()].copy_from_slice(name.as_bytes());
    let control = File::open(control)?;
    // SAFETY: the argument has the size that the code gives.
    if unsafe { libc::ioctl(control.as_raw_fd(), BINDER_CTL_ADD, argument.as_mut_ptr()) } != 0 {
        return Err(std::io::Error::last_os_error());
    }
    let [major, minor] =
        [256, 260].map(|at| u32::from_le_bytes([0, 1, 2, 3].map(|byte| argument[at + byte])));
    Ok(format!("{major:x}:{minor:x}"))
}

/// Uses the two ways of not waiting, and then waits until there is something to read.
fn host_is_away() -> Result<()> {
    let open = || Device::open("/dev/binder", USUAL_MAPPING);
    let (polled, read) = (open()?, open()?);
    read.set_nonblocking(true)?;
    peer::wait_for_go("ready");
    let mut counts = WriteRead { read_size: 256, ..WriteRead::default() };
    println!(
        "read: {:?}",
        read.write_read(&mut counts, Some(&mut [0; 256])).map_err(|errno| errno.kind())
    );
    // A thread's first read returns at once, so a driver that answers calls this readable.
    for timeout in [Some(&Timespec::default()), None] {
        println!("poll: {}", poll(&mut [PollFd::new(&polled, PollFlags::IN)], timeout)?);
    }
    Ok(())
}

/// Polls as Android's service managers do. With `reopens`, it also opens the device again at the
/// first error, and ends once the old one has failed for five seconds.
fn poll_in_spite_of_errors(reopens: bool) -> Result<()> {
    let open = || Device::open("/dev/binder", USUAL_MAPPING);
    let (device, mut reopened) = (open()?, None);
    device.ioctl(Ioctl::Version(0))?;
    println!("ready");
    while reopened.as_ref().is_none_or(|(_, since): &(_, Instant)| since.elapsed().as_secs() < 5) {
        let mut files = [PollFd::new(&device, PollFlags::IN)];
        poll(&mut files, None)?;
        if reopens && reopened.is_none() && files[0].revents().contains(PollFlags::ERR) {
            reopened = Some((open()?, Instant::now()));
        }
    }
    Ok(())
}

fn send_a_file_late() -> Result<()> {
    let (mut thread, (mut reader, writer)) = (peer::open("late")?, std::io::pipe()?);
    peer::wait_for_go("ready");
    let outcome = thread.call(Handle::MANAGER, 0, &Message::giving(vec![writer.into()], &[]));
    println!("{:#}", outcome.err().context("it was answered")?);
    println!("the pipe ended after {} bytes", std::io::copy(&mut reader, &mut std::io::sink())?);
    Ok(())
}
