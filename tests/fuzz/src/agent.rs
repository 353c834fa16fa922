// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The agent, with a daemon that sends any messages, and programs that use what they are given.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard};

use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{self, MemfdFlags, Mode, OFlags, SealFlags};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair};
use virtio_binder_agent::{Agent, Driver};
use virtio_binder_protocol::agent::{self, Descriptor, FileRequest, Header, Take};
use virtio_binder_protocol::{AgentFacts, AgentWatch, UNKNOWN_PACKETS};
use zerocopy::IntoBytes;

use crate::input::Input;

/// Anything that a daemon or an agent might say, with few different numbers.
pub fn message(input: &mut Input<'_>, kinds: &[u32]) -> Vec<u8> {
    let (kind, id) = (kinds[usize::from(input.below(255)) % kinds.len()], input.word(8));
    let descriptor = |input: &mut Input<'_>| Descriptor {
        size: input.small(4).wrapping_mul(8),
        position: input.small(2),
        kind: input.word(11),
        flags: input.word(16),
        link: input.word(8),
        origin: input.word(12).saturating_sub(6),
        protection: input.word(32),
        identity: input.below(3).into(),
        ..Descriptor::default()
    };
    let body: Vec<u8> = match kind {
        _ if input.below(16) == 0 => input.bytes(100).into(),
        agent::TAKE => Take { token: input.word(8), count: input.word(4) }.as_bytes().into(),
        agent::OFFER | agent::DESCRIBE => {
            (0..=input.below(3) / 2).flat_map(|_| descriptor(input).as_bytes().to_vec()).collect()
        }
        agent::CONSUMED | agent::MOVED => [input.small(9), input.small(20)].as_bytes().into(),
        agent::DATA | agent::MEMORY => vec![7; [0, 8, 16, 6000][usize::from(input.below(4))]],
        agent::CREDIT => input.word(100).as_bytes().into(),
        agent::FILE_REQUEST => {
            let request = FileRequest {
                tag: 0,
                offset: input.below(9).into(),
                op: input.word(10),
                size: input.word(9),
                flags: input.word(8),
                reserved: 0,
            };
            [request.as_bytes(), input.bytes(9)].concat()
        }
        _ => Vec::new(),
    };
    Header { file: input.word(8), access: input.word(4), ..Header::new(kind, id, body.len()) }
        .with_body(&body)
}

#[derive(Default)]
struct State {
    /// What each read returns. An empty one stands for the daemon's restart.
    reads: VecDeque<Vec<u8>>,
    /// The programs' ends, of which the oldest are closed.
    kept: VecDeque<OwnedFd>,
}

struct Fake {
    always_readable: OwnedFd,
    state: Mutex<State>,
}

impl Fake {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no thread has panicked")
    }

    fn keep(&self, file: OwnedFd) {
        let _ = fs::fcntl_setfl(&file, OFlags::NONBLOCK)
            .and_then(|()| rustix::io::write(&file, b"bytes"));
        let mut state = self.state();
        state.kept.push_front(file);
        state.kept.truncate(3);
    }

    fn make(&self, choice: u32) -> io::Result<OwnedFd> {
        let pair =
            |kind: SocketType| socketpair(AddressFamily::UNIX, kind, SocketFlags::empty(), None);
        let (sent, kept) = match choice % 7 {
            0 => rustix::pipe::pipe()?,
            1 => rustix::pipe::pipe().map(|(reader, writer)| (writer, reader))?,
            2 => pair(SocketType::STREAM)?,
            3 => pair(SocketType::SEQPACKET)?,
            4 => pair(SocketType::DGRAM)?,
            5 => {
                return Ok(fs::open(
                    std::env::temp_dir(),
                    OFlags::TMPFILE | OFlags::RDWR,
                    Mode::RWXU,
                )?);
            }
            _ => {
                let memory = fs::memfd_create("", MemfdFlags::ALLOW_SEALING)?;
                fs::ftruncate(&memory, 9)
                    .and_then(|()| fs::fcntl_add_seals(&memory, SealFlags::WRITE))?;
                return Ok(memory);
            }
        };
        self.keep(kept);
        Ok(sent)
    }
}

