// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! cloud-hypervisor and crosvm need KVM. Where that does not work, the whole program runs again in
//! an emulated guest that has it, and that sees the host's files but cannot change them.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::host::{INSIDE, is_inside_outer_guest};
use crate::kernel::OUTER_MODULES;
use crate::{Accelerator, Bed, Driver, Guest, GuestSpec, Kernel, KernelChoice, Vmm, host};

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// Runs this program with `arguments` in an outer guest and returns its status, if `vmms` cannot
/// run here. The guests' programs must have been built. `memory` is the sum of theirs, in MiB,
/// and `timeout` the longest.
pub fn rerun(
    vmms: &[Vmm],
    kernel: &KernelChoice,
    memory: u32,
    timeout: Duration,
    arguments: impl IntoIterator<Item = String>,
) -> Result<Option<u8>> {
    if vmms.iter().all(|&vmm| vmm == Vmm::Qemu)
        || is_inside_outer_guest()
        || Accelerator::get() == Accelerator::Kvm
    {
        return Ok(None);
    }
    Bed::prepare(kernel)?;
    host::progress(
        "cloud-hypervisor and crosvm need KVM, so everything runs inside an outer guest",
    );
    let is_needed = |name: &str| {
        name.starts_with("TESTBED_")
            || [
                "PATH",
                "CARGO_TARGET_DIR",
                "RUST_LOG",
                "VHOST_BINDER",
                "CLOUD_HYPERVISOR",
                "CROSVM",
            ]
            .contains(&name)
    };
    let variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    let variables = variables
        .filter(|(name, _)| is_needed(name))
        .map(|(name, value)| format!("{name}={value}"));
    let [directory, program] = [std::env::current_dir()?, std::env::current_exe()?]
        .map(|path| path.to_string_lossy().into_owned());
    let words = ["--chdir".into(), directory, format!("{INSIDE}=1"), "TMPDIR=/dev/shm".into()]
        .into_iter()
        .chain(variables)
        .chain([program])
        .chain(arguments);
    // The files become the real root, because crosvm's sandbox cannot start within a chroot.
    let command = format!(
        "set -e; mkdir /host /dev/shm /dev/pts; ln -s /proc/self/fd/2 /dev/stderr
         mount -t 9p -o ro,trans=virtio,msize=512000,cache=loose host /host
         for name in dev proc sys; do mount -o bind /$name /host/$name; done
         mount -t tmpfs tmpfs /host/dev/shm; mount -t devpts devpts /host/dev/pts
         cd /host; mount --move . /
         chroot . /usr/bin/env {}",
        words.map(|word| quote(&word)).collect::<Vec<_>>().join(" ")
    );
    // It has one vCPU, because two crash QEMU's emulation of nested guests.
    let spec = GuestSpec {
        driver: Driver::None,
        modules: OUTER_MODULES.into(),
        memory: memory.saturating_add(1024),
        command,
        stream: Some(String::new()),
        timeout: timeout + Duration::from_secs(300),
        vmm_arguments: [
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ]
        .map(String::from)
        .into(),
        ..GuestSpec::new("outer")
    };
    let mut guest = Guest::boot(&spec, &Kernel::obtain(&kernel.for_reference())?, None)?;
    Ok(Some(guest.wait().with_context(|| guest.report())?.status))
}
