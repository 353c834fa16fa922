// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The requests on the control socket that change the daemon. They wait for any hand-over to end.

use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use rustix::net::sockopt::socket_acceptconn;

use super::reload::Cause;
use super::vm::VmSocket;
use super::{Supervisor, reply};
use crate::socket::SocketFile;
use crate::supervision::{Errand, Order};

impl Supervisor {
    /// The first of `files` is the connection that awaits the answer, unless a signal has asked.
    pub(super) fn run_errand(&mut self, errand: Errand, files: Vec<OwnedFd>) {
        let mut files = files.into_iter();
        let client = files.next().map(UnixStream::from);
        let order = match errand {
            Errand::Reload => return self.begin(Cause::Reload(client)),
            // With no answer, the client asks again.
            _ if self.server.is_none() => return,
            Errand::Add { name, path } => self.add(name, path.into(), files.next()),
            Errand::Remove { name } => self.remove(name),
        };
        match (order, &mut self.server, client) {
            // The serving process answers, once it has done its part.
            (Ok(order), Some(server), Some(client)) => {
                server.send(&order, Some(OwnedFd::from(client).into()))
            }
            (Err(why), _, Some(client)) => reply::<()>(&client, Err(format!("{why:#}"))),
            _ => {}
        }
    }

    fn add(&mut self, name: String, path: PathBuf, socket: Option<OwnedFd>) -> Result<Order> {
        ensure!(self.vms.iter().all(|vm| vm.name != name), "there is a VM named {name} already");
        // The file will be removed one day, and a serving process must not get to choose any other.
        let is_there = |socket: &UnixListener| {
            let address = socket.local_addr().ok();
            let bound = address.as_ref().and_then(|address| address.as_pathname()?.file_name());
            socket_acceptconn(socket) == Ok(true) && bound.is_some() && bound == path.file_name()
        };
        let socket = socket.map(UnixListener::from).filter(is_there);
        let socket = socket.context("the request came with no socket that listens at its path")?;
        let file = SocketFile::adopt(path);
        let mut vm = VmSocket::new(name, None, socket, Some(file)).context("cannot add a VM")?;
        vm.window_sockets = vm.open_windows(&self.windows)?;
        vm.announce();
        let order = Order::Add(vm.listing());
        self.vms.push(vm);
        Ok(order)
    }

    fn remove(&mut self, name: String) -> Result<Order> {
        let index = self.vms.iter().position(|vm| vm.name == name);
        self.vms.remove(index.with_context(|| format!("there is no VM named {name}"))?);
        log::info!("VM {name}: removed");
        Ok(Order::Remove { name })
    }
}
