// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `virtio-binder-bridge [DEVICE...]`

use std::os::fd::RawFd;
use std::process::ExitCode;

use virtio_binder_bridge::{Side, join, log};

const USAGE: &str = "\
Usage: virtio-binder-bridge [DEVICE...]

Joins Linux's /dev/DEVICE to vhost-binder's /dev/virtio-DEVICE, so that this VM can share services
with others. By default it joins those of binder, hwbinder and vndbinder that both drivers have and
that own_manager lists for this VM. It prints `ready`, and runs until the host's daemon is lost.";

/// Android's init gives a service no standard error, but opens the kernel's log if asked to.
fn adopt_kernel_log() {
    let inherited = std::env::var("ANDROID_FILE__dev_kmsg").ok();
    if let Some(fd) = inherited.and_then(|number| number.parse::<RawFd>().ok()) {
        // SAFETY: this takes no pointer, and standard error stays open.
        unsafe { libc::dup2(fd, libc::STDERR_FILENO) };
    }
}

fn run(asked: &[String]) -> Result<(), String> {
    let has_both =
        |name: &&str| [Side::Local, Side::Remote].iter().all(|it| it.path(name).exists());
    let names: Vec<&str> = match asked {
        [] => ["binder", "hwbinder", "vndbinder"].into_iter().filter(has_both).collect(),
        _ => asked.iter().map(String::as_str).collect(),
    };
    if names.is_empty() {
        return Err("there is no /dev/binder with a /dev/virtio-binder beside it; \
                    load virtio_binder after Linux's driver"
            .into());
    }
    let mut refused = Vec::new();
    for name in &names {
        if !join(name).map_err(|error| format!("{name}: {error}"))? {
            refused.push(*name);
        }
    }
    if refused.len() == names.len() || !(asked.is_empty() || refused.is_empty()) {
        let list = refused.join(", ");
        return Err(format!("the host's configuration does not list {list} in own_manager"));
    }
    println!("ready");
    loop {
        std::thread::park();
    }
}

fn main() -> ExitCode {
    adopt_kernel_log();
    let asked: Vec<String> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into()).collect();
    if let Some(option) = asked.iter().find(|word| word.starts_with('-')) {
        println!("{USAGE}");
        return if matches!(&**option, "-h" | "--help") { ExitCode::SUCCESS } else { 2.into() };
    }
    run(&asked).map_or_else(
        |why| {
            log(format_args!("{why}"));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
