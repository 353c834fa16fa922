// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Times the daemon alone, through the user-space client, and the core alone.

mod core_alone;
mod reload;
mod snapshot;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use binder_abi::{Command, Ioctl, Return, TransactionData};
use virtio_binder_client::{Connection, Payload, Wait};

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let duration = |milliseconds: &str| milliseconds.parse().map(Duration::from_millis);
    match arguments[..] {
        ["core", crowd, count, time] => core_alone::run(crowd, count.parse()?, duration(time)?),
        ["daemon", size, time, server, client, ref idle @ ..] => {
            daemon(size.parse()?, [server, client], idle, duration(time)?)
        }
        ["reload", count, holders, server, client] => {
            reload::run(count.parse()?, holders.parse()?, server, client)
        }
        ["snapshot", count, holders, source, destination] => {
            snapshot::run(count.parse()?, holders.parse()?, [source, destination].map(Path::new))
        }
        _ => bail!(
            "usage: host-bench core CROWD COUNT MILLISECONDS | daemon BYTES MILLISECONDS SOCKET SOCKET... | (reload | snapshot) PROCESSES HOLDERS SOCKET SOCKET"
        ),
    }
}

/// One thread plays both ends, with the three requests that libbinder would cause.
fn daemon(size: usize, [server, client]: [&str; 2], idle: &[&str], time: Duration) -> Result<()> {
    let attach = |socket: &str| {
        let connection = Connection::open(Path::new(socket))?;
        connection.open_process("binder", 1, 1 << 20)
    };
    let _idle = idle.iter().map(|socket| attach(socket)).collect::<Result<Vec<_>, _>>()?;
    let (server, client) = (attach(server)?, attach(client)?);
    let (server, client) = (server.thread(1), client.thread(1));
    server.ioctl(Ioctl::SetContextManager(0))?;
    client.ioctl(Ioctl::Version(0))?;

    let (payload, nothing) = (Payload::bytes(&vec![1; size]), Payload::default());
    let buffer = |returns: Vec<Return>| {
        returns
            .last()
            .and_then(Return::transaction)
            .map(|data| data.buffer)
            .context("no transaction")
    };
    let mut last_reply = 0;
    let call = || {
        let waiting = server.start(&[], &nothing, Wait::Block)?;
        let calling =
            [Command::FreeBuffer(last_reply), Command::Transaction(TransactionData::default())];
        let calling = client.start(&calling, &payload, Wait::Block)?;
        let replying = [
            Command::FreeBuffer(buffer(waiting.finish()?)?),
            Command::Reply(TransactionData::default()),
        ];
        server.exchange(&replying, &nothing, Wait::Block)?;
        last_reply = buffer(calling.finish()?)?;
        anyhow::Ok(())
    };
    stopwatch::measure(time, vec![call], |_| Ok(()))?;
    // The daemon's workers end with the connections, and take their CPU times along.
    Ok(std::io::stdin().read_line(&mut String::new()).map(drop)?)
}
