// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Contexts, which decide where handle 0 leads, and who may be there.

use std::collections::{BTreeMap, BTreeSet};

use binder_abi::{Errno, FlatObject};

use crate::bridge::BRIDGE;
use crate::budget::Account;
use crate::node::Strength;
use crate::process::Process;
use crate::transaction::Attempt;
use crate::{ContextId, Core, Effect, NodeId, ProcessId, VmId};

#[derive(Default)]
pub(crate) struct Context {
    pub manager: Option<NodeId>,
    /// The name of the only VM that may manage it.
    pub reserved_for: Option<Box<str>>,
    /// Who first managed it. A uid means something only within its VM.
    pub first_manager: Option<(VmId, u32)>,
    pub observers: BTreeSet<VmId>,
    pub observed_codes: BTreeSet<u32>,
    pub revision: u64,
    /// By observer and code: the text that a call has to hold in order to concern it.
    pub interests: BTreeMap<VmId, BTreeMap<u32, Box<[u8]>>>,
}

impl Context {
    pub fn unpin(&mut self, vm: VmId) {
        self.first_manager.take_if(|(first, _)| *first == vm);
    }

    pub fn forget(&mut self, vm: VmId) {
        self.unpin(vm);
        self.observers.remove(&vm);
        self.interests.remove(&vm);
    }
}

impl Core {
    /// Adds a context that has no manager yet. If `manager` names no VM, the VM and uid of the
    /// first manager are required of each later one.
    pub fn add_context(&mut self, manager: Option<&str>) -> ContextId {
        self.contexts.insert(Context { reserved_for: manager.map(Box::from), ..Context::default() })
    }

    /// Changes the `manager` that [`Self::add_context`] was given. Fails with `EBUSY` if a process
    /// of another VM is the manager now.
    pub fn reserve_context(&mut self, id: ContextId, manager: Option<&str>) -> Result<(), Errno> {
        let context = self.contexts.get_mut(id).ok_or(Errno::ENODEV)?;
        let is_excluded =
            |(vm, _): (VmId, u32)| manager.is_some_and(|name| *name != *self.vms[vm].config.name);
        if context.first_manager.is_some_and(is_excluded) {
            if context.manager.is_some() {
                return Err(Errno::EBUSY);
            }
            context.first_manager = None;
        }
        context.reserved_for = manager.map(Box::from);
        Ok(())
    }

    /// Removes a context. A process that still has it open finds no manager.
    pub fn remove_context(&mut self, context: ContextId) {
        self.contexts.remove(context);
    }

    /// Changes where handle 0 leads for a process that is no manager. It keeps its other handles.
    pub fn switch_context(&mut self, process: ProcessId, context: ContextId) {
        self.processes[process].context = context;
    }

    /// Has [`Effect::Revised`] sent to `observer` whenever the context's manager comes, goes or is
    /// called with `code`.
    pub fn observe(&mut self, context: ContextId, observer: VmId, code: u32) {
        if let Some(context) = self.contexts.get_mut(context) {
            context.observers.insert(observer);
            context.observed_codes.insert(code);
        }
    }

    /// Like [`Self::observe`], for an observer that cares only about one name. From then on it is
    /// spared its own calls, those with other codes, and those that pass an object and are known to
    /// lack `text`. A restored core has forgotten this, and reports them all again.
    pub fn observe_only(&mut self, context: ContextId, observer: VmId, code: u32, text: &[u8]) {
        self.observe(context, observer, code);
        if let Some(context) = self.contexts.get_mut(context) {
            context.interests.entry(observer).or_default().insert(code, text.into());
        }
    }

    /// A number that changes with each event that [`Self::observe`] reports.
    pub fn revision(&self, context: ContextId) -> Option<u64> {
        Some(self.contexts.get(context)?.revision)
    }

    pub(crate) fn revise(&mut self, context: ContextId) {
        let context = &mut self.contexts[context];
        context.revision += 1;
        context.observers.iter().for_each(|&vm| self.effects.push(vm, Effect::Revised));
    }

    /// A transaction has been queued. `payload` is known if it may be a registration.
    pub(crate) fn note_call(
        &mut self,
        call: &Attempt,
        receiver: ProcessId,
        payload: Option<&[u8]>,
    ) {
        let Some(node) = call.node else { return };
        let context = self.contexts.get_mut(self.processes[receiver].context);
        let Some(context) = context.filter(|context| context.manager == Some(node)) else { return };
        let (sender, code) = (self.threads[call.sender].vm, self.threads[call.sender].sending.code);
        if !context.observed_codes.contains(&code) {
            return;
        }
        context.revision += 1;
        let may_hold =
            |text: &[u8]| payload.is_none_or(|all| memchr::memmem::find(all, text).is_some());
        for &vm in &context.observers {
            let texts = context.interests.get(&vm);
            if texts
                .is_none_or(|texts| vm != sender && texts.get(&code).is_some_and(|it| may_hold(it)))
            {
                self.effects.push(vm, Effect::Revised);
            }
        }
    }

    pub(crate) fn resign(&mut self, process: ProcessId) {
        if self.is_manager(process) {
            let context = self.processes[process].context;
            self.contexts[context].manager = None;
            self.revise(context);
        }
    }

    /// Where handle 0 leads for this process.
    pub(crate) fn manager_for(&self, process: ProcessId) -> Option<NodeId> {
        self.contexts.get(self.processes[process].context)?.manager
    }

    pub(crate) fn is_manager(&self, process: ProcessId) -> bool {
        self.manager_for(process).is_some_and(|node| self.nodes[node].owner == Some(process))
    }

    pub(crate) fn become_manager(
        &mut self,
        process: ProcessId,
        object: &FlatObject,
        is_bridge: bool,
        euid: u32,
        veto: Option<Errno>,
    ) -> Result<(), Errno> {
        let Process { vm, user, context: id, .. } = self.processes[process];
        if self.contexts.get(id).ok_or(Errno::ENODEV)?.manager.is_some() {
            return Err(Errno::EBUSY);
        }
        veto.map_or(Ok(()), Err)?;
        if !self.claim_context(id, vm, euid) {
            self.effects.push(vm, Effect::ManagerRefused(self.processes[process].identity.pid));
            return Err(Errno::EPERM);
        }
        let node = self.node_for(process, object, Account::own(user))?;
        let flags = &mut self.nodes[node].flags;
        *flags = (*flags & !BRIDGE) | if is_bridge { BRIDGE } else { 0 };
        // The manager's object lives as long as its process, with no handshake.
        for strength in [Strength::Weak, Strength::Strong] {
            let count = &mut self.nodes[node].counts[strength];
            count.local += 1;
            count.owner_holds = true;
        }
        self.install_manager(id, node);
        Ok(())
    }

    /// Returns whether this uid of this VM may manage a context now. If so, no other may later.
    pub(crate) fn claim_context(&mut self, id: ContextId, vm: VmId, euid: u32) -> bool {
        self.contexts.get_mut(id).is_some_and(|context| {
            context.manager.is_none()
                && context
                    .reserved_for
                    .as_ref()
                    .is_none_or(|name| *name == self.vms[vm].config.name)
                && *context.first_manager.get_or_insert((vm, euid)) == (vm, euid)
        })
    }

    pub(crate) fn install_manager(&mut self, id: ContextId, node: NodeId) {
        self.contexts[id].manager = Some(node);
        self.revise(id);
    }
}
