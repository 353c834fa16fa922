// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the guest module does for files: it holds them under tokens, and carries the messages of
//! the agent, which here runs within the program.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use virtio_binder_agent::{Agent, Driver, Sharer};
use virtio_binder_protocol::{self as wire, AgentFacts, AgentWatch, FIRST_AGENT_TOKEN};
use zerocopy::IntoBytes;

use crate::memory::{self, Windows};
use crate::transport::{PAGE_SIZE, Transport};
use crate::{Error, Result, procfs, segments};

const INBOX_SIZE: u32 = 256 << 10;
/// How long a delivery waits for its stand-ins.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct FilesState {
    lent: HashMap<u32, Vec<OwnedFd>>,
    last_token: u32,
    /// Positions in the inbox.
    filled: u32,
    consumed: u32,
    reported: u32,
    has_ended: bool,
    /// One of the `AGENT_` states, and the agent's epoll instance.
    agent: u32,
    events: Option<OwnedFd>,
    /// By descriptor: the links that a program could close or move, which only the agent can find out.
    watched: HashMap<RawFd, u32>,
}

pub struct Files {
    transport: Arc<Transport>,
    inbox: u64,
    /// Readable while the agent has something to read.
    bell: OwnedFd,
    state: Mutex<FilesState>,
    lent_more: Condvar,
}

fn to_io(error: Error) -> io::Error {
    match error {
        Error::Refused(errno) => io::Error::from_raw_os_error(errno.0.into()),
        other => io::Error::other(other),
    }
}

impl Files {
    /// Starts the threads, which end with the connection. Nothing may have been allocated on the
    /// transport, so that the inbox's pages are consecutive.
    pub fn start(transport: &Arc<Transport>, socket: &Path) -> Result<Arc<Self>> {
        if let Some(windows) = Windows::beside(socket)? {
            transport.windows.get_or_init(|| windows);
        }
        let inbox = transport.allocate()?;
        (1..INBOX_SIZE / PAGE_SIZE).try_for_each(|_| transport.allocate().map(drop))?;
        let files = Arc::new(Self {
            transport: Arc::clone(transport),
            inbox,
            bell: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
                .map_err(io::Error::from)?,
            state: Mutex::default(),
            lent_more: Condvar::new(),
        });
        let (thread, listener) =
            (|| std::thread::Builder::new().name("binder-agent".into()), Arc::clone(&files));
        // The daemon may refuse an agent. It then fails each transaction with files, and logs why.
        if let Ok(agent) = Agent::attach(Arc::clone(&files) as _) {
            let (transport, files) = (Arc::clone(transport), Arc::clone(&files));
            thread().spawn(move || {
                agent.run();
                files.set_state(wire::AGENT_UNLINKED);
                // Regions outlast an agent, but no other will come to pass their wakes on.
                if transport.windows.get().is_some() {
                    return transport.disconnect();
                }
                // This fails if the connection is what ended the agent.
                let _ = transport.request(wire::OP_AGENT_DETACH, 0, 0, &[]);
            })?;
        }
        thread().spawn(move || listener.listen())?;
        Ok(files)
    }

