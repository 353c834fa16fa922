// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The state that one serving process hands to the next, and its format.
//!
//! It is [`MAGIC`], the version as 32 little-endian bits, and then [`State`] and the core in
//! postcard's format. Guests wait while it is written and read, and a format that names or counts
//! its fields takes several times as long.
//!
//! Every later release has to read it. So a change to any type that is saved raises [`VERSION`],
//! gives [`decode`] a way to read the earlier layout, and adds a sample to the tests.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use binder_core::{ContextId, Core, VmId};
use serde::{Deserialize, Serialize};

use super::stream::{Reader, Writer};
use crate::device::SavedDevice;
use crate::guest::vm::BinderDevice;
use crate::registry::{Entry, Registry};
use crate::relay::Transfers;
use crate::share::{SavedShare, Share};

const MAGIC: [u8; 12] = *b"vhost-binder";
/// So far, only the core has changed between versions.
const VERSION: u32 = Core::LAYOUT;

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error("it has version {0}, and this release reads only up to {VERSION}")]
    Newer(u32),
    #[error("the serving process has not saved it; the log says why")]
    Missing,
    #[error("it is damaged: {0}")]
    Damaged(#[from] postcard::Error),
}

/// All but the core.
#[derive(Default, Serialize, Deserialize)]
pub struct State {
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
    let state = State {
        now: dispatcher.now(),
        contexts: dispatcher.contexts.clone(),
        vms: registry.inspect(|entries| entries.iter().map(SavedVm::of).collect()),
        relay: dispatcher.relay.save(),
        shares: shares.iter().map(|share| share.save()).collect(),
    };
    let all = (MAGIC, VERSION.to_le_bytes(), state, &dispatcher.lock().core);
    postcard::serialize_with_flavor(&all, Writer::new(file)).map_err(io::Error::other)?
}

pub fn decode(file: File) -> Result<(State, Core), StateError> {
    let input = &mut postcard::Deserializer::from_flavor(Reader::new(file));
    let (magic, version): ([u8; 12], _) =
        Deserialize::deserialize(&mut *input).or(Err(StateError::Missing))?;
    match u32::from_le_bytes(version) {
        _ if magic != MAGIC => Err(StateError::Missing),
        version @ 1..=VERSION => {
            Ok((State::deserialize(&mut *input)?, Core::deserialize_layout(version, input)?))
        }
        other => Err(StateError::Newer(other)),
    }
}
