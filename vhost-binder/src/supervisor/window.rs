// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The memory that two VMs share.
//!
//! A hostile VMM can hold a window's inode lock for as long as it likes. So once a window has been
//! handed out, nothing here writes to its file, or changes its size or its seals.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;

use rustix::fs::{MemfdFlags, Mode, OFlags, SealFlags, fcntl_add_seals, memfd_create, open};
use virtio_binder_protocol::window::{Key, Label, MAGIC};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};
use zerocopy::IntoBytes;

use super::vm::Vm;
use crate::channel::WindowPlan;
use crate::channel::frames::SharedFd;
use crate::config::{peer_in, size};

/// A reload's new list shares the windows that stay with the old one.
pub type Windows = Vec<Rc<Window>>;

pub struct Window {
    pub plan: WindowPlan,
    pub key: Key,
    file: SharedFd,
    /// Its first page, which is all that this process maps of it.
    label: MmapRegion,
}

impl Window {
    fn new(plan: WindowPlan) -> io::Result<Self> {
        let mut key = Key::default();
        File::open("/dev/urandom")?.read_exact(&mut key)?;
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create(format!("window {}", plan.vms.join(" ")), flags)?);
        file.set_len(plan.size)?;
        // One VMM could otherwise make the other's memory vanish, or keep it from being mapped.
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        let label =
            MmapRegion::from_file(FileOffset::new(file.try_clone()?, 0), size_of::<Label>())
                .map_err(io::Error::other)?;
        Ok(Self { plan, key, file: Arc::new(file.into()), label })
    }

    pub fn peer_of(&self, vm: &str) -> Option<&str> {
        peer_in(&self.plan.vms, vm)
    }

    /// Returns a descriptor for a VMM. This writes the label, which the peer may have spoiled.
    pub fn hand_out(&self) -> SharedFd {
        self.label.as_volatile_slice().copy_from(Label { magic: MAGIC, key: self.key }.as_bytes());
        // With a description of its own, a VMM shares no position, flag or lock with the other.
        let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::NONBLOCK;
        open(format!("/proc/self/fd/{}", self.file.as_raw_fd()), flags, Mode::empty())
            .map_or_else(|_| Arc::clone(&self.file), Arc::new)
    }
}

/// The windows of a plan. Those that there are already keep their memory and their keys.
pub fn follow(planned: Vec<WindowPlan>, windows: &Windows, vms: &[Vm]) -> Result<Windows, String> {
    for old in windows.iter().filter(|old| !planned.contains(&old.plan)) {
        let mut running = vms.iter().filter(|vm| vm.connection.is_some());
        if let Some((name, peer)) = running.find_map(|vm| Some((&vm.name, old.peer_of(&vm.name)?)))
        {
            let stays = planned.iter().any(|plan| plan.vms == old.plan.vms);
            let change = if stays { "change its size" } else { "be removed" };
            return Err(format!(
                "VM {name} is running, so its window to {peer} cannot {change}; stop both VMs first"
            ));
        }
    }
    let keep_or_make = |plan: WindowPlan| {
        if let Some(old) = windows.iter().find(|old| old.plan == plan) {
            return Ok(Rc::clone(old));
        }
        let what = format!("{} for VMs {}", size::show(plan.size), plan.vms.join(" and "));
        Window::new(plan)
            .map(Rc::new)
            .map_err(|error| format!("cannot make a window of {what}: {error}"))
    };
    planned.into_iter().map(keep_or_make).collect()
}
