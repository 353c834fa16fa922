// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The descriptors that a program has for shared memory.
//!
//! A *ticket* is a listening socket, because `mmap`, `read` and `write` all fail on one. Its queue
//! is filled by one connection that is never accepted, and that hangs up at the ticket's last close.

use std::collections::HashMap;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Mutex;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::net::sockopt::socket_cookie;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::{SharedMemory, lock};

struct Tickets {
    hang_ups: OwnedFd,
    /// Each one's connection and memory, by its socket's cookie.
    open: HashMap<u64, (OwnedFd, SharedMemory)>,
}

/// They outlast any peer. The first starts the thread that watches them all.
static TICKETS: Mutex<Option<Tickets>> = Mutex::new(None);

pub fn issue(memory: SharedMemory) -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = || net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None);
    let (ticket, connection) = (socket()?, socket()?);
    net::bind(&ticket, &SocketAddrUnix::new_unnamed())?;
    net::listen(&ticket, 0)?;
    net::connect(&connection, &net::getsockname(&ticket)?)?;

    let (cookie, mut tickets) = (socket_cookie(&ticket)?, lock(&TICKETS));
    let Tickets { hang_ups, open } = match &mut *tickets {
        Some(tickets) => tickets,
        none => none.insert(start()?),
    };
    epoll::add(hang_ups, &connection, EventData::new_u64(cookie), EventFlags::ONESHOT)?;
    open.insert(cookie, (connection, memory));
    Ok(ticket)
}

pub fn redeem(file: BorrowedFd<'_>) -> Option<SharedMemory> {
    Some(lock(&TICKETS).as_ref()?.open.get(&socket_cookie(file).ok()?)?.1.clone())
}

fn start() -> io::Result<Tickets> {
    let hang_ups = epoll::create(CreateFlags::CLOEXEC)?;
    let watched = hang_ups.try_clone()?;
    std::thread::Builder::new().name("binder-memory".into()).spawn(move || {
        let mut room = [MaybeUninit::uninit(); 64];
        while let Ok(cookies) = rustix::io::retry_on_intr(|| {
            let (events, _) = epoll::wait(&watched, &mut room, None)?;
            Ok(events.iter().map(|event| event.data.u64()).collect::<Vec<_>>())
        }) {
            for cookie in cookies {
                let closed = lock(&TICKETS).as_mut().and_then(|it| it.open.remove(&cookie));
                // Not under the lock, since this waits while the pages move.
                drop(closed);
            }
        }
    })?;
    Ok(Tickets { hang_ups, open: HashMap::new() })
}