    fn lock(&self) -> MutexGuard<'_, FilesState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ring(&self) {
        // This fails only if it has rung already.
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }

    fn listen(&self) {
        while let Ok(event) = self.transport.notice() {
            let id = u32::try_from(event.id).unwrap_or(0);
            if event.kind == wire::EVENT_RELEASE_FILES {
                self.discard(id);
            } else if event.kind == wire::EVENT_AGENT {
                self.lock().filled = id;
                self.ring();
            }
        }
        self.lock().has_ended = true;
        self.ring();
        self.lent_more.notify_all();
    }

    /// For a transaction that is being sent.
    pub fn fence_flags(&self) -> u32 {
        let state = self.lock();
        let has_events = |events: &OwnedFd| {
            poll(&mut [PollFd::new(events, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
        };
        match state.agent {
            wire::AGENT_UNLINKED => 0,
            wire::AGENT_IDLE
                if state.watched.is_empty() && !state.events.iter().any(has_events) =>
            {
                wire::WR_LINKED
            }
            _ => wire::WR_LINKED | wire::WR_FENCE,
        }
    }

    /// Holds copies of the files of a transaction that is being sent, and returns their token.
    pub fn hold(&self, files: &[Arc<OwnedFd>]) -> Result<u32> {
        let copies = files.iter().map(|file| file.try_clone()).collect::<io::Result<_>>()?;
        let mut state = self.lock();
        loop {
            state.last_token = (state.last_token + 1) % FIRST_AGENT_TOKEN;
            let token = state.last_token;
            if let Entry::Vacant(entry) = state.lent.entry(token) {
                entry.insert(copies);
                return Ok(token);
            }
        }
    }

    /// The files of a transaction that has been delivered. There are none if that is to fail.
    pub fn collect(&self, token: u32) -> Vec<OwnedFd> {
        let is_missing =
            |state: &mut FilesState| !state.lent.contains_key(&token) && !state.has_ended;
        let waited = self.lent_more.wait_timeout_while(self.lock(), PATIENCE, is_missing);
        waited.unwrap_or_else(PoisonError::into_inner).0.lent.remove(&token).unwrap_or_default()
    }

    fn send(&self, messages: &[u8]) -> Result<()> {
        let mut state = self.lock();
        if messages.is_empty() && state.consumed.wrapping_sub(state.reported) < INBOX_SIZE / 2 {
            return Ok(());
        }
        state.reported = state.consumed;
        let size = u32::try_from(messages.len()).or(Err(Error::NoRoom))?;
        let body = wire::AgentSend { consumed: state.consumed, size }.as_bytes().to_vec();
        drop(state);
        let request =
            segments::submit(&self.transport, (wire::OP_AGENT_SEND, 0, 0), body, &[messages])?;
        request.answer(&self.transport)?.ok().map(drop)
    }
}

impl Driver for Files {
    fn readiness(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    fn attach(&self, events: BorrowedFd<'_>) -> io::Result<()> {
        self.lock().events = Some(events.try_clone_to_owned()?);
        let inbox = wire::AgentInbox { address: self.inbox, size: INBOX_SIZE, start: 0 };
        let answer = self.transport.request(wire::OP_AGENT_ATTACH, 0, 0, inbox.as_bytes());
        answer.and_then(|answer| answer.ok()).map(drop).map_err(to_io)
    }

    fn read(&self, into: &mut [u8]) -> io::Result<usize> {
        // There is nothing to clear if it has not rung.
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        let mut state = self.lock();
        if state.has_ended {
            return Err(ErrorKind::NotConnected.into());
        }
        let (offset, room) =
            (state.consumed % INBOX_SIZE, u32::try_from(into.len()).unwrap_or(u32::MAX));
        let length = state.filled.wrapping_sub(state.consumed).min(INBOX_SIZE - offset).min(room);
        self.transport
            .read(self.inbox + u64::from(offset), &mut into[..length as usize])
            .map_err(to_io)?;
        state.consumed = state.consumed.wrapping_add(length);
        if state.consumed != state.filled {
            self.ring();
        }
        Ok(length as usize)
    }

    fn write(&self, messages: &[u8]) -> io::Result<()> {
        self.send(messages).map_err(to_io)
    }

    fn take(&self, token: u32, _count: u32) -> io::Result<Vec<OwnedFd>> {
        let files = self.lock().lent.remove(&token).ok_or(ErrorKind::NotFound)?;
        files.into_iter().map(memory::for_agent).collect()
    }

    fn lend(&self, token: u32, files: &[BorrowedFd<'_>]) -> io::Result<()> {
        let copies = files.iter().map(BorrowedFd::try_clone_to_owned).collect::<io::Result<_>>()?;
        self.lock().lent.insert(token, copies);
        self.lent_more.notify_all();
        Ok(())
    }

    fn discard(&self, token: u32) {
        let files = self.lock().lent.remove(&token);
        // Not under the lock, since closing a file can block.
        drop(files);
    }

    fn set_state(&self, state: u32) {
        self.lock().agent = state;
    }

    fn watch(&self, file: BorrowedFd<'_>, watch: AgentWatch) -> io::Result<()> {
        let watched = &mut self.lock().watched;
        match watch.mask & (wire::FACT_LAST | wire::FACT_MOVED) {
            0 => watched.remove(&file.as_raw_fd()),
            _ => watched.insert(file.as_raw_fd(), watch.link),
        };
        Ok(())
    }

    fn surprises(&self) -> Vec<u32> {
        self.lock().watched.values().copied().collect()
    }

    fn inspect(&self, file: BorrowedFd<'_>) -> AgentFacts {
        procfs::inspect(file)
    }

    fn seems_closed(&self, stand_in: BorrowedFd<'_>) -> bool {
        !procfs::is_open_elsewhere(stand_in)
    }

    fn seek(&self, file: BorrowedFd<'_>, from: Option<u64>, to: u64) -> io::Result<u64> {
        procfs::seek(file, from, to)
    }

    fn is_killed(&self, thread: u32) -> bool {
        procfs::is_killed(thread)
    }

    fn sharer(&self) -> Option<Arc<dyn Sharer>> {
        self.transport.windows.get().map(|windows| Arc::clone(windows) as _)
    }
}
