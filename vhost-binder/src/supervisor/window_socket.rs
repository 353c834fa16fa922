// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The socket at which one VM's VMM gets one window. It speaks the protocol of QEMU's ivshmem server.

use std::collections::BTreeMap;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use virtio_binder_protocol::window_socket as ivshmem;

use super::listener::Listener;
use super::window::WindowFile;
use crate::socket;
use crate::supervision::frames::{self, SharedFd};

/// A descriptor that has not been read counts against the daemon's limit, even once the daemon has
/// closed its end. With too many it could pass no more, not even to its serving process.
const MOST_UNREAD: usize = 4;
/// A client that connects in a loop gets little of the supervisor's time.
const REST: Duration = Duration::from_millis(10);
const CURE: &str = "; put the VM's socket in a directory that the daemon may write to";

/// One VM's, by the names of its peers.
pub type WindowSockets = BTreeMap<String, WindowSocket>;

pub struct WindowSocket {
    pub listener: Listener,
    /// Each is closed when it has read all and another comes. QEMU does not mind that, but it hangs
    /// if the connection ends before the device is made.
    clients: Vec<UnixStream>,
}

impl WindowSocket {
    /// Listens beside `socket`, which is that of `vm`.
    pub fn new(vm: &str, socket: Option<&Path>, peer: &str) -> Result<Self> {
        let socket = socket.with_context(|| {
            format!("VM {vm}: its window to {peer} needs a socket beside the VM's, which has no path; give that one")
        })?;
        let path = socket::window_path(socket, peer);
        let listener = socket::listen_like(&path, socket)
            .and_then(|(listener, file)| Ok(Listener::new(listener, Some(file))?))
            .map_err(|error| {
                let cure = if matches!(error, socket::SocketError::Io(_)) { CURE } else { "" };
                let path = path.display();
                anyhow!("VM {vm}: cannot listen on {path} for its window to {peer}: {error}{cure}")
            })?;
        Ok(Self { listener, clients: Vec::new() })
    }

    /// Gives the window to the client that waits, which is a VMM of `vm`.
    pub fn serve(&mut self, window: &WindowFile, vm: &str) -> Result<()> {
        let Some(client) = self.listener.accept()? else { return Ok(()) };
        self.listener.rests_until = Some(Instant::now() + REST);
        client.set_nonblocking(true)?;
        let send = |number: i64, files: &[SharedFd]| {
            frames::send(&client, &number.to_le_bytes(), files).map(drop)
        };
        self.clients.retain(has_unread);
        if self.clients.len() >= MOST_UNREAD {
            // This fails if it has gone.
            let _ = send(ivshmem::REFUSAL, &[]);
            bail!("{MOST_UNREAD} earlier clients have not read it; stop those");
        }
        let file = window.hand_out(vm).inspect_err(|_| _ = send(ivshmem::REFUSAL, &[]))?;
        let sent = send(ivshmem::VERSION, &[])
            .and_then(|()| send(ivshmem::CLIENT, &[]))
            .and_then(|()| send(ivshmem::MEMORY, &[file]));
        self.clients.push(client);
        Ok(sent?)
    }
}

/// A hang-up would not tell, since a client can shut its end down and keep what is queued there.
#[expect(unsafe_code, reason = "no crate here wraps this ioctl")]
fn has_unread(client: &UnixStream) -> bool {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open, and this request writes only the one integer.
    let result = unsafe { libc::ioctl(client.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    result == 0 && bytes > 0
}
