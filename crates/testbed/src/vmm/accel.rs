// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Chooses between KVM and emulation.
//!
//! On some nested hosts `/dev/kvm` opens, but interprets a guest's kernel-mode code slowly and
//! knows only some instructions. So the choice rests on running such code.

use std::sync::OnceLock;

use anyhow::{Context, Result, bail};
use kvm_bindings::{KVM_MAX_CPUID_ENTRIES, kvm_regs, kvm_segment, kvm_userspace_memory_region};
use kvm_ioctls::{Kvm, VcpuExit};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use crate::host;

/// What runs the guests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accelerator {
    /// The hardware.
    Kvm,
    /// QEMU's emulator.
    Tcg,
}

impl Accelerator {
    /// Probes on first use, and says what it chose.
    pub fn get() -> Self {
        static CHOSEN: OnceLock<Accelerator> = OnceLock::new();
        *CHOSEN.get_or_init(|| match probe() {
            Ok(()) => {
                host::progress("guests run under KVM");
                Self::Kvm
            }
            Err(error) => {
                host::progress(&format!("guests run under TCG emulation, because {error:#}"));
                Self::Tcg
            }
        })
    }

    /// QEMU's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Kvm => "kvm",
            Self::Tcg => "tcg",
        }
    }
}

/// Instructions that any x86-64 CPU runs and that KVM's interpreter does not know.
const CODE: &[u8] = &[
    0x66, 0x48, 0x0f, 0x6e, 0xc0, // movq %rax, %xmm0
    0x66, 0x0f, 0xd4, 0xc0, // paddq %xmm0, %xmm0
    0x66, 0x48, 0x0f, 0x7e, 0xc0, // movq %xmm0, %rax
    0xe6, 0x10, // out %al, $0x10
];

fn probe() -> Result<()> {
    const SIZE: usize = 0x4000;
    let memory: GuestMemoryMmap = GuestMemoryMmap::from_ranges(&[(GuestAddress(0), SIZE)])?;
    memory.write_slice(CODE, GuestAddress(0))?;
    // Three levels of page table, which map the first 2 MiB to themselves.
    for (table, entry) in [(0x1000, 0x2003u64), (0x2000, 0x3003), (0x3000, 0x83)] {
        memory.write_obj(entry, GuestAddress(table))?;
    }

    let kvm = Kvm::new().context("/dev/kvm does not open")?;
    let vm = kvm.create_vm().context("KVM creates no VM")?;
    let region = kvm_userspace_memory_region {
        memory_size: SIZE as u64,
        userspace_addr: memory.get_host_address(GuestAddress(0))? as u64,
        ..Default::default()
    };
    // SAFETY: the region is `memory`, which is declared before `vm` and so outlives it.
    unsafe { vm.set_user_memory_region(region) }?;
    let mut vcpu = vm.create_vcpu(0)?;
    vcpu.set_cpuid2(&kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)?)?;

    let mut special = vcpu.get_sregs()?;
    let segment = kvm_segment { limit: u32::MAX, present: 1, s: 1, g: 1, ..Default::default() };
    special.cs = kvm_segment { selector: 8, type_: 11, l: 1, ..segment };
    special.ss = kvm_segment { selector: 16, type_: 3, db: 1, ..segment };
    // Long mode with paging, and SSE allowed.
    (special.cr0, special.cr3, special.cr4, special.efer) = (0x8000_0033, 0x1000, 0x220, 0x500);
    vcpu.set_sregs(&special)?;
    vcpu.set_regs(&kvm_regs { rax: 21, rflags: 2, ..Default::default() })?;

    match vcpu.run().context("KVM runs no guest")? {
        VcpuExit::IoOut(0x10, [42]) => Ok(()),
        other => bail!("KVM cannot run a guest kernel's code here ({other:?})"),
    }
}
