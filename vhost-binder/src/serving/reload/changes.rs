// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Which changes of the configuration can apply to the saved state. A VM counts as running here
//! while its driver is attached.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow, bail, ensure};
use binder_core::{ContextId, Core};

use super::state::{SavedState, SavedVm};
use crate::config::{Config, ShareName};

/// Changes the core's shared contexts to those of `config`, and returns them in its order.
pub fn apply(config: &Config, state: &SavedState, core: &mut Core) -> Result<Vec<ContextId>> {
    let (running, stopped): (Vec<_>, Vec<_>) = state.vms.iter().partition(|vm| vm.has_driver());
    let mut kept = vec![None; config.contexts.len()];
    for vm in &running {
        check_terms(config, vm)?;
        if let Some(device) = keep_contexts(config, vm, &mut kept).pop() {
            let name = &vm.name;
            bail!(
                "VM {name} is running, so its device {device} cannot move to another context; stop it first"
            );
        }
    }
    // A context remembers who may manage it, so it is worth keeping for these too.
    for vm in stopped {
        keep_contexts(config, vm, &mut kept);
    }
    for share in state.shares.iter().filter(|share| share.has_registered()) {
        let ShareName { service, from, to, .. } = &share.name;
        if running.iter().any(|vm| vm.name == *to)
            && !config.shares.iter().any(|policy| share.name == policy.name)
        {
            bail!(
                "the share of {service} from {from} to {to} cannot be removed, because the manager \
                 of {to} would keep the service; stop the service or VM {to} first"
            );
        }
    }
    for &context in state.contexts.iter().filter(|&&context| !kept.contains(&Some(context))) {
        core.remove_context(context);
    }
    let contexts = config.contexts.iter().zip(kept).map(|(policy, kept)| {
        let (context, manager) =
            (kept.unwrap_or_else(|| core.add_context(None)), policy.manager.as_deref());
        core.reserve_context(context, manager).map(|()| context).map_err(|_| {
            let (device, name) = (&policy.device, manager.unwrap_or_default());
            anyhow!("the manager of {device} cannot become VM {name} while another VM runs it; stop that manager first")
        })
    });
    contexts.collect()
}

/// A driver learns these once, when it attaches.
fn check_terms(config: &Config, vm: &SavedVm) -> Result<()> {
    let policy = config.policy(&vm.name);
    let had: BTreeSet<String> = vm.devices.iter().map(|device| device.name.clone()).collect();
    let wanted = config.devices(&policy).into_iter().map(|(name, _)| name).collect();
    let running = format!("VM {} is running", vm.name);
    if let Some(device) = had.symmetric_difference(&wanted).next() {
        bail!("{running}, so it cannot gain or lose the device {device}; stop it first");
    }
    let frozen = |budget: &str| format!("{running}, so its {budget} cannot change; stop it first");
    ensure!(policy.budgets.request_bytes == vm.request_bytes, frozen("request_bytes"));
    ensure!(policy.budgets.parts.first_app_uid == vm.first_app_uid, frozen("first_app_uid"));
    Ok(())
}

/// Lets each of a VM's shared contexts stand for the one that `config` now gives that device, unless
/// either is taken. Returns the devices whose context would change.
fn keep_contexts(config: &Config, vm: &SavedVm, kept: &mut [Option<ContextId>]) -> Vec<String> {
    let mut moved = Vec::new();
    for (name, index) in config.devices(&config.policy(&vm.name)) {
        let Some(had) = vm.devices.iter().find(|device| device.name == name) else { continue };
        let context = Some(had.context);
        match (index, had.is_private) {
            (None, true) => {}
            (Some(index), false) if kept[index] == context => {}
            (Some(index), false) if kept[index].is_none() && !kept.contains(&context) => {
                kept[index] = context
            }
            _ => moved.push(name),
        }
    }
    moved
}
