// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Turns away a VMM that connects to a socket that another is using. It would otherwise wait in
//! the socket's queue, with no word to anyone.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::sync::mpsc;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::retry_on_intr;
use rustix::net::sockopt::socket_peercred;

use crate::guest::vm::Vm;

/// A VMM that is started again may connect before the daemon has seen the last one go.
const GRACE: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };

/// Runs `serve`, which is to call its argument once it has accepted a connection. From then until
/// it returns, further connections are refused.
pub fn refuse_during<T>(
    vm: &Vm,
    listener: &UnixListener,
    serve: impl FnOnce(&dyn Fn()) -> T,
) -> io::Result<T> {
    let (ended, (accepted, occupied)) = (&eventfd(0, EventfdFlags::CLOEXEC)?, mpsc::channel());
    std::thread::scope(|scope| {
        let watch = move || occupied.recv().map(|()| refuse_until(vm, listener, ended));
        std::thread::Builder::new().name(vm.name.clone()).spawn_scoped(scope, watch)?;
        // Neither signal can fail while the thread waits for it.
        let result = serve(&|| accepted.send(()).unwrap_or_default());
        drop(accepted);
        let _ = rustix::io::write(ended, &1u64.to_ne_bytes());
        Ok(result)
    })
}

fn refuse_until(vm: &Vm, listener: &UnixListener, ended: &OwnedFd) -> io::Result<()> {
    let mut watched =
        [ended.as_fd(), listener.as_fd()].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    loop {
        retry_on_intr(|| poll(&mut watched, None))?;
        if retry_on_intr(|| poll(&mut watched[..1], Some(&GRACE)))? > 0 {
            return Ok(());
        }
        let (stream, _) = listener.accept()?;
        let pid = socket_peercred(&stream)
            .map_or(String::new(), |peer| format!(" (pid {})", peer.pid.as_raw_nonzero()));
        vm.warn(format_args!(
            "a second VMM{pid} was turned away, because the socket is in use; stop the first, or \
             give each VM a name and a socket of its own"
        ));
    }
}
