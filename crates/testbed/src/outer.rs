// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! cloud-hypervisor and crosvm need KVM, and a few tests need root. Where those are not to be had,
//! the whole program runs again in an emulated guest that has both, and that sees the host's files
//! but cannot change them.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::host::{INSIDE, is_inside_outer_guest};
use crate::kernel::OUTER_MODULES;
use crate::{Accelerator, Driver, Guest, GuestSpec, Kernel, KernelChoice, Vmm, host, programs};

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// Runs this program with `arguments` in an outer guest and returns its status, if these guests
/// cannot run here.
pub fn rerun(
    guests: &[GuestSpec],
    kernel: &KernelChoice,
    arguments: impl IntoIterator<Item = String>,
) -> Result<Option<u8>> {
    if guests.iter().all(|guest| guest.vmm == Vmm::Qemu)
        || is_inside_outer_guest()
        || Accelerator::get() == Accelerator::Kvm
    {
        return Ok(None);
    }
    // Nothing can be built in there.
    programs::daemon()?;
    guests.iter().try_for_each(|guest| guest.prepare(kernel))?;
    host::progress(
        "cloud-hypervisor and crosvm need KVM, so everything runs inside an outer guest",
    );
    run_inside(guests, kernel, arguments).map(Some)
}

/// For the start of a test that needs root. Any other user gets true, once the test has passed in an
/// outer guest.
pub fn has_passed_as_root() -> Result<bool> {
    if rustix::process::geteuid().is_root() {
        return Ok(false);
    }
    let test = std::thread::current().name().context("a test's thread has its name")?.into();
    let status = run_inside(&[], &KernelChoice::default(), ["--exact".into(), test])?;
    ensure!(status == 0, "it has failed as root in a guest");
    Ok(true)
}

fn run_inside(
    guests: &[GuestSpec],
    kernel: &KernelChoice,
    arguments: impl IntoIterator<Item = String>,
) -> Result<u8> {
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
    let longest = guests.iter().map(|guest| guest.timeout).max().unwrap_or_default();
    // It has one vCPU, because two crash QEMU's emulation of nested guests.
    let spec = GuestSpec {
        driver: Driver::None,
        modules: OUTER_MODULES.into(),
        memory: guests.iter().fold(1024, |sum, guest| guest.memory.saturating_add(sum)),
        command,
        stream: Some(String::new()),
        timeout: longest + Duration::from_secs(600),
        vmm_arguments: [
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ]
        .map(String::from)
        .into(),
        ..GuestSpec::new("outer")
    };
    let own = if kernel.kernel.is_some() { kernel.clone() } else { KernelChoice::default() };
    let mut guest = Guest::boot(&spec, &Kernel::obtain(&own)?, None, None)?;
    Ok(guest.wait().with_context(|| guest.report())?.status)
}
