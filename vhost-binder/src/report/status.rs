// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `status`.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use binder_core::{ContextId, ProcessInfo, VmId};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::budgets::{self, BudgetUses, Uid};
use super::{Who, count};
use crate::config::{ShareName, size};
use crate::descriptors::Census;
use crate::dispatcher::{Endpoint, Shared};
use crate::registry::{Entry, Registry};
use crate::share::Share;
use crate::supervision::Counts;
use crate::vm::Activity;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub vms: Vec<VmStatus>,
    contexts: Vec<ContextStatus>,
    pub(super) shares: Vec<SharedService>,
    descriptors: Vec<Descriptors>,
    #[serde(default)]
    windows: Vec<WindowStatus>,
    /// That of the serving process.
    pid: Option<u32>,
    pub(super) reloads: u64,
    pub(super) crashes: u64,
    pub(super) core_lock_seconds: f64,
}

/// The files of one VM that another has stand-ins for.
#[derive(Serialize, Deserialize)]
struct Descriptors {
    from: String,
    to: String,
    /// How many there are of each kind.
    open: BTreeMap<String, usize>,
}

#[derive(Serialize, Deserialize)]
struct WindowStatus {
    vms: [String; 2],
    size: u64,
    used: u64,
    regions: usize,
    /// Those of its VMs whose agents have not announced it.
    missing: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct VmStatus {
    pub name: String,
    pub socket: Option<String>,
    /// `listening`, `connected` (but no driver), `attached` or `paused`.
    pub(super) state: String,
    agent: bool,
    pub(super) traffic: BTreeMap<String, u64>,
    pub(super) virtqueues: BTreeMap<String, u64>,
    pub(super) budgets: BudgetUses,
    uids: Vec<Uid>,
    processes: Vec<ProcessStatus>,
}

#[derive(Serialize, Deserialize)]
struct ProcessStatus {
    name: String,
    pid: i32,
    uid: u32,
    /// `None` for one that the guest has added to binderfs.
    device: Option<String>,
    threads: usize,
    idle_threads: usize,
    nodes: usize,
    handles: usize,
    buffers: usize,
    queued: usize,
    frozen: bool,
}

impl ProcessStatus {
    fn absorb(&mut self, other: &Self) {
        self.threads += other.threads;
        self.idle_threads += other.idle_threads;
        self.nodes += other.nodes;
        self.handles += other.handles;
        self.buffers += other.buffers;
        self.queued += other.queued;
    }
}

#[derive(Serialize, Deserialize)]
struct ContextStatus {
    device: String,
    vms: Vec<String>,
    manager: Option<Who>,
    /// A daemon that has not been reloaded since an upgrade may not say.
    #[serde(default)]
    bridged: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SharedService {
    pub service: String,
    pub from: String,
    pub to: String,
    #[serde(rename = "as")]
    pub name_there: String,
    pub device: String,
    pub live: bool,
    state: String,
}

impl Status {
    pub fn gather(registry: &Registry, shares: &[Arc<Share>], counts: Counts) -> Self {
        let shares = shares.iter().map(|share| {
            let ShareName { device, service, from, to, name_there } = share.policy.name.clone();
            let state = share.state.lock().clone();
            let (live, state) =
                (state.is_ok(), state.map_or_else(|why| why.to_string(), |()| "live".into()));
            SharedService { service, from, to, name_there, device, live, state }
        });
        let shares = shares.collect();
        registry.inspect(|entries| {
            let state = |entry: &Entry| {
                let endpoint = registry.dispatcher.lock().endpoints.get(entry.vm.id).cloned();
                match endpoint {
                    Some(Endpoint::Guest(port)) if port.while_running(|_| ()).is_some() => {
                        "attached"
                    }
                    Some(_) => "paused",
                    None if entry.device.is_some() => "connected",
                    None => "listening",
                }
            };
            let states: Vec<&str> = entries.iter().map(state).collect();
            let census = registry.dispatcher.relay.census();
            let core_lock_seconds = registry.dispatcher.time_locked().as_secs_f64();
            let shared = registry.dispatcher.lock();
            let processes = shared.core.processes();
            let mut uids =
                budgets::of_uids(entries.iter().map(|entry| &*entry.vm), &shared, &census);
            let vms = entries.iter().zip(states).map(|(entry, state)| VmStatus {
                uids: uids.remove(&entry.vm.id).unwrap_or_default(),
                ..vm(entry, state, &shared, &processes, &census)
            });
            Self {
                vms: vms.collect(),
                contexts: contexts(entries, &shared, &processes),
                shares,
                descriptors: descriptors(entries, &census),
                windows: windows(&census),
                pid: Some(std::process::id()),
                reloads: counts.reloads,
                crashes: counts.crashes,
                core_lock_seconds,
            }
        })
    }
}

fn vm(
    entry: &Entry,
    state: &str,
    shared: &Shared,
    processes: &[ProcessInfo],
    census: &Census,
) -> VmStatus {
    let (vm, sent) = (&entry.vm, shared.core.traffic(entry.vm.id));
    let traffic = [
        ("calls", sent.calls),
        ("oneway_calls", sent.oneway_calls),
        ("replies", sent.replies),
        ("bytes", sent.bytes),
        ("failures", sent.failures),
        ("over_budget", sent.over_budget),
    ];
    let Activity { requests, kicks, interrupts } = &vm.activity;
    let virtqueues = [("requests", requests), ("kicks", kicks), ("interrupts", interrupts)];
    let describe = |info: &ProcessInfo| ProcessStatus {
        name: info.party.name.to_string(),
        pid: info.party.pid,
        uid: info.uid,
        device: vm.devices.iter().find(|it| it.context == info.context).map(|it| it.name.clone()),
        threads: info.threads,
        idle_threads: info.idle,
        nodes: info.nodes,
        handles: info.handles,
        buffers: info.buffers,
        queued: info.queued,
        frozen: info.is_frozen,
    };
    let mut processes: Vec<ProcessStatus> =
        processes.iter().filter(|info| info.vm == vm.id).map(describe).collect();
    processes.sort_by_key(|process| (process.pid, process.device.clone()));
    // A bridge opens a device once for each process that it stands for.
    let is_bridged =
        |name: &str| vm.context(name.as_bytes()).is_some_and(|it| shared.core.is_bridged(it));
    processes.dedup_by(|next, first| {
        let is_same = (next.pid, &next.device) == (first.pid, &first.device);
        let merges = is_same && first.device.as_deref().is_some_and(is_bridged);
        merges.then(|| first.absorb(next)).is_some()
    });
    VmStatus {
        name: vm.name.clone(),
        socket: entry.socket.as_ref().map(|path| path.to_string_lossy().into()),
        state: state.into(),
        agent: census.agents.contains(&vm.id),
        traffic: traffic.into_iter().map(|(name, count)| (name.into(), count)).collect(),
        virtqueues: virtqueues.map(|(name, counter)| (name.into(), counter.get())).into(),
        budgets: budgets::of_vm(vm, shared, census),
        uids: Vec::new(),
        processes,
    }
}

fn descriptors(entries: &[Entry], census: &Census) -> Vec<Descriptors> {
    let name = |id: VmId| Some(entries.iter().find(|entry| entry.vm.id == id)?.vm.name.clone());
    let pairs = census.open.iter().filter_map(|(&(from, to), kinds)| {
        let open = kinds.iter().map(|(&kind, &count)| (kind.into(), count)).collect();
        Some(Descriptors { from: name(from)?, to: name(to)?, open })
    });
    pairs.collect()
}

fn windows(census: &Census) -> Vec<WindowStatus> {
    let windows = census.windows.iter().map(|window| {
        let (vms, size) = (window.setting.vms.clone(), window.setting.size);
        let missing = vms.iter().zip(&window.sides).filter(|(_, side)| side.number.is_none());
        let missing = missing.map(|(name, _)| name.clone()).collect();
        WindowStatus { vms, size, used: window.used(), regions: window.regions.len(), missing }
    });
    windows.sorted_by(|one, other| one.vms.cmp(&other.vms)).collect()
}

fn contexts(entries: &[Entry], shared: &Shared, processes: &[ProcessInfo]) -> Vec<ContextStatus> {
    let mut contexts: BTreeMap<(&str, ContextId), ContextStatus> = BTreeMap::new();
    for Entry { vm, .. } in entries {
        for device in &vm.devices {
            let context = contexts.entry((&device.name, device.context)).or_insert_with(|| {
                let manager =
                    processes.iter().find(|info| info.is_manager && info.context == device.context);
                ContextStatus {
                    device: device.name.clone(),
                    vms: Vec::new(),
                    manager: manager.map(|info| (&info.party).into()),
                    bridged: shared.core.is_bridged(device.context),
                }
            });
            context.vms.push(vm.name.clone());
        }
    }
    contexts.into_values().collect()
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.vms.iter().try_for_each(|vm| writeln!(f, "{vm}"))?;
        for ContextStatus { device, vms, manager, bridged } in &self.contexts {
            let verb = if *bridged { "bridged" } else { "managed" };
            let manager =
                manager.as_ref().map_or("no manager".into(), |it| format!("{verb} by {it}"));
            writeln!(f, "context {device} of {}: {manager}", vms.join(", "))?;
        }
        for Descriptors { from, to, open } in &self.descriptors {
            let kinds = open.iter().map(|(kind, &number)| count(number, kind)).join(", ");
            writeln!(f, "descriptors of {from} that are open in {to}: {kinds}")?;
        }
        for WindowStatus { vms: [one, other], size, used, regions, missing } in &self.windows {
            let (size, used) = (size::show(*size), size::show(*used));
            let regions = count(*regions, "region");
            write!(f, "window of {one} and {other}: {used} of {size} in {regions}")?;
            missing.iter().try_for_each(|vm| write!(f, "; {vm} has not taken it up"))?;
            writeln!(f)?;
        }
        for SharedService { service, from, to, name_there, state, .. } in &self.shares {
            let renamed =
                if name_there == service { String::new() } else { format!(" as {name_there}") };
            writeln!(f, "share {service} from {from} to {to}{renamed}: {state}")?;
        }
        let Self { reloads, crashes, .. } = self;
        self.pid.map_or(Ok(()), |pid| {
            writeln!(f, "serving process {pid}: reloads {reloads}, crashes {crashes}")
        })
    }
}

impl fmt::Display for VmStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let socket = self.socket.as_deref().unwrap_or("its descriptor");
        writeln!(f, "VM {}: {} on {socket}", self.name, self.state)?;
        if self.state == "attached" && !self.agent {
            writeln!(f, "  it has no agent, so no file descriptor passes to it or from it")?;
        }
        if self.state == "attached" && self.processes.is_empty() {
            writeln!(
                f,
                "  no program has a device of ours open; if it uses Linux's own binder, it needs a \
                 bridge, or its /dev/binder has to lead to ours"
            )?;
        }
        let traffic = self.traffic.iter().map(|(name, count)| format!("{name} {count}"));
        writeln!(f, "  sent: {}", traffic.format(", "))?;
        if self.processes.is_empty() {
            return Ok(());
        }
        writeln!(f, "  budgets: {}", budgets::in_use(&self.budgets))?;
        for Uid { uid, app, budgets } in &self.uids {
            let kind = if *app { "app" } else { "system" };
            writeln!(f, "    uid {uid} ({kind}): {}", budgets::in_use(budgets))?;
        }
        writeln!(
            f,
            "      PID      UID  DEVICE     THREADS  IDLE  QUEUED  NODES  HANDLES  BUFFERS  NAME"
        )?;
        for process @ ProcessStatus { name, pid, uid, threads, idle_threads, .. } in &self.processes
        {
            let ProcessStatus { queued, nodes, handles, buffers, .. } = process;
            let device = process.device.as_deref().unwrap_or("(private)");
            let frozen = if process.frozen { " (frozen)" } else { "" };
            write!(f, "  {pid:7}  {uid:7}  {device:9}  {threads:7}  {idle_threads:4}")?;
            writeln!(f, "  {queued:6}  {nodes:5}  {handles:7}  {buffers:7}  {name}{frozen}")?;
        }
        Ok(())
    }
}
