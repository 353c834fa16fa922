// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Snapshots: all that one VM has in the core, in a form that another core can take in.
//!
//! A snapshot may come from anywhere. So it holds only what cannot be worked out: counts, free
//! room, call stacks and the use of budgets are all built anew from it. And it has no way to name
//! anything of another VM's. To the restored VM, every other one has just died.

mod records;
mod restore;
mod save;

use std::fmt;
use std::time::Duration;

use crate::{ContextId, Core, Identity, ProcessId, Resource, VmConfig, VmId};
use restore::Builder;

/// Why a snapshot is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SnapshotError {
    /// It has this version, which is that of a later release.
    Newer(u32),
    /// It describes nothing that a core could have held, for this reason.
    Invalid(&'static str),
    /// It holds more of this than the VM may have.
    OverBudget(Resource),
}

impl fmt::Display for SnapshotError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Newer(version) => write!(f, "it has version {version}, of a later release"),
            Self::Invalid(reason) => write!(f, "it is invalid: {reason}"),
            Self::OverBudget(resource) => {
                write!(f, "it holds more than the VM's budget for {}", resource.name())
            }
        }
    }
}

impl std::error::Error for SnapshotError {}

/// One of a snapshot's open devices.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SavedProcess {
    /// Who opened it. Any letter of its names that a terminal would not print is a `?`.
    pub identity: Identity,
    /// The size of its mapping, if it has had one.
    pub mapping_size: Option<u32>,
}

/// What [`Core::save_vm`] has made.
#[derive(Debug)]
#[non_exhaustive]
pub struct SavedVm {
    /// The snapshot.
    pub bytes: Vec<u8>,
    /// The VM's processes, in the order of [`Snapshot::processes`].
    pub processes: Vec<ProcessId>,
}

/// [Saved bytes](SavedVm::bytes) that are known to be safe to restore.
#[derive(Debug)]
pub struct Snapshot<'a> {
    bytes: &'a [u8],
    config: VmConfig,
    contexts: usize,
    processes: Vec<SavedProcess>,
    bridged: Vec<usize>,
}

impl<'a> Snapshot<'a> {
    /// Takes any bytes, for a VM with this configuration and with so many contexts.
    ///
    /// What the VM has brought about by itself must fit its budgets. All that involved other VMs
    /// must together fit them a second time.
    pub fn check(
        bytes: &'a [u8],
        config: &VmConfig,
        contexts: usize,
    ) -> Result<Self, SnapshotError> {
        // It is built in a core of its own, where a fault that shows halfway can harm nothing.
        let mut core = Core::default();
        let vm = core.add_vm(config.clone());
        let ids: Vec<ContextId> = (0..contexts).map(|_| core.add_context(None)).collect();
        let mut builder = Builder::new(&mut core, vm, config, &ids, Duration::ZERO);
        builder.build(bytes)?;
        let bridged = builder.bridged_contexts();
        let describe = |process: &crate::process::Process| SavedProcess {
            identity: process.identity.clone(),
            mapping_size: process.mapping.as_ref().map(|mapping| mapping.size),
        };
        // The arena is new, so its order is that of the snapshot.
        let processes = core.processes.values().map(describe).collect();
        Ok(Self { bytes, config: config.clone(), contexts, processes, bridged })
    }

    /// The indices of the contexts that a bridge manages.
    pub fn bridged_contexts(&self) -> &[usize] {
        &self.bridged
    }

    /// Its open devices, of which the oldest is first.
    pub fn processes(&self) -> &[SavedProcess] {
        &self.processes
    }
}

/// What [`Core::restore_vm`] has made.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct RestoredVm {
    /// One for each of [`Snapshot::processes`].
    pub processes: Vec<ProcessId>,
    /// The contexts that the VM was managing and may not manage now, by their index.
    pub lost_contexts: Vec<usize>,
}

impl Core {
    /// Describes one VM, and changes nothing. Call it right after [`Self::settle`], and while no
    /// transaction is prepared.
    ///
    /// The snapshot names a context by its index in `contexts`, and takes any other for one that
    /// has been removed. Of other VMs it holds only what they have already sent to this one. Every
    /// later release can restore it.
    pub fn save_vm(&self, vm: VmId, contexts: &[ContextId]) -> SavedVm {
        let processes = self.vms[vm].processes.values().copied().collect();
        SavedVm { bytes: save::save(self, vm, contexts), processes }
    }

    /// Replaces a VM's processes with those of a snapshot. Each of `contexts` takes the place of
    /// the one that had its index. The reads that were waiting go on with this
    /// [capacity](crate::Read::capacity), and reports show each call as sent `now`.
    ///
    /// The effects are those of the death of every other VM. The VM manages a context again only if
    /// one of its processes could become that context's manager now.
    pub fn restore_vm(
        &mut self,
        vm: VmId,
        snapshot: &Snapshot<'_>,
        contexts: &[ContextId],
        capacity: usize,
        now: Duration,
    ) -> RestoredVm {
        self.reset_vm(vm);
        self.review_bound(vm);
        let context = |index: usize| contexts.get(index).copied().unwrap_or_default();
        let contexts: Vec<ContextId> = (0..snapshot.contexts).map(context).collect();
        let mut builder = Builder::new(self, vm, &snapshot.config, &contexts, now);
        builder.build(snapshot.bytes).expect("the same steps have succeeded in the check");
        builder.start(capacity)
    }
}
