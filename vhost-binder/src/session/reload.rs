// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a reload hands over of one session.

use std::collections::BTreeMap;
use std::sync::Arc;

use binder_core::records::since;
use binder_core::{ContextId, ProcessId, Tally, User};
use serde::{Deserialize, Serialize};
use virtio_binder_protocol::{FEATURE_FENCES, Request};

use super::Session;
use super::parking::Parked;
use crate::dispatcher::{Endpoint, PrivateDevices};
use crate::port::{Mapping, PortState, Programs, SavedMapping, SavedPort};

#[derive(Serialize, Deserialize)]
pub struct SavedSession {
    pub greeted: bool,
    suspended: Option<u64>,
    asleep: bool,
    features: u64,
    port: SavedPort,
    processes: BTreeMap<u32, (ProcessId, User)>,
    mappings: Vec<(ProcessId, SavedMapping)>,
    private_devices: PrivateDevices,
    parked: BTreeMap<u32, Parked>,
    #[serde(deserialize_with = "since::<4, _, _>")]
    held: Vec<Parked>,
}

binder_core::records! {
    enum PortState { Running, Paused, Closed }

    struct Programs { names: BTreeMap<(i32, u32), Arc<str>>, pids: BTreeMap<u32, i32> }

    struct PrivateDevices { contexts: BTreeMap<u32, (ContextId, User)>, tally: Tally }

    struct Parked {
        #[serde(with = "SavedRequest")]
        request: Request,
        #[serde(with = "serde_bytes")]
        body: Vec<u8>,
        written: u32,
        user: User,
        program: Arc<str>,
        ticks: u32,
        interrupted: bool,
    }
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Request")]
struct SavedRequest {
    tag: u64,
    op: u32,
    process: u32,
    thread: u32,
    reserved: u32,
}

impl Session {
    pub fn save(&self) -> SavedSession {
        let shared = self.dispatcher.lock();
        let mappings: Vec<_> = (self.processes.values())
            .filter_map(|&(process, _)| Some((process, Arc::clone(shared.mappings.get(process)?))))
            .collect();
        let private_devices = shared.private_devices.get(self.port.vm.id).cloned();
        drop(shared);
        SavedSession {
            greeted: self.greeted,
            suspended: self.suspended,
            asleep: self.asleep,
            features: self.features,
            port: self.port.save(),
            processes: self.processes.clone(),
            mappings: mappings
                .iter()
                .map(|(process, mapping)| (*process, mapping.save()))
                .collect(),
            private_devices: private_devices.unwrap_or_default(),
            parked: self.parking.parked.clone(),
            held: self.app_turns.held().cloned().collect(),
        }
    }

    /// Makes a new session the one that was saved. This does not touch the guest.
    pub fn restore(&mut self, saved: SavedSession) {
        (self.greeted, self.suspended, self.asleep) =
            (saved.greeted, saved.suspended, saved.asleep);
        (self.features, self.processes) = (saved.features, saved.processes);
        self.port.restore(saved.port);
        saved.parked.into_iter().for_each(|(id, parked)| self.park(id, parked));
        saved.held.into_iter().for_each(|held| self.hold(held));
        if !self.greeted {
            return;
        }
        self.dispatcher.relay.rejoin(Arc::clone(&self.port), self.has(FEATURE_FENCES));
        let (mut shared, vm) = (self.dispatcher.lock(), self.port.vm.id);
        shared.endpoints.insert(vm, Endpoint::Guest(Arc::clone(&self.port)));
        shared.private_devices.insert(vm, saved.private_devices);
        for (process, mapping) in saved.mappings {
            shared
                .mappings
                .insert(process, Arc::new(Mapping::restore(Arc::clone(&self.port), mapping)));
        }
    }
}
