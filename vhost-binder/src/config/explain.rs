// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What `--check` prints: the meaning of a configuration, with the defaults filled in.

use std::fmt::{self, Display, Formatter};

use itertools::Itertools;

use super::budgets::Budgets;
use super::flag::Socket;
use super::{Config, ShareName, SharePolicy, VmPolicy, WindowPolicy, size};

pub struct Explanation<'a>(pub &'a Config);

impl Display for Explanation<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let config = self.0;
        if config.vms.is_empty() {
            writeln!(f, "there is no [[vm]], so the daemon would only wait for `vm add`")?;
        }
        for vm in &config.vms {
            let socket =
                vm.socket.as_ref().map_or("no socket until `vm add`".into(), Socket::to_string);
            writeln!(f, "VM {}: {socket}", vm.name)?;
            if let Some(group) = config.socket_group(vm) {
                writeln!(f, "  the group {group} may open its socket")?;
            }
            devices(f, config, vm)?;
            calls(f, config, vm)?;
            identity(f, vm)?;
            let limits = vm.budgets.limits().zip(config.budgets.limits());
            let own =
                limits.filter(|(own, usual)| own != usual).map(|(own, _)| budget(own)).join(", ");
            if !own.is_empty() {
                writeln!(f, "  budgets of its own: {own}")?;
            }
        }
        for SharePolicy { name, starts_service, .. } in &config.shares {
            let ShareName { service, from, to, name_there, .. } = name;
            let start = if *starts_service { ", and have it started" } else { "" };
            writeln!(f, "share {service} from {from} to {to} as {name_there}{start}")?;
        }
        config.windows.iter().try_for_each(|policy| window(f, policy))?;
        let fate = if config.refuses_unlisted { "is refused" } else { "may call all others" };
        writeln!(f, "a VM that the file does not list {fate}")?;
        writeln!(f, "budgets of each VM:")?;
        config.budgets.limits().try_for_each(|limit| writeln!(f, "  {}", budget(limit)))
    }
}

fn devices(f: &mut Formatter<'_>, config: &Config, vm: &VmPolicy) -> fmt::Result {
    for (device, index) in config.devices(vm) {
        let Some(context) = index.map(|index| &config.contexts[index]) else {
            writeln!(f, "  {device}: its own manager")?;
            continue;
        };
        let others = names(config, vm, |other| context.includes(other));
        let manager = context.manager.as_deref().unwrap_or("the first VM to ask");
        writeln!(f, "  {device}: shared with [{others}], managed by {manager}")?;
    }
    Ok(())
}

fn calls(f: &mut Formatter<'_>, config: &Config, vm: &VmPolicy) -> fmt::Result {
    let callees = names(config, vm, |other| vm.can_call(&other.name));
    let later = if vm.may_call.is_none() { ", and any VM that is added" } else { "" };
    writeln!(f, "  may call [{callees}]{later}")?;
    if !vm.passes_descriptors {
        writeln!(f, "  no file descriptor passes to it or from it")?;
    }
    writeln!(f, "  may be called by [{}]", names(config, vm, |other| other.can_call(&vm.name)))
}

fn identity(f: &mut Formatter<'_>, vm: &VmPolicy) -> fmt::Result {
    let (context, nice) = (&vm.security_context, vm.best_nice);
    writeln!(
        f,
        "  in other VMs, its callers have the context {context} and lend nice {nice} at best"
    )?;
    if vm.best_rt_priority > 0 {
        writeln!(f, "    a real-time caller lends priority {} at best", vm.best_rt_priority)?;
    }
    for (own, there) in &vm.uid_map {
        let (first, last) = (own.start(), own.end());
        if first == last {
            writeln!(f, "    uid {first} shows as {there}")?;
        } else {
            let end = there.saturating_add(last - first);
            writeln!(f, "    uids {first} to {last} show as {there} to {end}")?;
        }
    }
    writeln!(f, "    every {}uid shows as 65534", if vm.uid_map.is_empty() { "" } else { "other " })
}

fn window(f: &mut Formatter<'_>, window: &WindowPolicy) -> fmt::Result {
    let trusted = window.vms.iter().zip(window.trusted).filter(|it| it.1).map(|it| it.0).join(", ");
    write!(f, "window of {} between {}", size::show(window.size), window.vms.join(" and "))?;
    writeln!(f, ", which trusts [{trusted}] to keep read-only memory read-only")
}

/// The VMs other than `vm` that pass a test.
fn names(config: &Config, vm: &VmPolicy, test: impl Fn(&VmPolicy) -> bool) -> String {
    let others = config.vms.iter().filter(|other| other.name != vm.name && test(other));
    others.map(|other| &*other.name).join(", ")
}

fn budget((name, limit): (&str, u64)) -> String {
    let limit = if Budgets::counts_bytes(name) { size::show(limit) } else { limit.to_string() };
    format!("{name} {limit}")
}
