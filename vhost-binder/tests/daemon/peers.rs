// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Host programs as binder processes.

use std::sync::mpsc::channel;
use std::time::Duration;

use testbed::Daemon;
use virtio_binder_client::{Error, ParcelError, Peer};

use crate::fake_manager::FakeManager;
use crate::fixture::*;

const PATIENCE: Duration = Duration::from_secs(60);

fn two_peers() -> (Daemon, Peer, Peer) {
    let daemon = daemon();
    FakeManager::new(&attach(&daemon, "a"), 36).run();
    let [b, c] = ["b", "c"].map(|vm| Peer::attach(&daemon.socket(vm), "binder", 36).unwrap());
    (daemon, b, c)
}

#[test]
fn a_peer_serves_calls_back_on_the_waiting_thread_and_is_mourned() {
    let (_daemon, server, client) = two_peers();
    let empty = server.request("test.ICallback");
    let service = server.serve("test.IService", move |call| match call.code {
        1 => Ok(call.reply().with_str(&call.arguments.string()?.to_uppercase())),
        2 => call.arguments.binder()?.unwrap().call(1, &empty),
        3 => panic!("as a handler may"),
        _ => Err(ParcelError::UNKNOWN_METHOD.into()),
    });
    server.register("service", &service).unwrap();
    drop(service);
    assert!(client.look_up("other").unwrap().is_none());
    let (service, request) =
        (client.look_up("service").unwrap().unwrap(), client.request("test.IService"));
    assert_eq!(
        service
            .call(1, &request.clone().with_str("größe"))
            .unwrap()
            .results()
            .unwrap()
            .string()
            .unwrap(),
        "GRÖSSE"
    );

    // The callback is dropped when the last holder is done with it.
    let (threads, ran_on) = channel();
    let callback = client.serve("test.ICallback", move |call| {
        Ok(call.reply().with_i32(threads.send(std::thread::current().id()).is_ok().into()))
    });
    assert!(matches!(server.register("x", &callback), Err(Error::Unsupported(_))));
    assert_eq!(
        service
            .call(2, &request.clone().with_binder(&callback))
            .unwrap()
            .results()
            .unwrap()
            .i32()
            .unwrap(),
        1
    );
    drop(callback);
    assert_eq!(ran_on.recv_timeout(PATIENCE), Ok(std::thread::current().id()));
    assert_eq!(ran_on.recv_timeout(PATIENCE), Err(std::sync::mpsc::RecvTimeoutError::Disconnected));

    let status = |code, request| service.call(code, request).err().unwrap().to_string();
    assert_eq!(
        [status(9, &request), status(3, &request)],
        ["the answer is status -74", "the answer is status -2147483648"]
    );
    assert_eq!(status(1, &client.request("test.IOther")), "the answer is status -2147483647");

    let (deaths, died) = channel();
    service.on_death(move || deaths.send(()).unwrap()).unwrap();
    drop(server);
    died.recv_timeout(PATIENCE).unwrap();
    assert!(matches!(service.call(1, &request), Err(Error::Dead)));
}

#[test]
fn oneway_calls_keep_their_order_and_the_pool_grows_for_callers_at_once() {
    let (_daemon, server, client) = two_peers();
    let ((numbers, arrived), all_four) = (channel(), std::sync::Barrier::new(4));
    let service = server.serve("test.IService", move |call| {
        match call.code {
            1 => numbers.send(call.arguments.i32()?).unwrap(),
            _ => _ = all_four.wait(),
        }
        Ok(call.reply())
    });
    server.register("service", &service).unwrap();
    let (service, request) =
        (client.look_up("service").unwrap().unwrap(), client.request("test.IService"));
    (0..500).for_each(|number| service.send(1, &request.clone().with_i32(number)).unwrap());
    assert!((0..500).all(|number| arrived.recv_timeout(PATIENCE) == Ok(number)));
    std::thread::scope(|scope| {
        (0..4).for_each(|_| _ = scope.spawn(|| service.call(2, &request).map(drop).unwrap()))
    });
}
