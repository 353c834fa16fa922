// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The agent of a guest. It starts as root, and gives that up before it hears from anyone.

mod kernel;
mod windows;

use std::io;
use std::process::ExitCode;
use std::sync::Arc;

use rustix::io::Errno;
use rustix::thread::{self, CapabilitySet, CapabilitySets, Gid, Uid};
use virtio_binder_agent::Agent;

use kernel::{Kernel, PATH};
use windows::Windows;

const USAGE: &str = "\
Usage: virtio-binder-agent [--uid UID]

Lets file descriptors pass between this VM and the others of vhost-binder. Start it as root, once
the module virtio_binder is loaded. It stays in the foreground, and prints \"ready\" when it works.

  --uid UID  The user and the group to run as [default: 65534]";

/// Each stand-in and each original takes one or two.
const DESCRIPTORS: libc::rlim_t = 1 << 16;

fn main() -> ExitCode {
    let arguments: Vec<String> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into()).collect();
    let uid = match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => Some(65534),
        ["--uid", uid] => uid.parse().ok().filter(|&uid| uid != u32::MAX),
        ["--help" | "-h"] => return say(USAGE),
        ["--version" | "-V"] => {
            return say(concat!("virtio-binder-agent ", env!("CARGO_PKG_VERSION")));
        }
        _ => None,
    };
    let is_under_init = adopt_kernel_log();
    let Some(uid) = uid else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };
    // Init discards standard output.
    let announce = |text: &str| if is_under_init { log(text) } else { _ = say(text) };
    match serve(uid, announce) {
        Ok(why) => {
            announce(why);
            ExitCode::SUCCESS
        }
        Err(error) => {
            log(&error);
            ExitCode::FAILURE
        }
    }
}

fn say(text: &str) -> ExitCode {
    // Nobody has to listen.
    let _ = io::Write::write_all(&mut io::stdout(), format!("{text}\n").as_bytes());
    ExitCode::SUCCESS
}

/// With one write, which makes one record in the kernel's log.
fn log(text: &str) {
    let line = format!("virtio-binder-agent: {text}\n");
    let _ = io::Write::write_all(&mut io::stderr(), line.as_bytes());
}

/// Makes the kernel's log standard error, if Android's init has passed it for `file /dev/kmsg w`.
fn adopt_kernel_log() -> bool {
    let number = std::env::var("ANDROID_FILE__dev_kmsg").ok().and_then(|it| it.parse().ok());
    // SAFETY: standard error stays open, and nothing in this program owns it.
    number.is_some_and(|number| unsafe { libc::dup2(number, libc::STDERR_FILENO) } >= 0)
}

/// Returns why there is nothing to do, if that is no fault.
fn serve(uid: u32, announce: impl Fn(&str)) -> Result<&'static str, String> {
    let mut kernel = Kernel::open().map_err(|error| {
        let cure = match Errno::from_io_error(&error) {
            Some(Errno::NOENT) => "; load virtio_binder, or upgrade it",
            Some(Errno::BUSY) => "; another agent is running",
            Some(Errno::ACCESS | Errno::PERM) => "; start this as root",
            _ => "",
        };
        format!("{PATH}: {error}{cure}")
    })?;
    let windows = Windows::open().unwrap_or_else(|error| {
        log(&format!("no writable memory will pass: {}: {error}", windows::PATH));
        None
    });
    match windows {
        Some(windows) => kernel.sharer = Some(Arc::new(windows)),
        // With windows, other VMs' programs wait for each of the agent's turns.
        None => wait_for_turns(),
    }
    let mut agent = match Agent::attach(Arc::new(kernel)) {
        Ok(agent) => agent,
        Err(error) => return explain(&error),
    };
    if let Err(error) = agent.mount() {
        log(&format!("this VM cannot receive regular files or terminals: {error}"));
    }
    raise_descriptor_limit();
    drop_privileges(uid).map_err(|error| format!("cannot become uid {uid}: {error}"))?;
    announce("ready");
    explain(&agent.run())
}

fn explain(error: &io::Error) -> Result<&'static str, String> {
    match Errno::from_io_error(error) {
        Some(Errno::PERM) => Ok("the host's configuration lets no descriptor pass for this VM"),
        Some(Errno::OPNOTSUPP) => {
            Ok("there is no binder device, or its daemon is too old to pass descriptors")
        }
        Some(Errno::NOTTY) => Err("the module is too old for this agent; upgrade it".into()),
        Some(Errno::CONNREFUSED) => Ok("the binder device has gone"),
        _ => Err(error.to_string()),
    }
}

fn raise_descriptor_limit() {
    let both = |limit| libc::rlimit { rlim_cur: limit, rlim_max: limit };
    let mut now = both(0);
    // SAFETY: each call touches only the structure that it is given.
    unsafe {
        // With fewer, transactions fail sooner and the log says why.
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut now) == 0
            && libc::setrlimit(libc::RLIMIT_NOFILE, &both(now.rlim_max.max(DESCRIPTORS))) != 0
        {
            libc::setrlimit(libc::RLIMIT_NOFILE, &both(now.rlim_max));
        }
    }
}

/// A service that closes a pipe wakes the agent, and is about to reply. With `SCHED_BATCH` it does
/// that first. The agent's share of the CPU stays the same, and so does any other policy.
fn wait_for_turns() {
    // Android's `libc` has another name for it.
    const SCHED_OTHER: libc::c_int = 0;
    // SAFETY: all zeros is a valid `sched_param`, and the second call only reads it.
    unsafe {
        if libc::sched_getscheduler(0) == SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

/// What the agent writes to a program's socket or file must not count as root's. It keeps the right
/// to open a program's pipe again or watch its file, which Android never gives, and the right to
/// more pipes of full size than one user may have.
fn drop_privileges(uid: u32) -> rustix::io::Result<()> {
    let (uid, gid) = (Uid::from_raw(uid), Gid::from_raw(uid));
    let wanted = CapabilitySet::DAC_OVERRIDE | CapabilitySet::SYS_RESOURCE;
    let kept = wanted & thread::capabilities(None)?.permitted;
    // There is no other thread yet, and later ones inherit all this.
    thread::set_no_new_privs(true)?;
    thread::set_keep_capabilities(true)?;
    thread::set_thread_groups(&[])?;
    thread::set_thread_res_gid(gid, gid, gid)?;
    thread::set_thread_res_uid(uid, uid, uid)?;
    let sets =
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
    thread::set_capabilities(None, sets)
}
