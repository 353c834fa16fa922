// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! How each VMM is started. The binder device and the memory come from `vhost-binder attach-args`,
//! as they do for a user, and a VMM that takes windows as files starts through `with-windows`.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::firmware;
use crate::vmm::migration::Past;
use crate::vmm::tsc;
use crate::{Accelerator, Arch, Daemon, Driver, GuestSpec, Kernel, Vmm, host};

impl Vmm {
    fn attachment(self, spec: &GuestSpec, daemon: Option<&Daemon>) -> Result<String> {
        let Some(daemon) = daemon else { return Ok(format!("-m {}", spec.memory)) };
        let vmm: &[&str] = match self {
            Self::Qemu => &["qemu"],
            Self::CloudHypervisor => &["cloud-hypervisor"],
            Self::CloudHypervisorFs => &["cloud-hypervisor", "--carrier"],
            Self::Crosvm => &["crosvm"],
        };
        let memory = format!("--memory={}", spec.memory);
        let line =
            daemon.ask(&[&["attach-args", &memory, "--vmm"], vmm, &["--", &spec.name]].concat())?;
        Ok(spec
            .attach_edits
            .iter()
            .fold(line.trim_end().into(), |line: String, (old, new)| line.replace(old, new)))
    }

    /// The guest's console goes to standard error, and its shell is on standard input and output.
    pub(crate) fn command(
        self,
        spec: &GuestSpec,
        daemon: Option<&Daemon>,
        Kernel { image: kernel, arch, .. }: &Kernel,
        [initramfs, control]: [&Path; 2],
        past: Option<&Past>,
    ) -> Result<Command> {
        ensure!(
            self == Self::Qemu || daemon.is_some(),
            "only QEMU boots a guest without our driver"
        );
        // A busy host can make the kernel's timer check fail. The rest only saves time.
        let append = "loglevel=5 panic=-1 oops=panic security=selinux no_timer_check tsc=reliable \
                      cryptomgr.notests";
        let ports = if arch.is_native() { "console=ttyS0" } else { "console=ttyAMA0 shell=ttyS0" };
        // A nested guest warns of the sizes that QEMU's emulation gives for XSAVE.
        let xsave = if host::is_inside_outer_guest() { " noxsave" } else { "" };
        let preempt = if spec.preemptible { " preempt=full" } else { "" };
        // While Linux patches its code, another of QEMU's emulated x86 CPUs may go on running the
        // temporary `int3`, which is fatal. That is a race in QEMU 7.2, which needs no binder and
        // shows as `Oops: int3`. Most patches come at boot, so init starts the other CPUs.
        let is_emulated_x86 = arch.is_native() && spec.accelerator() == Accelerator::Tcg;
        // In a machine with room for only one CPU, the emulator drops the guest's memory barriers,
        // and so a virtqueue now and then loses an interrupt. Linux is told to ignore that room.
        let is_emulated = self == Self::Qemu && (is_emulated_x86 || !arch.is_native());
        let needs_spare_socket = is_emulated && spec.cpus == 1 && spec.driver != Driver::None;
        let boot_cpus = match spec.cpus {
            _ if needs_spare_socket => " nr_cpus=1",
            2.. if is_emulated_x86 => " maxcpus=1",
            _ => "",
        };
        let clock =
            if is_emulated_x86 { format!(" tsc_early_khz={}", tsc::khz()) } else { String::new() };
        let append = &format!("{ports} {append}{xsave}{preempt}{boot_cpus}{clock}");
        let disk = control.with_file_name("disk");
        let (cpus, control) = (spec.cpus.to_string(), control.display());
        let mut command = host::command("sh");
        let saved = past.and_then(|past| past.file.as_deref());
        let is_cloud_hypervisor = matches!(self, Self::CloudHypervisor | Self::CloudHypervisorFs);
        let attachment = self.attachment(spec, daemon)?;
        // cloud-hypervisor takes all else from the VM that it continues.
        let options = if is_cloud_hypervisor && past.is_some() { "" } else { &attachment };
        command.args(["-fc", &format!("exec \"$@\" {options}"), "sh"]);
        if let Some(daemon) = daemon.filter(|_| attachment.contains("=/proc/self/fd/")) {
            command.arg(daemon.command().get_program()).args(["with-windows", "--socket"]);
            command.arg(daemon.socket(&spec.name)).arg("--");
        }
        command.args(spec.program(*arch)?);
        match self {
            Self::Qemu => {
                command.args(past.iter().flat_map(|_| ["-incoming", "defer"]));
                command.args(["-nodefaults", "-no-user-config", "-display", "none"]);
                command.args((!spec.reboots).then_some("-no-reboot"));
                // A kernel without ACPI finds only one CPU in each socket.
                let most = if needs_spare_socket { 2 } else { spec.cpus };
                command.args(["-smp", &format!("{cpus},sockets={most},maxcpus={most}")]);
                command.args([
                    "-chardev",
                    "file,id=console,path=/dev/stderr,append=on",
                    "-serial",
                    "chardev:console",
                ]);
                command.args(["-chardev", "stdio,id=shell,signal=off"]);
                command.args(qemu_machine(*arch, spec).split(' '));
                command.args(["-qmp", &format!("unix:{control},server=on,wait=off")]);
                if spec.uefi {
                    firmware::add_arguments(&mut command, [kernel, initramfs, &disk], append)?;
                } else {
                    command
                        .args(["-append", append, "-initrd"])
                        .arg(initramfs)
                        .arg("-kernel")
                        .arg(kernel);
                }
            }
            Self::CloudHypervisor | Self::CloudHypervisorFs if past.is_some() => {
                command.args(["--api-socket", &format!("path={control}")]);
                if let Some(saved) = saved {
                    let (saved, options) = (saved.display(), spec.restore_options);
                    command.args([
                        "--restore",
                        &format!("source_url=file://{saved},resume=true{options}"),
                    ]);
                }
            }
            Self::CloudHypervisor | Self::CloudHypervisorFs => {
                command.args([
                    "--cpus",
                    &format!("boot={cpus}"),
                    "--api-socket",
                    &format!("path={control}"),
                ]);
                // It has one serial port. And it reboots a guest that panics, so that has to hang.
                command.args(["--serial", "file=/dev/stderr", "--console", "tty"]);
                // A restored guest's clock leaps ahead, which Linux would report as a stall.
                let own = "shell=hvc0 panic=0 rcupdate.rcu_cpu_stall_suppress=1 nosoftlockup";
                command
                    .args(["--cmdline", &format!("{append} {own}"), "--initramfs"])
                    .arg(initramfs)
                    .arg("--kernel")
                    .arg(kernel);
            }
            Self::Crosvm => {
                command.args(["--log-level=warn", "run"]);
                command.args(saved.iter().flat_map(|saved| [Path::new("--restore"), saved]));
                // Its sandbox needs this directory.
                command.args((!Path::new("/var/empty").is_dir()).then_some("--disable-sandbox"));
                command.args(["--cpus", &cpus, "--socket", &control.to_string()]);
                command.args([
                    "--serial",
                    "type=file,path=/dev/stderr,num=1",
                    "--serial",
                    "type=stdout,num=2,stdin",
                ]);
                command.args(["--params", append, "--initrd"]).arg(initramfs).arg(kernel);
            }
        }
        command.args(&spec.vmm_arguments);
        Ok(command)
    }
}

/// The board, the processor, and the port for the shell.
fn qemu_machine(arch: Arch, spec: &GuestSpec) -> String {
    if !arch.is_native() {
        // This processor has pages of 16 KiB and 32-bit programs. It lacks pointer authentication,
        // which is slow to emulate. The board has only one serial port.
        return "-machine virt -accel tcg -cpu neoverse-n1 -device pci-serial,chardev=shell".into();
    }
    let accelerator = spec.accelerator();
    let cpu = match accelerator {
        Accelerator::Kvm => "host",
        // An outer guest needs the emulated SVM.
        Accelerator::Tcg if spec.driver == Driver::None => "max",
        Accelerator::Tcg => "qemu64,+cx16,+popcnt,+ssse3,+sse4.1,+sse4.2",
    };
    format!("-machine pc -accel {} -cpu {cpu} -serial chardev:shell", accelerator.name())
}
