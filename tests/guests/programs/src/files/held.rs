// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The descriptors that an actor holds, and the calls in which they come and go.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use binder_abi::Handle;

use crate::rpc::{Message, Received, Thread};

/// The descriptors of this actor, by name.
static FILES: Mutex<BTreeMap<String, Arc<OwnedFd>>> = Mutex::new(BTreeMap::new());

pub fn put(name: &str, file: Option<OwnedFd>) {
    let mut files = FILES.lock().unwrap_or_else(PoisonError::into_inner);
    match file {
        Some(file) => files.insert(name.into(), Arc::new(file)),
        None => files.remove(name),
    };
}

pub fn get(name: &str) -> Result<Arc<OwnedFd>> {
    let files = FILES.lock().unwrap_or_else(PoisonError::into_inner);
    files.get(name).cloned().with_context(|| format!("there is no descriptor {name}"))
}

/// It holds no descriptor of its own, so a later step can close the last.
pub fn message(names: &[&str], text: &str) -> Result<Message> {
    let files = names.iter().map(|name| get(name)).collect::<Result<Vec<_>>>()?;
    Ok(Message::lending(&files.iter().map(AsFd::as_fd).collect::<Vec<_>>(), text.as_bytes()))
}

pub fn keep(names: &[&str], received: &Received) {
    names.iter().zip(received.take_files()).for_each(|(name, file)| put(name, Some(file)));
}

/// Calls an actor with some descriptors, and names those in its reply.
pub fn exchange(
    thread: &mut Thread,
    other: Handle,
    sent: &[&str],
    lines: &str,
    fetched: &[&str],
) -> Result<String> {
    let reply = thread.call(other, 1, &message(sent, lines)?)?;
    keep(fetched, &reply);
    Ok(reply.text())
}
