// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Behind a bridge, handle 0 is Android 10's service manager. So there a script's manager is a service
//! with a name, and a script's handle 0 is the one that its process has got by looking that up.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use anyhow::{Context, Result};
use binder_abi::{FlatObject, Handle, Ioctl};
use binder_service_manager::Dialect;

use super::language::number;
use crate::device::Device;
use crate::manager;
use crate::rpc::{Message, Thread};

const NAME: &str = "script";

/// The real number of the script's handle 0.
static MANAGER: AtomicU32 = AtomicU32::new(0);

/// The handle that a script means by a number.
pub fn handle(text: &str) -> Result<Handle> {
    Ok(Handle(match (number::<u32>(text)?, MANAGER.load(SeqCst)) {
        (0, manager) => manager,
        (other, manager) if manager != 0 && other >= manager => other.saturating_add(1),
        (other, _) => other,
    }))
}

pub fn forget() {
    MANAGER.store(0, SeqCst);
}

/// Runs on a thread that no script uses.
fn aside(
    device: &Device,
    act: impl FnOnce(&mut Thread, Dialect) -> Result<()> + Send,
) -> Result<()> {
    // SAFETY: the one thread that gets it has ended when this function returns.
    let mut thread =
        Thread::on(unsafe { &*std::ptr::from_ref(device) }, &|_, _| Ok(Message::default()));
    let dialect = Dialect::new(29, "binder").context("no dialect")?;
    device.set_nonblocking(false)?;
    let run = move || {
        act(&mut thread, dialect).and_then(|()| thread.talk(0))?;
        Ok(thread.device.ioctl(Ioctl::ThreadExit(0)).map(drop)?)
    };
    std::thread::scope(|scope| scope.spawn(run).join()).ok().context("a panic")?
}

pub fn publish(device: &Device, object: FlatObject) -> Result<()> {
    // As the ioctl that this replaces would, it makes the thread known.
    device.ioctl(Ioctl::Version(0))?;
    aside(device, |thread, dialect| manager::add(thread, dialect, NAME, object))
}

pub fn find(device: &Device) -> Result<()> {
    aside(device, |thread, dialect| {
        MANAGER.store(manager::find(thread, Some(dialect), NAME)?.0, SeqCst);
        Ok(())
    })
}
