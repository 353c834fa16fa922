// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One open device, which its driver takes for a process.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use binder_abi::{Command, Handle, Ioctl};

use crate::device::Device;
use crate::log::fatal;
use crate::{Error, Result, Side, lock, priority, serial};

pub struct Open {
    pub serial: u64,
    pub side: Side,
    /// The driver sees the close once every ioctl has returned and dropped its clone.
    device: Mutex<Option<Arc<Device>>>,
    /// Its handle to the ferry.
    pub ferry: OnceLock<Handle>,
    /// Its handles to the doors of some others, by their serials.
    pub doors: Mutex<BTreeMap<u64, Arc<Reference>>>,
    /// How many of its workers are sending nothing on.
    pub idle: AtomicUsize,
}

/// The devices that a thread has used. A driver remembers a thread until it is told of its end.
#[derive(Default)]
struct Visited(BTreeMap<u64, Weak<Device>>);

impl Drop for Visited {
    fn drop(&mut self) {
        for device in self.0.values().filter_map(Weak::upgrade) {
            let _ = device.ioctl(Ioctl::ThreadExit(0));
        }
    }
}

thread_local!(static VISITED: RefCell<Visited> = RefCell::default());

impl Open {
    pub fn new(side: Side, name: &str) -> Result<Arc<Self>> {
        // That is what libbinder maps. Another VM's apps may use a good half of a mapping, and the
        // host refuses a oneway call to a bridge that would not fit a mapping of half the size.
        let usual = (1 << 20) - 2 * rustix::param::page_size();
        let (path, size) = (side.path(name), if side == Side::Local { usual } else { 2 * usual });
        // Idle threads return to the priority with which their device was opened.
        let device = priority::unlent(|| Device::open(&path, size));
        let device = Mutex::new(Some(Arc::new(device.map_err(|error| Error::Open(path, error))?)));
        let (ferry, doors, idle) = Default::default();
        Ok(Arc::new(Self { serial: serial(), side, device, ferry, doors, idle }))
    }

    /// This is for one ioctl. A thread that kept it for another could miss [`Self::close`].
    pub fn device(&self) -> Result<Arc<Device>> {
        let device = lock(&self.device).clone().ok_or(Error::Closed)?;
        VISITED.with_borrow_mut(|Visited(visited)| {
            if !visited.contains_key(&self.serial) {
                visited.retain(|_, device| device.strong_count() > 0);
                visited.insert(self.serial, Arc::downgrade(&device));
            }
        });
        Ok(device)
    }

    /// Its objects die, and its workers end.
    pub fn close(&self) {
        let device = lock(&self.device).take();
        if let Some(Err(error)) = device.map(|device| device.wake_all()) {
            fatal(format_args!("cannot close a device: {error}"));
        }
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.device).is_none()
    }

    /// Runs a command that sends nothing.
    pub fn write(&self, command: Command) -> Result<()> {
        let mut bytes = Vec::new();
        command.encode(&mut bytes);
        let written = self.device()?.write_read(&mut bytes, &mut []).map(drop);
        written.map_err(|error| Error::System("write a command", error))
    }
}

/// One count on a handle.
pub struct Reference {
    open: Weak<Open>,
    pub handle: Handle,
    undo: Command,
}

impl Reference {
    pub fn strong(open: &Arc<Open>, handle: Handle) -> Result<Self> {
        open.write(Command::Acquire(handle))?;
        Ok(Self { open: Arc::downgrade(open), handle, undo: Command::Release(handle) })
    }

    /// This keeps the handle's number, but not its object.
    pub fn weak(open: &Arc<Open>, handle: Handle) -> Result<Self> {
        open.write(Command::Increfs(handle))?;
        Ok(Self { open: Arc::downgrade(open), handle, undo: Command::Decrefs(handle) })
    }
}

impl Drop for Reference {
    fn drop(&mut self) {
        // This fails only if the device is closed, and has no handles any more.
        let _ = self.open.upgrade().map(|open| open.write(self.undo));
    }
}
