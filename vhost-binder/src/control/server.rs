// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The daemon's end of the control socket. Each connection has a thread, so none holds up another.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::{Admission, Request, answer, tap};
use crate::config::flag::check_name;
use crate::registry::Registry;
use crate::report::{Graph, Stacks, Status};
use crate::share::Share;
use crate::supervision::{Counts, Errand, Report};

const LONGEST_REQUEST: u64 = 16 << 10;

/// What requests can ask about.
#[derive(Clone)]
pub struct ControlServer {
    pub registry: Arc<Registry>,
    pub shares: Vec<Arc<Share>>,
    pub counts: Counts,
}

impl ControlServer {
    pub fn serve(&self, stream: UnixStream) {
        let server = self.clone();
        let thread = std::thread::Builder::new().name("control".into());
        if let Err(error) = thread.spawn(move || server.converse(&stream)) {
            log::warn!("cannot accept on the control socket: {error}");
        }
    }

    fn converse(&self, stream: &UnixStream) -> io::Result<()> {
        // A descriptor arrives with the first byte.
        let mut line = vec![0];
        let (_, file) = stream.recv_with_fd(&mut line)?;
        BufReader::new(stream.take(LONGEST_REQUEST)).read_until(b'\n', &mut line)?;
        let (registry, dispatcher) = (&self.registry, &self.registry.dispatcher);
        let refuse = |why: String| answer(stream, Err::<(), _>(why));
        let pass_on = |errand: Errand, file: Option<File>| {
            let files = [stream.try_clone()?.into()].into_iter().chain(file.map(Into::into));
            registry.supervisor.send(&Report::Errand(errand), files.collect())
        };
        match serde_json::from_slice(&line) {
            Ok(Request::Status) => {
                answer(stream, Ok(Status::gather(registry, &self.shares, self.counts)))
            }
            Ok(Request::Stacks) => answer(stream, Ok(Stacks::gather(dispatcher))),
            Ok(Request::Graph) => answer(stream, Ok(Graph::gather(dispatcher))),
            Ok(Request::Trace { filter }) => match &filter.vm {
                Some(name) if registry.find(name).is_none() => {
                    refuse(format!("there is no VM named {name}"))
                }
                _ => tap::stream(stream, dispatcher, filter),
            },
            Ok(Request::Admit { name }) => answer(stream, admit(registry, &name)),
            Ok(Request::AddVm { name, path }) => match admit(registry, &name) {
                Ok(_) => pass_on(Errand::Add { name, path: path.into() }, file),
                Err(why) => refuse(why),
            },
            Ok(Request::RemoveVm { name }) => pass_on(Errand::Remove { name }, None),
            Ok(Request::Reload) => pass_on(Errand::Reload, None),
            Err(error) => refuse(format!("the daemon does not understand the request: {error}")),
        }
    }
}

fn admit(registry: &Registry, name: &str) -> Result<Admission, String> {
    let config = &registry.dispatcher.config;
    check_name(name).map_err(|error| error.to_string())?;
    let warning = config.admit(name).map_err(|error| error.to_string())?;
    registry
        .inspect(|entries| config.require_distinct(name, entries.iter().map(|it| &it.vm.policy)))
        .map_err(|error| error.to_string())?;
    Ok(Admission { group: config.socket_group(&config.policy(name)).cloned(), warning })
}
