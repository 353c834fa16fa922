// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The devices that a guest has added through binderfs. Each counts against whoever first opens it.

use std::collections::BTreeMap;

use binder_core::{ContextId, Core, Tally, User};

use crate::vm::{Spent, Vm};

#[derive(Clone, Default)]
pub struct PrivateDevices {
    /// By the driver's instance number.
    pub contexts: BTreeMap<u32, (ContextId, User)>,
    pub tally: Tally,
}

impl PrivateDevices {
    pub fn open(
        &mut self,
        core: &mut Core,
        vm: &Vm,
        instance: u32,
        user: User,
    ) -> Result<ContextId, Spent> {
        if let Some(&(context, _)) = self.contexts.get(&instance) {
            return Ok(context);
        }
        let budgets = &vm.policy.budgets;
        self.tally
            .check(user, 1, budgets.private_devices as usize, &budgets.parts)
            .map_err(|shortage| Spent::new("private_devices", shortage))?;
        Ok(self.add(core, instance, user))
    }

    /// The instance is new, and fits the budget.
    pub fn add(&mut self, core: &mut Core, instance: u32, user: User) -> ContextId {
        self.tally.add(user, 1);
        let context = core.add_context(None);
        self.contexts.insert(instance, (context, user));
        context
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, ContextId, User)> {
        self.contexts.iter().map(|(&instance, &(context, user))| (instance, context, user))
    }

    pub fn forget(&mut self, core: &mut Core, instance: u32) {
        if let Some((context, user)) = self.contexts.remove(&instance) {
            self.tally.remove(user, 1);
            core.remove_context(context);
        }
    }

    pub fn forget_all(self, core: &mut Core) {
        self.contexts.into_values().for_each(|(context, _)| core.remove_context(context));
    }
}
