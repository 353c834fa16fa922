// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What is valid in a file, but cannot work or is surely unmeant. Files with these faults have
//! always started a daemon, so they earn warnings and no refusal.

use std::collections::BTreeMap;

use super::file::{File, Text};
use super::text::Mistake;
use super::typos::similar;
use super::{Config, ContextPolicy, STANDARD_DEVICES, VmPolicy, paths};

/// Each takes time to place in a large file, and nobody reads more.
const MOST: usize = 50;

/// `config` is what `file` means, with its VMs and contexts in the same order.
pub fn find(file: &File, config: &Config) -> Vec<Mistake> {
    let sockets = file.vm.iter().filter_map(|vm| vm.socket.as_ref()).chain(&file.control);
    let unexpanded =
        sockets.filter_map(|text| Some((text, paths::unexpanded(text.get_ref().as_ref())?)));
    let doubts = unexpanded.chain(mistyped_devices(file)).chain(unreachable_managers(file, config));
    doubts.take(MOST).map(|(text, problem)| Mistake::at(text, problem)).collect()
}

fn mistyped_devices(file: &File) -> impl Iterator<Item = (&Text, String)> {
    let shared = || file.context.iter().map(|context| &context.device);
    let owned = file.vm.iter().flat_map(|vm| &vm.own_manager);
    owned.chain(shared()).filter_map(move |text| {
        let name = text.get_ref().as_str();
        let others = shared().filter(|other| other.span() != text.span()).map(|other| other.get_ref().as_str());
        let meant = similar(name, STANDARD_DEVICES.into_iter().chain(others)).filter(|&meant| meant != name)?;
        // binder1 and binder2 are names that containers use.
        let stem = |name: &'_ str| name.trim_end_matches(|letter: char| !letter.is_alphabetic()).len();
        (name[..stem(name)] != meant[..stem(meant)]).then(|| {
            (text, format!("this makes a new device /dev/{name}, and does nothing for /dev/{meant}; did you mean {meant:?}?"))
        })
    })
}

fn unreachable_managers<'a>(
    file: &'a File,
    config: &'a Config,
) -> impl Iterator<Item = (&'a Text, String)> {
    let mut has_candidate: BTreeMap<usize, bool> = BTreeMap::new();
    let restricted = file.vm.iter().zip(&config.vms).filter(|(_, vm)| vm.may_call.is_some());
    restricted.filter_map(move |(entry, vm)| {
        let mut contexts = config.contexts.iter().enumerate().filter(|(_, it)| it.includes(vm));
        let problem = contexts.find_map(|(index, context)| {
            let (name, device) = (&vm.name, &context.device);
            let cure = format!("to its may_call, or give it own_manager = [{device:?}]");
            if let Some(manager) = &context.manager {
                return (!vm.can_call(manager)).then(|| {
                    format!("{name} may not call {manager}, which runs its service manager on {device}; add {manager:?} {cure}")
                });
            }
            (!*has_candidate.entry(index).or_insert_with(|| can_be_managed(config, context))).then(|| {
                format!("{name} shares {device}, but no VM that all its users may call could run the service manager; add that manager's VM {cure}")
            })
        })?;
        Some((&entry.name, problem))
    })
}

/// Whether all VMs of a context may call one of them.
fn can_be_managed(config: &Config, context: &ContextPolicy) -> bool {
    let members: Vec<&VmPolicy> = config.vms.iter().filter(|vm| context.includes(vm)).collect();
    let restricted: Vec<_> = members.iter().filter(|vm| vm.may_call.is_some()).collect();
    members.iter().any(|manager| restricted.iter().all(|vm| vm.can_call(&manager.name)))
}
