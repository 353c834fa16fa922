// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A service manager that, like Android's, waits only in `poll`.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use binder_abi::{Command, FlatObject, Handle, Ioctl, Return};
use binder_service_manager::{Dialect, read_exception};
use rustix::event::{PollFd, PollFlags, poll};

use crate::rpc::{Message, NoReply, Received, Thread, own_object};

const ADD: u32 = 1;
const GET: u32 = 2;
const REMOVE: u32 = 3;

static SERVICES: Mutex<BTreeMap<String, FlatObject>> = Mutex::new(BTreeMap::new());

fn handle(thread: &mut Thread, call: &Received) -> Result<Message> {
    let mut services = SERVICES.lock().map_err(|error| anyhow!("{error}"))?;
    if call.header.code == ADD {
        thread.keep_handles(call);
        services.insert(call.text(), *call.objects().first().context("no object to add")?);
    }
    if call.header.code == REMOVE
        && let Some(handle) = services.remove(&call.text()).as_ref().and_then(FlatObject::handle)
    {
        thread.write(Command::Release(handle));
    }
    Ok(Message::new(services.get(&call.text()).map_or(&[], std::slice::from_ref), &[]))
}

/// The device that all programs use, unless `BINDER` names another.
pub fn device_path() -> String {
    std::env::var("BINDER").unwrap_or_else(|_| "/dev/binder".into())
}

pub fn serve() -> Result<()> {
    let mut thread = Thread::open(&device_path(), &handle)?;
    thread.device.set_nonblocking(true)?;
    thread.device.ioctl(Ioctl::SetContextManager(0)).context("cannot become the manager")?;
    thread.write(Command::EnterLooper);
    println!("manager ready");
    loop {
        thread.talk(0)?;
        poll(&mut [PollFd::new(thread.device, PollFlags::IN)], None)?;
        thread.serve_once()?;
    }
}

/// Asks until there is a manager and it knows the name. Binder has no event for the former.
fn ask(thread: &mut Thread, code: u32, message: &Message) -> Result<FlatObject> {
    let mut reported = false;
    loop {
        match thread.call(Handle::MANAGER, code, message) {
            Ok(reply) if reply.objects().is_empty() => {}
            Ok(reply) => return Ok(reply.objects()[0]),
            Err(error) if error.downcast_ref() != Some(&NoReply(Return::DeadReply)) => {
                return Err(error);
            }
            Err(_) if reported => {}
            Err(_) => {
                println!("no manager yet");
                reported = true;
            }
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// If `ANDROID_API` is set, the manager is not ours but one that speaks as Android's.
fn dialect() -> Option<Dialect> {
    Dialect::new(std::env::var("ANDROID_API").ok()?.parse().ok()?, "binder")
}

pub fn register(thread: &mut Thread, name: &str) -> Result<()> {
    let Some(dialect) = dialect() else {
        return ask(thread, ADD, &Message::new(&[own_object()], name.as_bytes())).map(drop);
    };
    add(thread, dialect, name, own_object())
}

pub fn add(thread: &mut Thread, dialect: Dialect, name: &str, object: FlatObject) -> Result<()> {
    let (code, parcel) = dialect.add(name, object.into());
    Ok(read_exception(&mut thread.call(Handle::MANAGER, code, &parcel.into())?.parcel().reader())?)
}

pub fn look_up(thread: &mut Thread, name: &str) -> Result<Handle> {
    find(thread, dialect(), name)
}

pub fn find(thread: &mut Thread, dialect: Option<Dialect>, name: &str) -> Result<Handle> {
    let (code, message) = match dialect.map(|dialect| dialect.check(name)) {
        Some((code, parcel)) => (code, parcel.into()),
        None => (GET, Message::bytes(name.as_bytes())),
    };
    ask(thread, code, &message)?.handle().context("the service is our own")
}

pub fn unregister(thread: &mut Thread, name: &str) -> Result<()> {
    thread.call(Handle::MANAGER, REMOVE, &Message::bytes(name.as_bytes())).map(drop)
}
