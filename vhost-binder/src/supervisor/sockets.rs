// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a configuration's plan means for the VMs' sockets and windows.

use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::os::unix::net::UnixListener;
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::vm::VmSocket;
use super::window::{self, WindowFiles};
use super::window_socket::WindowSockets;
use crate::socket;
use crate::supervision::{Source, WindowPlan};

/// The sockets that were passed to the daemon and have no VM yet.
pub type Inherited = BTreeMap<RawFd, UnixListener>;

/// Dropping it undoes it.
#[derive(Default)]
pub struct Change {
    pub added: Vec<VmSocket>,
    pub removed: Vec<String>,
    /// VMs that `vm add` has made, and that the configuration now has too.
    pub adopted: BTreeMap<String, Source>,
    /// All that there will be.
    pub windows: WindowFiles,
    /// The new ones, by the name of their VM.
    window_sockets: BTreeMap<String, WindowSockets>,
}

impl Change {
    /// The one that changes nothing.
    pub fn none(windows: &WindowFiles) -> Self {
        Self { windows: windows.clone(), ..Self::default() }
    }

    /// Makes the new sockets.
    pub fn new(
        vms: &[VmSocket],
        planned: Vec<(String, Source)>,
        inherited: &mut Inherited,
    ) -> Result<Self> {
        let mut change = Self::default();
        for vm in vms {
            let wanted =
                planned.iter().find(|(name, _)| *name == vm.name).map(|(_, source)| source);
            let is_at =
                |path: &Path| std::path::absolute(path).ok() == vm.path.clone().map(Into::into);
            let name = &vm.name;
            match wanted {
                _ if wanted == vm.source.as_ref() => {}
                Some(source @ Source::Path { path, .. })
                    if is_at(path.as_ref()) && !has_other_group(vm, source) =>
                {
                    change.adopted.insert(name.clone(), source.clone());
                }
                Some(Source::Path { path, .. }) if is_at(path.as_ref()) => bail!(
                    "the socket_group of VM {name} cannot change while its socket exists; run `vm remove {name}` first"
                ),
                _ if vm.connection.is_none() => change.removed.push(name.clone()),
                Some(_) => {
                    bail!("VM {name} is running, so its socket cannot change; stop it first")
                }
                None => bail!(
                    "VM {name} is running, so it cannot be removed; stop it first, or run `vm remove {name}`"
                ),
            }
        }
        for (name, source) in planned {
            if change.removed.contains(&name) || vms.iter().all(|vm| vm.name != name) {
                change.added.extend(open(name, source, inherited)?);
            }
        }
        Ok(change)
    }

    /// Makes the new windows and their sockets. `windows` are those that there are.
    pub fn with_windows(
        mut self,
        vms: &[VmSocket],
        planned: Vec<WindowPlan>,
        windows: &WindowFiles,
    ) -> Result<Self> {
        self.windows = window::follow(planned, windows, &Vec::from_iter(VmSocket::running(vms)))?;
        let opened =
            self.outcome(vms).map(|vm| Ok((vm.name.clone(), vm.open_windows(&self.windows)?)));
        self.window_sockets = opened.collect::<Result<_>>()?;
        Ok(self)
    }

    /// The VMs that there will be.
    pub fn outcome<'a>(&'a self, vms: &'a [VmSocket]) -> impl Iterator<Item = &'a VmSocket> {
        vms.iter().filter(|vm| !self.removed.contains(&vm.name)).chain(&self.added)
    }

    pub fn apply(mut self, vms: &mut Vec<VmSocket>, windows: &mut WindowFiles) {
        self.removed.iter().for_each(|name| log::info!("VM {name}: removed"));
        vms.retain(|vm| !self.removed.contains(&vm.name));
        self.added.iter().for_each(VmSocket::announce);
        vms.extend(self.added);
        *windows = self.windows;
        for VmSocket { name, source, window_sockets, .. } in vms {
            *source = self.adopted.remove(name).or(source.take());
            window_sockets
                .retain(|peer, _| windows.iter().any(|it| it.peer_of(name) == Some(peer)));
            window_sockets.extend(self.window_sockets.remove(name).unwrap_or_default());
        }
    }
}

fn has_other_group(vm: &VmSocket, wanted: &Source) -> bool {
    matches!((&vm.source, wanted), (Some(Source::Path { group: old, .. }), Source::Path { group, .. }) if old != group)
}

/// An inherited socket that `vm remove` has closed cannot come back.
fn open(name: String, source: Source, inherited: &mut Inherited) -> Result<Option<VmSocket>> {
    let (listener, file) = match &source {
        Source::Path { path, group } => socket::listen(path.as_ref(), None, group.as_ref())
            .map(|(listener, file)| (listener, Some(file)))
            .with_context(|| format!("VM {name}: cannot listen on {}", path.display()))?,
        Source::Fd(fd) => match inherited.remove(fd) {
            Some(listener) => (listener, None),
            None => return Ok(None),
        },
    };
    Ok(Some(VmSocket::new(name, Some(source), listener, file)?))
}