impl Driver for Fake {
    fn readiness(&self) -> BorrowedFd<'_> {
        self.always_readable.as_fd()
    }

    fn attach(&self, _events: BorrowedFd<'_>) -> io::Result<()> {
        Ok(())
    }

    fn read(&self, into: &mut [u8]) -> io::Result<usize> {
        match self.state().reads.pop_front() {
            None => Err(ErrorKind::UnexpectedEof.into()),
            Some(bytes) if bytes.is_empty() => Err(ErrorKind::ConnectionReset.into()),
            Some(bytes) => (&bytes[..]).read(into),
        }
    }

    fn write(&self, mut messages: &[u8]) -> io::Result<()> {
        while !messages.is_empty() {
            assert!(matches!(Header::split(&mut messages), Ok(Some(_))), "a message is not whole");
        }
        Ok(())
    }

    fn take(&self, token: u32, count: u32) -> io::Result<Vec<OwnedFd>> {
        (0..count % 4).map(|index| self.make(token.wrapping_add(index))).collect()
    }

    fn lend(&self, _token: u32, files: &[BorrowedFd<'_>]) -> io::Result<()> {
        // A write to a FUSE file would wait for this very thread.
        let is_stream = |file: &&BorrowedFd<'_>| {
            rustix::pipe::fcntl_getpipe_size(file).is_ok()
                || rustix::net::sockopt::socket_type(file).is_ok()
        };
        files
            .iter()
            .filter(is_stream)
            .try_for_each(|file| file.try_clone_to_owned().map(|file| self.keep(file)))
    }

    fn discard(&self, _token: u32) {}

    fn set_state(&self, _state: u32) {}

    fn watch(&self, _file: BorrowedFd<'_>, _watch: AgentWatch) -> io::Result<()> {
        Ok(())
    }

    fn surprises(&self) -> Vec<u32> {
        (0..8).collect()
    }

    /// The facts change as the input is used up.
    fn inspect(&self, _file: BorrowedFd<'_>) -> AgentFacts {
        let facts = self.state().reads.len().try_into().unwrap_or(0);
        AgentFacts { facts, packets: UNKNOWN_PACKETS, ..AgentFacts::default() }
    }

    fn seems_closed(&self, _stand_in: BorrowedFd<'_>) -> bool {
        self.state().reads.len().is_multiple_of(5)
    }

    fn seek(&self, _file: BorrowedFd<'_>, from: Option<u64>, _to: u64) -> io::Result<u64> {
        Ok(from.unwrap_or(0))
    }

    fn is_killed(&self, _thread: u32) -> bool {
        false
    }
}

pub fn run(bytes: &[u8]) {
    let kinds: Vec<u32> = [
        agent::TAKE,
        agent::TAKE,
        agent::OFFER,
        agent::OFFER,
        agent::WITHDRAW,
        agent::CLOSE,
        agent::DATA,
        agent::FENCE,
        agent::UNLINKED,
    ]
    .into_iter()
    .chain(agent::FIRST_FORWARDED..=agent::READY + 1)
    .chain(agent::FIRST_EFFECT..=agent::CHANGED)
    .collect();
    let (mut input, mut state) = (Input::new(bytes), State::default());
    while !input.is_empty() && state.reads.len() < 100 {
        let mut first = message(&mut input, &kinds);
        match input.below(64) {
            0 => first.clear(),
            1..8 => {
                let second = first.split_off(first.len() / 2);
                state.reads.push_back(std::mem::replace(&mut first, second));
            }
            _ => {}
        }
        state.reads.push_back(first);
    }
    let always_readable =
        eventfd(1, EventfdFlags::CLOEXEC).expect("there are descriptors to spare");
    let agent = Agent::attach(Arc::new(Fake { always_readable, state: Mutex::new(state) }));
    assert_eq!(agent.expect("attaching cannot fail").run().kind(), ErrorKind::UnexpectedEof);
}
