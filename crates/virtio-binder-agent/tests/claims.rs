// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The test plays the daemon, so that it decides which messages reach the agent in one read.

use std::io::{self, ErrorKind, PipeReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use virtio_binder_agent::{Agent, Driver};
use virtio_binder_protocol::agent::{self, Header, Take};
use zerocopy::{FromZeros, IntoBytes};

const LINK: u32 = 2;

struct FakeDriver {
    socket: UnixStream,
    files: Mutex<Vec<OwnedFd>>,
}

impl Driver for FakeDriver {
    fn readiness(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    fn attach(&self) -> io::Result<()> {
        Ok(())
    }

    fn read(&self, into: &mut [u8]) -> io::Result<usize> {
        match (&self.socket).read(into)? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            length => Ok(length),
        }
    }

    fn write(&self, messages: &[u8]) -> io::Result<()> {
        (&self.socket).write_all(messages)
    }

    fn take(&self, _token: u32, _count: u32) -> io::Result<Vec<OwnedFd>> {
        Ok(self.files.lock().unwrap().pop().into_iter().collect())
    }

    fn lend(&self, _token: u32, _files: &[BorrowedFd<'_>]) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, _token: u32) {}
}

fn message(kind: u32, id: u32, body: &[u8]) -> Vec<u8> {
    Header::new(kind, id, body.len()).with_body(body)
}

fn claim(link: u32) -> Vec<u8> {
    message(agent::CLAIM, link, Take { token: 1, count: 1 }.as_bytes())
}

/// Starts an agent whose first read has all of these messages, and returns the daemon's end.
fn start(files: Vec<OwnedFd>, messages: &[Vec<u8>]) -> UnixStream {
    let (mut daemon, socket) = UnixStream::pair().unwrap();
    daemon.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    daemon.write_all(&messages.concat()).unwrap();
    let agent = Agent::attach(Arc::new(FakeDriver { socket, files: Mutex::new(files) })).unwrap();
    std::thread::spawn(|| agent.run());
    daemon
}

/// The link and the reason of the agent's next message, which has to be a `CLOSE`.
fn next_close(daemon: &mut UnixStream) -> (u32, String) {
    let mut header = Header::new_zeroed();
    daemon.read_exact(header.as_mut_bytes()).unwrap();
    let mut reason = vec![0; header.length as usize];
    daemon.read_exact(&mut reason).unwrap();
    assert_eq!(header.kind, agent::CLOSE);
    (header.id, String::from_utf8(reason).unwrap())
}

/// Ends the link once the agent has dealt with its first read, and returns what the pipe got.
fn finish(mut daemon: UnixStream, mut reader: PipeReader) -> Vec<u8> {
    // There is no file left for this claim, so the agent answers it.
    daemon.write_all(&claim(LINK + 2)).unwrap();
    let (link, reason) = next_close(&mut daemon);
    assert_eq!(link, LINK + 2, "{reason}");
    daemon.write_all(&message(agent::END, LINK, &[])).unwrap();
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    assert_eq!(next_close(&mut daemon), (LINK, String::new()));
    bytes
}

#[test]
fn data_that_comes_with_the_claim_and_overfills_the_pipe_is_all_written() {
    let (reader, writer) = io::pipe().unwrap();
    let size = rustix::pipe::fcntl_setpipe_size(&writer, 1).unwrap();
    let data = vec![7; size + 100];
    let daemon = start(vec![writer.into()], &[claim(LINK), message(agent::DATA, LINK, &data)]);
    assert_eq!(finish(daemon, reader), data);
}

#[test]
fn a_number_that_is_closed_and_claimed_again_in_one_read_leads_to_the_second_pipe() {
    let [(mut old_reader, old), (reader, new)] = [(); 2].map(|()| io::pipe().unwrap());
    let (close, data) = (message(agent::CLOSE, LINK, &[]), message(agent::DATA, LINK, b"new"));
    let daemon = start(vec![new.into(), old.into()], &[claim(LINK), close, claim(LINK), data]);
    assert_eq!(finish(daemon, reader), b"new");
    assert_eq!(old_reader.read(&mut [0]).unwrap(), 0);
}
