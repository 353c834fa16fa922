// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The core: any requests from three VMs, after which nothing may be left.

use binder_abi::{Ioctl, Return};
use binder_core::{Files, Resource, VmConfig, VmId};

use crate::input::Input;
use crate::world::{Actor, World};

fn add_vm(world: &mut World, index: usize) -> VmId {
    let config = match index {
        0 => VmConfig::new("a"),
        1 => VmConfig::new("b").may_call(["a"]),
        _ => Resource::all()
            .fold(VmConfig::new("c"), |config, resource| config.limit(resource, 3))
            .limit(Resource::MappingPercent, 40),
    };
    world.core.add_vm(config)
}

/// Returns how many replies were sent.
pub fn run(bytes: &[u8]) -> u64 {
    let (mut input, mut world) = (Input::new(bytes), World::new());
    world.has_users = true;
    let mut vms = [0, 1, 2].map(|index| add_vm(&mut world, index));
    // The first and the last are in the same VM.
    let mut processes =
        [0, 1, 2, 3].map(|index: u8| world.open(vms[usize::from(index % 3)], index.into()).0);
    let manager = [Ioctl::SetContextManager(0), Ioctl::BecomeBridge(0)][bytes.len() % 2];
    let _ = world.ioctl((processes[0], 0), manager);
    world.core.set_tracing(true);
    let mut buffers: [Vec<u64>; 4] = Default::default();

    while !input.is_empty() {
        let index = input.below(4);
        let (pid, index) = (index.into(), usize::from(index));
        let actor @ (process, tid): Actor = (processes[index], input.below(3).into());
        let core = &mut world.core;
        match input.below(64) {
            0..30 => {
                let (command, memory) = input.command(buffers[index].pop().unwrap_or(0));
                world.sender.files = Files {
                    token: 1,
                    count: usize::from(input.below(8).saturating_sub(4)),
                    error: None,
                };
                let victim = (input.below(64) == 63)
                    .then_some((index + 1) % 4)
                    .filter(|victim| victim % 3 != index % 3);
                let mut died = None;
                let _ = world.write_with(actor, command, &memory, |core| {
                    died = victim.inspect(|&victim| core.close(processes[victim]))
                });
                died.into_iter()
                    .for_each(|victim| processes[victim] = world.open(vms[victim % 3], 9).0);
            }
            30..50 => {
                _ = world.start_read(actor, input.below(3) > 0, usize::from(input.below(255)) * 4);
            }
            50 => drop(
                core.thread(process, tid)
                    .and_then(|thread| core.accept(thread, &[7; 3][..usize::from(input.below(4))])),
            ),
            51 => drop(core.thread(process, tid).and_then(|thread| core.reject(thread))),
            52 => drop(core.thread(process, tid).map(|thread| core.poll(thread))),
            53 => core.interrupt(process, tid),
            54 => core.flush(process),
            55 => drop(core.begin_freeze(process)),
            56 => drop(core.finish_freeze(process)),
            57 => core.thaw(process),
            58 => drop(world.ioctl(actor, Ioctl::ThreadExit(0))),
            59 if tid % 2 == 0 => drop(world.ioctl(actor, Ioctl::SetContextManager(0))),
            59 => drop(world.ioctl(actor, Ioctl::BecomeBridge(0))),
            60 => drop(world.ioctl(actor, Ioctl::SetMaxThreads(2))),
            61 => drop((core.processes(), core.calls(), core.holdings(process))),
            62 if index % 3 > 0 => {
                core.remove_vm(vms[index]);
                vms[index] = add_vm(&mut world, index);
                processes[index] = world.open(vms[index], pid).0;
            }
            _ => {
                core.close(process);
                processes[index] = world.open(vms[index % 3], pid).0;
            }
        }
        for (process, buffers) in processes.into_iter().zip(&mut buffers) {
            let returns = (0..3).filter_map(|tid| world.finished((process, tid))?.ok()).flatten();
            buffers.extend(returns.filter_map(|value: Return| Some(value.transaction()?.buffer)));
        }
    }
    vms.into_iter().for_each(|vm| world.core.reset_vm(vm));
    assert!(world.core.is_empty());
    vms.into_iter().map(|vm| world.core.traffic(vm).replies).sum()
}
