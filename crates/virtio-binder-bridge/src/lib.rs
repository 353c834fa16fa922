// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Joins Linux's binder driver in a guest to vhost-binder's device beside it.
//!
//! An object on one [`Side`] gets a *proxy* on the other, and a call to the proxy is sent on to this
//! *original*. The two sides are treated alike.
//!
//! To a driver, each open device is a process, with its own buffers, its own handles and its own
//! death. So the bridge opens each device many times. A *party* is what it takes for one process.
//! It gets a *back*, which holds the handles to its originals and sends calls to them, and on the
//! other side a *front*, which owns their proxies.
//!
//! | module | job |
//! | --- | --- |
//! | `device`, `open`, `talk`, `contents` | one open device, and what goes in and out of it |
//! | `porter`, `ferry` | getting a handle from one open device to another |
//! | `table`, `pool` | originals, proxies and parties |
//! | `worker`, `calls`, `chains`, `oneway` | sending calls on |

mod calls;
mod chains;
mod contents;
mod device;
mod error;
mod ferry;
mod log;
mod oneway;
mod open;
mod pool;
mod porter;
mod priority;
mod quota;
mod table;
mod talk;
mod worker;

use std::ops::{Index, IndexMut, Not};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use contents::Contents;
pub use error::Error;
pub use log::log;

type Result<T, E = Error> = std::result::Result<T, E>;

/// One of the two drivers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// Linux's, which has the guest's own processes.
    Local,
    /// vhost-binder's, which has those of other VMs.
    Remote,
}

impl Side {
    /// Where its device with this name is.
    pub fn path(self, name: &str) -> PathBuf {
        format!("/dev/{}{name}", if self == Self::Local { "" } else { "virtio-" }).into()
    }
}

impl Not for Side {
    type Output = Self;
    fn not(self) -> Self {
        if self == Self::Local { Self::Remote } else { Self::Local }
    }
}

#[derive(Default)]
struct BySide<T>([T; 2]);

impl<T> Index<Side> for BySide<T> {
    type Output = T;
    fn index(&self, side: Side) -> &T {
        &self.0[side as usize]
    }
}

impl<T> IndexMut<Side> for BySide<T> {
    fn index_mut(&mut self, side: Side) -> &mut T {
        &mut self.0[side as usize]
    }
}

/// The object that manages the remote context, and that the local manager knows by name.
const PORTER: u64 = 0;
/// The object that each open device has, by which the others call it.
const DOOR: u64 = 1;

/// A number that has not been used before. Proxies are such numbers.
fn serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(DOOR + 1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// A panic ends the process, so no lock is ever poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// All that belongs to one pair of devices.
struct Bridge {
    name: String,
    porter: porter::Porter,
    table: Mutex<table::Table>,
    making_ferries: Mutex<()>,
    links: table::Links,
    spares: pool::Spares,
    chains: chains::Chains,
    waiting_room: oneway::WaitingRoom,
}

/// Joins the two devices with this name, on threads that run until the process ends. They end it
/// if the daemon is lost. Returns false if the host does not let this VM manage the context.
pub fn join(name: &str) -> Result<bool> {
    let Some(porter) = porter::Porter::new(name)? else { return Ok(false) };
    let (table, making_ferries, links, spares, chains, waiting_room) = Default::default();
    let bridge = Bridge {
        name: name.into(),
        porter,
        table,
        making_ferries,
        links,
        spares,
        chains,
        waiting_room,
    };
    let bridge: &Bridge = Box::leak(Box::new(bridge));
    worker::spawn(move || bridge.retry_forever())?;
    bridge.porter.opens.0.iter().try_for_each(|open| bridge.add_worker(open))?;
    Ok(true)
}
