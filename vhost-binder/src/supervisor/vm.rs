// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One VM's socket, and the VMM that is connected to it.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::fd::RawFd;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::net::sockopt::socket_peercred;

use super::connection::VmmConnection;
use super::listener::Listener;
use super::process::ServingProcess;
use super::watchlist::Interest;
use super::window::WindowFiles;
use super::window_socket::{WindowSocket, WindowSockets};
use crate::socket::SocketFile;
use crate::supervision::{Listing, Order, Source};

/// A VMM that is started again may connect before the daemon has seen the last one go.
const GRACE: Duration = Duration::from_secs(2);

pub struct VmSocket {
    pub name: String,
    pub path: Option<OsString>,
    /// `None` for one that `vm add` has made.
    pub source: Option<Source>,
    pub listener: Listener,
    pub window_sockets: WindowSockets,
    pub connection: Option<VmmConnection>,
    /// The number of the connection that the serving process has not finished with.
    pub occupant: Option<u64>,
}

impl VmSocket {
    pub fn new(
        name: String,
        source: Option<Source>,
        socket: UnixListener,
        file: Option<SocketFile>,
    ) -> io::Result<Self> {
        let address = socket.local_addr()?;
        let path = file.as_ref().map(SocketFile::path).or(address.as_pathname()).map(Into::into);
        let listener = Listener::new(socket, file)?;
        let window_sockets = WindowSockets::new();
        Ok(Self { name, path, source, listener, window_sockets, connection: None, occupant: None })
    }

    /// The names of those that have a VMM.
    pub fn running(vms: &[Self]) -> impl Iterator<Item = &str> {
        vms.iter().filter(|vm| vm.connection.is_some()).map(|vm| &*vm.name)
    }

    /// Makes the sockets that it lacks for these windows.
    pub fn open_windows(&self, windows: &WindowFiles) -> anyhow::Result<WindowSockets> {
        // As it was given, since that can be shorter.
        let socket = match &self.source {
            Some(Source::Path { path, .. }) => Some(Path::new(path)),
            _ => self.path.as_deref().map(Path::new),
        };
        let peers = windows.iter().filter_map(|window| window.peer_of(&self.name));
        peers
            .filter(|peer| !self.window_sockets.contains_key(*peer))
            .map(|peer| Ok((peer.into(), WindowSocket::new(&self.name, socket, peer)?)))
            .collect()
    }

    /// Its own, and those for its windows.
    pub fn listeners(&self) -> impl Iterator<Item = &Listener> {
        self.window_sockets.values().map(|socket| &socket.listener).chain([&self.listener])
    }

    pub fn listing(&self) -> Listing {
        Listing { name: self.name.clone(), path: self.path.clone() }
    }

    pub fn announce(&self) {
        let path = self.path.as_deref().unwrap_or("its descriptor".as_ref());
        log::info!("VM {}: listening on {}", self.name, path.display());
    }

    /// `is_open` says whether there is a serving process that takes new VMMs and messages.
    pub fn interests(&self, is_open: bool) -> impl Iterator<Item = Interest<'_>> {
        let connection =
            self.connection.iter().flat_map(move |connection| connection.interests(is_open));
        connection.chain(self.listeners().filter_map(move |listener| listener.interest(is_open)))
    }

    /// The log's limit for a VM is in the serving process.
    fn warn(&self, server: Option<&mut ServingProcess>, text: String) {
        match server {
            Some(server) => server.send(&Order::Warn { vm: self.name.clone(), text }, None),
            None => log::warn!("VM {}: {text}", self.name),
        }
    }

    /// Acts on an event, if that is for one of its descriptors.
    pub fn on_ready(
        &mut self,
        fd: Option<RawFd>,
        server: Option<&mut ServingProcess>,
        is_open: bool,
        last_number: &mut u64,
    ) {
        if !self.listener.has(fd) {
            if self.interests(is_open).any(|interest| interest.has(fd)) {
                self.relay(server, |connection| connection.advance(is_open));
            }
        } else if self.occupant.is_some() {
            self.listener.rests_until = Some(Instant::now() + GRACE);
        } else if let Some(server) = server.filter(|_| is_open) {
            *last_number += 1;
            if let Err(error) = self.accept(server, *last_number) {
                self.warn(Some(server), format!("cannot accept a VMM: {error}"));
            }
        }
    }

    /// Hands a window out, if the event is for its socket. There is no `server` during a hand-over,
    /// which may replace the window.
    pub fn serve_windows(
        &mut self,
        fd: Option<RawFd>,
        server: Option<&mut ServingProcess>,
        windows: &WindowFiles,
    ) {
        self.window_sockets.values_mut().for_each(|socket| _ = socket.listener.wake());
        let mut sockets = self.window_sockets.iter_mut();
        if server.is_some()
            && let Some((peer, socket)) = sockets.find(|(_, it)| it.listener.has(fd))
            && let Some(window) = windows.iter().find(|it| it.peer_of(&self.name) == Some(peer))
            && let Err(error) = socket.serve(window, &self.name)
        {
            let text = format!("cannot hand out its window to {peer}: {error}");
            self.warn(server, text);
        }
    }

    fn accept(&mut self, server: &mut ServingProcess, number: u64) -> io::Result<()> {
        let Some(stream) = self.listener.accept()? else { return Ok(()) };
        let (connection, socket) = VmmConnection::new(number, stream)?;
        let order = Order::Connect { vm: self.name.clone(), connection: number };
        server.send(&order, Some(socket.into()));
        (self.connection, self.occupant) = (Some(connection), Some(number));
        Ok(())
    }

    /// Closes the connection if `act` fails.
    pub fn relay(
        &mut self,
        server: Option<&mut ServingProcess>,
        act: impl FnOnce(&mut VmmConnection) -> io::Result<()>,
    ) {
        let Some(Err(error)) = self.connection.as_mut().map(act) else { return };
        self.connection = None;
        if error.kind() == ErrorKind::InvalidData {
            self.warn(server, format!("dropping the VMM: {error}"));
        }
    }

    /// Turns away a VMM that has waited behind another. It would otherwise hear nothing.
    pub fn on_time(&mut self, server: Option<&mut ServingProcess>) {
        if self.listener.wake()
            && self.connection.is_some()
            && let Some(server) = server
            && let Ok(Some(stream)) = self.listener.accept()
        {
            let pid = socket_peercred(&stream)
                .map_or(String::new(), |peer| format!(" (pid {})", peer.pid.as_raw_nonzero()));
            let text = format!(
                "a second VMM{pid} was turned away, because the socket is in use; stop the first, or \
                 give each VM a name and a socket of its own"
            );
            self.warn(Some(server), text);
        }
    }

    /// The serving process has done with a connection.
    pub fn on_ended(&mut self, server: Option<&mut ServingProcess>, number: u64) {
        if self.occupant.take_if(|occupant| *occupant == number).is_some() {
            if let Some(cause) = self.connection.take().and_then(VmmConnection::close) {
                self.warn(server, cause);
            }
            self.listener.rests_until = None;
        }
    }

    /// The serving process has gone, or another has taken its place.
    pub fn on_vacated(&mut self) {
        self.occupant = self.connection.as_ref().map(|connection| connection.number);
        self.connection.iter_mut().for_each(|connection| connection.backend = None);
        self.listener.rests_until = None;
    }
}
