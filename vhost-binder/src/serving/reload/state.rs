// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The state that one serving process hands to the next, and its format.
//!
//! Its [blocks](crate::framing) hold the [`records`](mod@records) of [`SavedState`] and of the core, in
//! postcard's format. Guests wait while it is written and read, and a format that names or counts
//! its fields takes several times as long.
//!
//! Every later release has to read it. So a change to any record raises the version in [`FORMAT`],
//! and adds a sample to the tests. A new field names that version with [`records::since`].

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use binder_core::{ContextId, Core, VmId, records};
use serde::{Deserialize, Serialize};

use super::stream::{Reader, Writer};
use crate::descriptors::Transfers;
use crate::device::SavedDevice;
use crate::framing::{Format, Unreadable};
use crate::registry::{Entry, Registry};
use crate::share::{SavedShare, Share};
use crate::vm::BinderDevice;

const FORMAT: Format = Format { magic: b"vhost-binder", oldest: 3, newest: 4 };
/// In an earlier version, the records follow the version bare.
const FIRST_WITH_BLOCKS: u32 = 4;

/// All but the core.
#[derive(Default, Serialize, Deserialize)]
pub struct SavedState {
    pub now: Duration,
    /// Those that VMs can share.
    pub contexts: Vec<ContextId>,
    pub vms: Vec<SavedVm>,
    pub relay: Transfers,
    pub shares: Vec<SavedShare>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedVm {
    pub name: String,
    pub id: VmId,
    pub devices: Vec<BinderDevice>,
    /// The two budgets that its driver is told of.
    pub request_bytes: u32,
    pub first_app_uid: u32,
    /// The supervisor's number for the connection on which its session can go on.
    pub connection: Option<u64>,
    pub device: Option<SavedDevice>,
}

records! {
    struct BinderDevice { name: String, context: ContextId, is_private: bool }
}

impl SavedVm {
    fn of(Entry { vm, device, .. }: &Entry) -> Self {
        Self {
            name: vm.name.clone(),
            id: vm.id,
            devices: vm.devices.clone(),
            request_bytes: vm.policy.budgets.request_bytes,
            first_app_uid: vm.policy.budgets.parts.first_app_uid,
            connection: device
                .as_ref()
                .map(|(number, _)| *number)
                .filter(|_| !vm.lost_memory.is_set()),
            device: device.as_ref().map(|(_, device)| device.save()),
        }
    }

    pub fn has_driver(&self) -> bool {
        self.device.as_ref().is_some_and(SavedDevice::has_driver)
    }
}

/// The gate must be closed.
pub fn save(registry: &Registry, shares: &[Arc<Share>], file: File) -> io::Result<()> {
    let dispatcher = &registry.dispatcher;
    let state = SavedState {
        now: dispatcher.now(),
        contexts: dispatcher.contexts.clone(),
        vms: registry.inspect(|entries| entries.iter().map(SavedVm::of).collect()),
        relay: dispatcher.relay.save(),
        shares: shares.iter().map(|share| share.save()).collect(),
    };
    FORMAT.write_start(&file)?;
    let all = (state, &dispatcher.lock().core);
    postcard::serialize_with_flavor(&all, Writer::new(file)).map_err(io::Error::other)?
}

pub fn decode(file: File) -> Result<(SavedState, Core)> {
    let version = match FORMAT.read_start(&file) {
        Err(Unreadable::Short) => bail!("the serving process has not saved it; the log says why"),
        other => other?,
    };
    let reader = Reader::new(file, version >= FIRST_WITH_BLOCKS);
    let mut input = postcard::Deserializer::from_flavor(reader);
    let all = records::of_version(version, || Deserialize::deserialize(&mut input));
    let damaged = |error: postcard::Error| anyhow!("it is damaged: {error}");
    // Damage to a block comes first, since it is the cause of any other error.
    input.finalize().map_err(damaged)??;
    all.map_err(damaged)
}
