// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A host service that answers the guests' `demo.IGreeter`, as in `demo/aidl`.
//!
//!     cargo run -p virtio-binder-client --example greeter -- SOCKET [NAME]

use std::time::Duration;

use virtio_binder_client::{Error, ParcelError, Peer};

const GREET: u32 = 1;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let socket = arguments.next().ok_or("usage: greeter SOCKET [NAME]")?;
    let name = arguments.next().unwrap_or_else(|| "demo.host".into());

    let peer = Peer::attach(socket.as_ref(), "binder", 36)?;
    let greeter = peer.serve("demo.IGreeter", |call| {
        if call.code != GREET {
            return Err(ParcelError::UNKNOWN_METHOD.into());
        }
        let who = call.arguments.string()?;
        eprintln!("greeting {who:?}, who shows as uid {}", call.uid);
        Ok(call.reply().with_str(&format!("Hello, {who}, from the host!")))
    });
    // Binder has no event for the coming of a service manager.
    while let Err(error) = peer.register(&name, &greeter) {
        if !matches!(error, Error::Dead) {
            return Err(error.into());
        }
        std::thread::sleep(Duration::from_millis(200));
    }
    eprintln!("registered {name}");
    loop {
        std::thread::park();
    }
}
