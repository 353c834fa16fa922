// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The memory that two VMs share.
//!
//! A hostile VMM can hold a window's inode lock for as long as it likes. So once a window has been
//! handed out, nothing here writes to its file, or changes its size or its seals.
//!
//! Each VMM's description of the file has a *mark*, which is a lock on one byte. Linux drops that
//! with the description's last descriptor or mapping.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use libc::{F_OFD_GETLK, F_OFD_SETLK, F_RDLCK, F_UNLCK, F_WRLCK, c_int};
use rustix::fs::{MemfdFlags, Mode, OFlags, SealFlags, fcntl_add_seals, memfd_create, open};
use virtio_binder_protocol::window::{Key, Label, MAGIC};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};
use zerocopy::IntoBytes;

use super::process::ServingProcess;
use crate::config::peer_in;
use crate::supervision::frames::SharedFd;
use crate::supervision::{Order, WindowPlan};

/// A reload's new list shares the windows that stay with the old one.
pub type WindowFiles = Vec<Rc<WindowFile>>;

pub struct WindowFile {
    pub plan: WindowPlan,
    pub key: Key,
    /// There is none while no VMM has it, so its bytes do not outlast both VMs.
    memory: RefCell<Option<WindowMemory>>,
}

struct WindowMemory {
    file: SharedFd,
    /// Its first page, which is all that this process maps of it.
    label: MmapRegion,
    /// For each of the two VMs that lacks it, the pid of the last serving process to be told so.
    told: [Option<u32>; 2],
    /// Whether each VMM's description has got its mark. Otherwise it is never taken back.
    is_marked: bool,
}

impl WindowMemory {
    fn new(plan: &WindowPlan) -> io::Result<Self> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create(format!("window {}", plan.vms.join(" ")), flags)?);
        file.set_len(plan.size)?;
        // One VMM could otherwise make the other's memory vanish, or keep it from being mapped.
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        let label =
            MmapRegion::from_file(FileOffset::new(file.try_clone()?, 0), size_of::<Label>())
                .map_err(io::Error::other)?;
        Ok(Self { file: Arc::new(file.into()), label, told: [None; 2], is_marked: true })
    }
}

/// Sets or looks for a lock on the byte whose number is the side. Returns the resulting type.
#[expect(unsafe_code, reason = "no crate here wraps these locks")]
fn lock(file: &SharedFd, command: c_int, kind: c_int, side: usize) -> Option<c_int> {
    let (l_type, l_start) = (kind.try_into().ok()?, side.try_into().ok()?);
    let mut lock = libc::flock { l_type, l_whence: 0, l_start, l_len: 1, l_pid: 0 };
    // SAFETY: the descriptor is open, and the commands for locks touch only the structure.
    let result = unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) };
    (result == 0).then_some(lock.l_type.into())
}

impl WindowFile {
    fn new(plan: WindowPlan) -> io::Result<Self> {
        let mut key = Key::default();
        File::open("/dev/urandom")?.read_exact(&mut key)?;
        Ok(Self { plan, key, memory: None.into() })
    }

    pub fn peer_of(&self, vm: &str) -> Option<&str> {
        peer_in(&self.plan.vms, vm)
    }

    /// Returns a descriptor for a VMM. This writes the label, which the peer may have spoiled.
    pub fn hand_out(&self, vm: &str) -> io::Result<SharedFd> {
        let mut slot = self.memory.borrow_mut();
        let memory = slot.take().map_or_else(|| WindowMemory::new(&self.plan), Ok)?;
        let WindowMemory { file, label, told, is_marked } = slot.insert(memory);
        label.as_volatile_slice().copy_from(Label { magic: MAGIC, key: self.key }.as_bytes());
        // With a description of its own, a VMM shares no position, flag or lock with the other.
        let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let own = open(format!("/proc/self/fd/{}", file.as_raw_fd()), flags, Mode::empty());
        let (own, side) = (own.ok().map(Arc::new), usize::from(self.plan.vms[1] == vm));
        *is_marked &= own.as_ref().and_then(|own| lock(own, F_OFD_SETLK, F_RDLCK, side)).is_some();
        told[side] = None;
        Ok(own.unwrap_or_else(|| Arc::clone(file)))
    }

    /// Tells each serving process of each VM whose VMMs have all gone. The end of a connection does
    /// not show that, since a guest that has lost its binder device goes on using its pages.
    pub fn take_back(&self, is_connected: impl Fn(&str) -> bool, server: &mut ServingProcess) {
        let mut slot = self.memory.borrow_mut();
        for (side, name) in self.plan.vms.iter().enumerate() {
            if let Some(memory) = slot.as_mut().filter(|it| it.is_marked)
                && memory.told[side] != Some(server.pid())
                && !is_connected(name)
                && lock(&memory.file, F_OFD_GETLK, F_WRLCK, side) == Some(F_UNLCK)
            {
                server.send(&Order::Release { vm: name.clone(), key: self.key }, None);
                memory.told[side] = Some(server.pid());
                slot.take_if(|memory| memory.told[1 - side].is_some());
            }
        }
    }
}

/// The windows of a plan. Those that there are already keep their memory and their keys.
pub fn follow(
    planned: Vec<WindowPlan>,
    windows: &WindowFiles,
    running: &[&str],
) -> Result<WindowFiles> {
    for old in windows.iter().filter(|old| !planned.contains(&old.plan)) {
        if let Some((name, peer)) = running.iter().find_map(|vm| Some((vm, old.peer_of(vm)?))) {
            let stays = planned.iter().any(|plan| plan.vms == old.plan.vms);
            let change = if stays { "change its size" } else { "be removed" };
            bail!(
                "VM {name} is running, so its window to {peer} cannot {change}; stop both VMs first"
            );
        }
    }
    let keep_or_make = |plan: WindowPlan| match windows.iter().find(|old| old.plan == plan) {
        Some(old) => Ok(Rc::clone(old)),
        None => WindowFile::new(plan).map(Rc::new).context("cannot make a key for a window"),
    };
    planned.into_iter().map(keep_or_make).collect()
}
