// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The daemon's end of the control socket. Each connection has a thread, so none holds up another.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::{Admission, Request, answer, tap};
use crate::config::Config;
use crate::config::flag::check_name;
use crate::registry::Registry;
use crate::report::{Graph, Stacks, Status};
use crate::share::Share;
use crate::socket::SocketFile;

const LONGEST_REQUEST: u64 = 16 << 10;

pub fn serve(
    listener: UnixListener,
    registry: Arc<Registry>,
    shares: Vec<Arc<Share>>,
) -> io::Result<()> {
    let shares: Arc<[Arc<Share>]> = shares.into();
    let thread = || std::thread::Builder::new().name("control".into());
    let accept = move || {
        for stream in listener.incoming() {
            let (registry, shares) = (Arc::clone(&registry), Arc::clone(&shares));
            if let Err(error) = stream
                .and_then(|stream| thread().spawn(move || converse(&stream, &registry, &shares)))
            {
                log::warn!("cannot accept on the control socket: {error}");
                // The cause is a lack of descriptors or threads, and no event marks its end.
                std::thread::sleep(Duration::from_secs(1));
            }
        }
    };
    thread().spawn(accept).map(drop)
}

fn converse(stream: &UnixStream, registry: &Registry, shares: &[Arc<Share>]) -> io::Result<()> {
    // A descriptor arrives with the first byte.
    let mut line = vec![0];
    let (_, file) = stream.recv_with_fd(&mut line)?;
    BufReader::new(stream.take(LONGEST_REQUEST)).read_until(b'\n', &mut line)?;
    match serde_json::from_slice(&line) {
        Ok(Request::Status) => answer(stream, Ok(Status::gather(registry, shares))),
        Ok(Request::Stacks) => answer(stream, Ok(Stacks::gather(&registry.dispatcher))),
        Ok(Request::Graph) => answer(stream, Ok(Graph::gather(&registry.dispatcher))),
        Ok(Request::Trace { filter }) => match &filter.vm {
            Some(name) if registry.find(name).is_none() => {
                answer(stream, Err::<(), _>(format!("there is no VM named {name}")))
            }
            _ => tap::stream(stream, &registry.dispatcher, filter),
        },
        Ok(Request::Admit { name }) => answer(stream, admit(&registry.dispatcher.config, &name)),
        Ok(Request::AddVm { name, path }) => answer(stream, add_vm(registry, &name, path, file)),
        Ok(Request::RemoveVm { name }) => {
            answer(stream, registry.remove(&name).map_err(|error| error.to_string()))
        }
        Err(error) => answer(
            stream,
            Err::<(), _>(format!("the daemon does not understand the request: {error}")),
        ),
    }
}

fn admit(config: &Config, name: &str) -> Result<Admission, String> {
    let warning = config.admit(name).map_err(|error| error.to_string())?;
    Ok(Admission { group: config.socket_group(&config.policy(name)).cloned(), warning })
}

fn add_vm(
    registry: &Registry,
    name: &str,
    path: PathBuf,
    socket: Option<File>,
) -> Result<(), String> {
    let name = check_name(name).map_err(|error| error.to_string())?;
    admit(&registry.dispatcher.config, &name)?.warning.inspect(|warning| log::warn!("{warning}"));
    let listener = OwnedFd::from(socket.ok_or("no socket came with the request")?).into();
    registry
        .add(&name, listener, Some(path.clone()), Some(SocketFile::adopt(path)))
        .map_err(|error| error.to_string())
}
