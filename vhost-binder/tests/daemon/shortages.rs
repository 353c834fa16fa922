// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A host program that lacks the room or the descriptors for a transaction fails only that one.

use std::sync::mpsc::channel;
use std::time::Duration;

use binder_abi::Return;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use testbed::Daemon;
use virtio_binder_client::{Binder, Call, Error, Message, ParcelError, Peer};

use crate::fake_manager::FakeManager;
use crate::fixture::*;

const PATIENCE: Duration = Duration::from_secs(20);
const TOO_LARGE: usize = 17 << 20;
const FAILED_TRANSACTION: i32 = i32::MIN + 2;

struct ServedClient {
    service: Binder,
    request: Message,
    _parties: (Peer, Peer, Daemon),
}

impl ServedClient {
    fn new(handler: fn(&mut Call<'_>) -> Result<Message, Error>) -> Self {
        let daemon = daemon();
        FakeManager::new(&attach(&daemon, "a"), 36).run();
        let [server, client] =
            ["b", "c"].map(|vm| Peer::attach(&daemon.socket(vm), "binder", 36).unwrap());
        server.register("service", &server.serve("test.IService", handler)).unwrap();
        let (service, request) =
            (client.look_up("service").unwrap().unwrap(), client.request("test.IService"));
        Self { service, request, _parties: (server, client, daemon) }
    }

    #[track_caller]
    fn call(&self, code: u32, message: Message) -> Result<(), Error> {
        let ((done, outcome), service) = (channel(), self.service.clone());
        std::thread::spawn(move || {
            let outcome = service.call(code, &message).map(drop);
            drop(message);
            done.send(outcome)
        });
        outcome.recv_timeout(PATIENCE).expect("the caller is still waiting")
    }
}

fn is_failed_transaction(outcome: &Result<(), Error>) -> bool {
    matches!(outcome, Err(Error::Parcel(ParcelError::Status(FAILED_TRANSACTION))))
}

#[test]
fn a_reply_that_is_too_large_fails_its_call_and_the_service_goes_on() {
    let pair =
        ServedClient::new(|call| Ok(call.reply().with_raw(&vec![0; call.code as usize * 4096])));
    // More often than the service has threads, and across the size at which a request is full.
    for pages in (4080..4100).chain([4352]) {
        let outcome = pair.call(pages, pair.request.clone());
        let is_undelivered = matches!(outcome, Err(Error::Undelivered));
        assert!(is_undelivered || is_failed_transaction(&outcome), "{pages}: {outcome:?}");
    }
    pair.call(100, pair.request.clone()).unwrap();
}

#[test]
fn a_reply_that_finds_no_free_descriptor_fails_its_call_and_the_service_goes_on() {
    // The limit is the whole process's, so this test takes one of its own.
    if std::env::var_os("ALONE").is_none() {
        let mut alone = testbed::host::command(std::env::current_exe().unwrap());
        let name = std::thread::current().name().unwrap().to_owned();
        let (status, out, err) = outcome(alone.args(["--exact", &name]).env("ALONE", "1"));
        return assert!(status == 0 && out.contains("1 passed"), "{out}{err}");
    }
    let pair = ServedClient::new(|call| {
        let reply = call.reply().with_fd(std::io::pipe()?.1);
        if call.code == 1 {
            let none = Rlimit { current: Some(0), ..getrlimit(Resource::Nofile) };
            setrlimit(Resource::Nofile, none).unwrap();
        }
        Ok(reply)
    });
    let usual = getrlimit(Resource::Nofile);
    let outcome = pair.call(1, pair.request.clone());
    setrlimit(Resource::Nofile, usual).unwrap();
    assert!(is_failed_transaction(&outcome), "{outcome:?}");
    pair.call(2, pair.request.clone()).unwrap();
}

#[test]
fn a_call_that_cannot_be_sent_keeps_no_pages() {
    let pair = ServedClient::new(|call| Ok(call.reply()));
    let of_size = |size| pair.request.clone().with_raw(&vec![0; size]);
    // Together they are larger than the shared memory.
    for _ in 0..16 {
        assert!(matches!(pair.call(1, of_size(TOO_LARGE)), Err(Error::NoRoom)));
    }
    pair.call(1, of_size(500_000)).unwrap();
}

#[test]
fn a_call_that_cannot_be_sent_keeps_no_files() {
    let (pair, (reader, writer)) =
        (ServedClient::new(|call| Ok(call.reply())), std::io::pipe().unwrap());
    let message = pair.request.clone().with_fd(writer).with_raw(&vec![0; TOO_LARGE]);
    assert!(matches!(pair.call(1, message), Err(Error::NoRoom)));
    let mut watched = [PollFd::new(&reader, PollFlags::IN)];
    poll(&mut watched, Some(&PATIENCE.try_into().unwrap())).unwrap();
    assert_eq!(watched[0].revents(), PollFlags::HUP);
}

#[test]
fn a_call_that_finds_no_free_page_fails_and_its_receiver_goes_on() {
    let daemon = daemon();
    let [a, b] = ["a", "b"].map(|vm| attach(&daemon, vm));
    let (server, client) = (manager(&a), process(&b));
    let pages: Vec<u64> = std::iter::from_fn(|| a.transport().allocate().ok()).collect();
    client.call_manager(b"first");
    assert_eq!(server.read(), []);
    assert_eq!(client.read().last(), Some(&Return::FailedReply));
    a.transport().free(pages);
    round_trip(&client, &server, b"second");
}
