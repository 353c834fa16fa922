// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Whether the daemon really sees a guest's memory.
//!
//! A VMM may leave memory out of its table. It may also pass the file behind a private mapping, and
//! the daemon then reads the file while the guest reads its own copy. Only a value that the guest
//! has just written tells the two apart, so a driver probes each region before it uses it.

use rustix::fs::{SeekFrom, seek};
use virtio_binder_protocol::{Probe, ProbeAnswer};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryRegion, MemoryRegionAddress};

use super::{GuestMemoryMmap, GuestRegionMmap, Span, span_of};
use crate::vm::Vm;

pub const SHARE_MEMORY: &str = "start it with shared memory, as `vhost-binder attach-args` shows, \
    and share each DIMM and NUMA node too (QEMU: share=on)";

/// The unit in which memory is looked at.
pub(super) const PAGE: u16 = 4096;

pub fn probe(vm: &Vm, memory: &GuestMemoryMmap, Probe { address, value }: Probe) -> ProbeAnswer {
    let visible = memory.read_obj::<u64>(GuestAddress(address)).is_ok_and(|read| read == value);
    if !visible {
        report(vm, memory, address, "so its driver has to copy, or use other memory");
    }
    let (first, last) = span_at(memory, address).into_inner();
    ProbeAnswer { first, last, visible: visible.into(), reserved: 0 }
}

/// Logs the memory that the daemon cannot see, what follows from that, and the cure.
pub fn report(vm: &Vm, memory: &GuestMemoryMmap, address: u64, outcome: &str) {
    let (first, last) = span_at(memory, address).into_inner();
    if memory.address_in_range(GuestAddress(address)) {
        vm.warn(format_args!(
            "its memory from {first:#x} to {last:#x} is not shared with the daemon, {outcome}; \
             {SHARE_MEMORY}"
        ));
    } else {
        vm.warn(format_args!(
            "its VMM has not passed the memory at {address:#x} to the daemon, {outcome}; \
             unless that is a device's memory, {SHARE_MEMORY}"
        ));
    }
}

/// The region that holds an address, or else the gap between regions that does.
fn span_at(memory: &GuestMemoryMmap, address: u64) -> Span {
    memory.find_region(GuestAddress(address)).map(span_of).unwrap_or_else(|| {
        let spans = || memory.iter().map(span_of);
        let below = spans().map(|span| *span.end()).filter(|&end| end < address).max();
        let above = spans().map(|span| *span.start()).filter(|&start| start > address).min();
        below.map_or(0, |end| end + 1)..=above.map_or(u64::MAX, |start| start - 1)
    })
}

/// Whether no region holds the address, or the whole of that region reads as zeros. Memory that a
/// running guest uses never does, but a new file behind a private mapping does.
pub fn is_blank(memory: &GuestMemoryMmap, address: u64) -> bool {
    let Some(region) = memory.find_region(GuestAddress(address)) else { return true };
    let next = |offset: &u64| next_data(region, offset.checked_add(PAGE.into())?);
    let mut data = std::iter::successors(next_data(region, 0), next);
    is_zero(region, address - region.start_addr().0) && data.all(|offset| is_zero(region, offset))
}

fn is_zero(region: &GuestRegionMmap, offset: u64) -> bool {
    let mut bytes = [0; PAGE as usize];
    region.read(&mut bytes, MemoryRegionAddress(offset)).is_err() || bytes == [0; PAGE as usize]
}

/// The first offset from this one on that is in no hole of the region's file. Reading a hole would
/// fill it.
fn next_data(region: &GuestRegionMmap, offset: u64) -> Option<u64> {
    let found = region.file_offset().map_or(Some(offset), |file| {
        match seek(file.file(), SeekFrom::Data(file.start().checked_add(offset)?)) {
            Ok(position) => position.checked_sub(file.start()),
            Err(error) => (error != rustix::io::Errno::NXIO).then_some(offset),
        }
    });
    found.filter(|&offset| offset < region.len())
}
