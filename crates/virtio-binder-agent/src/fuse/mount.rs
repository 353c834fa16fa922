// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The FUSE mount, which is in no directory, and the thread that has its device.
//!
//! A thread that waits for a FUSE request cannot be killed until the request is answered or the
//! device is closed. If that thread were in the process that has the device, killing the process
//! would leave it stuck for good. So one thread has the device in a descriptor table of its own,
//! and does nothing else. The device closes when that thread dies.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::mpsc::sync_channel;
use std::thread::JoinHandle;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{Mode, OFlags, fcntl_setfl, open};
use rustix::io::Errno;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use virtio_binder_protocol::agent::MAX_TRANSFER;

use crate::context::News;
use crate::syscalls::{CLOSE_RANGE_UNSHARE, mount_detached};
use crate::workers::{Mailbox, Poster};

pub struct Mount {
    device: OwnedFd,
    root: OwnedFd,
}

impl Mount {
    pub fn new() -> io::Result<Self> {
        Self::privileged().or_else(|error| {
            Self::through_fusermount().map_err(|other| {
                io::Error::other(format!(
                    "FUSE cannot be mounted ({error}), nor by fusermount3 ({other})"
                ))
            })
        })
    }

    fn privileged() -> io::Result<Self> {
        let device = open("/dev/fuse", OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?;
        // SAFETY: neither has any condition.
        let (uid, gid) = unsafe { (libc::geteuid(), libc::getegid()) };
        let options = [
            (c"source", Some("virtio-binder".into())),
            (c"fd", Some(device.as_raw_fd().to_string())),
            (c"rootmode", Some("40000".into())),
            (c"user_id", Some(uid.to_string())),
            (c"group_id", Some(gid.to_string())),
            (c"max_read", Some(MAX_TRANSFER.to_string())),
            (c"allow_other", None),
        ];
        Ok(Self { root: mount_detached(c"fuse", &options)?, device })
    }

    /// That needs a directory, but only until the mount has been opened.
    fn through_fusermount() -> io::Result<Self> {
        let name = format!("virtio-binder-{}", rustix::thread::gettid().as_raw_nonzero());
        let directory = std::env::temp_dir().join(name);
        let (ours, theirs) = UnixStream::pair()?;
        let run = |options: &str, input: Stdio| {
            let mut helper = Command::new("fusermount3");
            helper.arg(options).arg(&directory).env("_FUSE_COMMFD", "0").stdin(input);
            let output = helper.output()?;
            let complaint = || io::Error::other(String::from_utf8_lossy(&output.stderr).trim());
            output.status.success().then_some(()).ok_or_else(complaint)
        };
        rustix::fs::mkdir(&directory, Mode::RWXU)?;
        let options = format!("-ofsname=virtio-binder,max_read={MAX_TRANSFER}");
        let mounted = run(&options, OwnedFd::from(theirs).into()).and_then(|()| {
            let root = open(&directory, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
            run("-uz", Stdio::null())?;
            Ok(Self { device: receive_descriptor(&ours)?, root: root? })
        });
        std::fs::remove_dir(&directory).and(mounted)
    }

    /// Starts the thread. It posts each request as [`News::Fuse`].
    pub fn serve(self, requests: &Poster<News>) -> io::Result<(OwnedFd, Channel)> {
        let Self { device, root } = self;
        fcntl_setfl(&device, OFlags::NONBLOCK)?;
        let ((replies, mailbox), (report, isolated)) = (Mailbox::new()?, sync_channel(1));
        let (number, poster) = (device.as_raw_fd(), requests.clone());
        let thread = std::thread::Builder::new().name("binder-fuse".into()).spawn(move || {
            let kept = [number, mailbox.bell().as_raw_fd(), poster.bell().as_raw_fd()];
            let result = keep_only(kept.map(i32::cast_unsigned));
            let is_isolated = result.is_ok();
            if report.send(result).is_ok() && is_isolated {
                // SAFETY: this thread's table has the descriptor until the thread ends.
                carry(unsafe { BorrowedFd::borrow_raw(number) }, &poster, &mailbox);
            }
        })?;
        let channel = Channel { replies, _requests: requests.clone(), thread: Some(thread) };
        isolated.recv().map_err(io::Error::other)??;
        Ok((root, channel))
    }
}

/// The way to the thread. Dropping it aborts the file system.
pub struct Channel {
    /// `None` ends the thread.
    replies: Poster<Option<Vec<u8>>>,
    /// Outlives the thread's copy, which would close the descriptor in the wrong table.
    _requests: Poster<News>,
    thread: Option<JoinHandle<()>>,
}

impl Channel {
    pub fn write(&self, message: Vec<u8>) {
        self.replies.post(Some(message));
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.replies.post(None);
        self.thread.take().map(JoinHandle::join);
    }
}

fn receive_descriptor(socket: &UnixStream) -> io::Result<OwnedFd> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
    recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut control, flags)?;
    let first = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    });
    first.ok_or_else(|| io::Error::other("it sent no descriptor"))
}

/// Gives this thread a descriptor table of its own, with nothing else in it.
fn keep_only(mut kept: [u32; 3]) -> io::Result<()> {
    kept.sort_unstable();
    let firsts = [0, kept[0] + 1, kept[1] + 1, kept[2] + 1];
    // From the top, since the kernel then does not even copy what the first call closes.
    for (first, end) in firsts.into_iter().zip([kept[0], kept[1], kept[2], u32::MAX]).rev() {
        let [first, last, flags] =
            [first, end.saturating_sub(1), CLOSE_RANGE_UNSHARE].map(libc::c_long::from);
        if first >= end.into() {
            continue;
        }
        // SAFETY: the flag leaves the other threads' table alone. This thread goes on to use only
        // the kept descriptors, and it owns none.
        if unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) } != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

fn carry(device: BorrowedFd<'_>, requests: &Poster<News>, replies: &Mailbox<Option<Vec<u8>>>) {
    let mut buffer = vec![0; MAX_TRANSFER as usize + 4096];
    let mut watched =
        [device.as_fd(), replies.bell()].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    while matches!(poll(&mut watched, None), Ok(_) | Err(Errno::INTR)) {
        for reply in replies.take_all() {
            let Some(reply) = reply else { return };
            // This fails if the request has been aborted.
            let _ = rustix::io::write(device, &reply);
        }
        match rustix::io::read(device, &mut buffer) {
            Ok(length) => requests.post(News::Fuse(buffer[..length].into())),
            Err(Errno::AGAIN | Errno::INTR | Errno::NOENT) => {}
            Err(_) => return,
        }
    }
}
