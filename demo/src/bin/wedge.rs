// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A service with one thread, which needs another service in order to answer. Two that need each
//! other deadlock.

use std::sync::OnceLock;

use anyhow::{Result, anyhow, bail};
use binder_demo::demo::ICallback::ICallback;
use binder_demo::demo::IGreeter::{BnGreeter, IGreeter};
use rsbinder::{
    BinderResult, Interface, ParcelFileDescriptor, ProcessState, StatusCode, Strong, hub,
};

static OTHER: OnceLock<Strong<dyn IGreeter>> = OnceLock::new();

struct Wedge {
    /// A FIFO, which holds the call until someone writes to it.
    gate: String,
}

impl Interface for Wedge {}

impl IGreeter for Wedge {
    fn greet(&self, name: &str) -> BinderResult<String> {
        println!("is busy");
        std::fs::read(&self.gate).or(Err(StatusCode::BadValue))?;
        OTHER.get().ok_or(StatusCode::NameNotFound)?.greet(name)
    }

    fn callBack(&self, _callback: &Strong<dyn ICallback>, _route: &str) -> BinderResult<()> {
        Err(StatusCode::UnknownTransaction.into())
    }

    fn shout(&self, _input: &ParcelFileDescriptor) -> BinderResult<ParcelFileDescriptor> {
        Err(StatusCode::UnknownTransaction.into())
    }

    fn hostName(&self) -> BinderResult<String> {
        Err(StatusCode::UnknownTransaction.into())
    }
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [name, other, gate] = &arguments[..] else { bail!("usage: wedge NAME OTHER FIFO") };
    ProcessState::init_default().map_err(|error| anyhow!("cannot open binder: {error}"))?;
    let wedge = Wedge { gate: gate.clone() };
    hub::add_service(&format!("demo.{name}"), BnGreeter::new_binder(wedge).as_binder())?;
    println!("registered demo.{name}");
    let other = format!("demo.{other}");
    std::thread::spawn(move || -> Result<()> {
        let found = hub::wait_for_interface(&other)?;
        OTHER.get_or_init(|| found);
        println!("has found {other}");
        Ok(())
    });
    Ok(ProcessState::join_thread_pool()?)
}
