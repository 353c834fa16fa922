// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the serving process gives up before it hears from any VM. Threads that start later inherit it.

use std::collections::BTreeMap;
use std::io;

use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities, set_no_new_privs};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

/// None of these opens a named file, makes a socket or runs a program.
const ALLOWED: &[libc::c_long] = &[
    libc::SYS_accept4,
    libc::SYS_brk,
    libc::SYS_clock_gettime,
    libc::SYS_clock_nanosleep,
    libc::SYS_close,
    libc::SYS_epoll_create1,
    libc::SYS_epoll_ctl,
    libc::SYS_epoll_pwait,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_epoll_wait,
    libc::SYS_eventfd2,
    libc::SYS_exit,
    libc::SYS_exit_group,
    libc::SYS_fstat,
    libc::SYS_futex,
    libc::SYS_getpid,
    libc::SYS_getrandom,
    libc::SYS_gettid,
    libc::SYS_lseek,
    libc::SYS_madvise,
    libc::SYS_memfd_create,
    libc::SYS_mremap,
    libc::SYS_munmap,
    libc::SYS_nanosleep,
    libc::SYS_newfstatat,
    libc::SYS_ppoll,
    libc::SYS_pread64,
    libc::SYS_pwrite64,
    libc::SYS_read,
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_restart_syscall,
    libc::SYS_rseq,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_sched_getaffinity,
    libc::SYS_sched_yield,
    libc::SYS_sendmsg,
    libc::SYS_sendto,
    libc::SYS_set_robust_list,
    libc::SYS_shutdown,
    libc::SYS_sigaltstack,
    libc::SYS_timerfd_create,
    libc::SYS_timerfd_settime,
    libc::SYS_write,
];

/// A dump would hold the guests' memory and their payloads.
pub fn forbid_core_dumps() -> io::Result<()> {
    // A limit of 0 does not stop a dump to a pipe, but Linux takes a limit of 1 to mean that. It
    // cannot be set if the hard limit is 0, and so a dump is also kept from holding any memory.
    let limit = setrlimit(Resource::Core, Rlimit { current: Some(1), maximum: Some(1) });
    std::fs::write("/proc/self/coredump_filter", "0").or_else(|_| Ok(limit?))
}

pub fn enter() -> io::Result<()> {
    set_no_new_privs(true)?;
    let none = CapabilitySet::empty();
    set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none })?;
    seccompiler::apply_filter(&filter().map_err(io::Error::other)?).map_err(io::Error::other)
}

/// Other calls fail with `ENOSYS`. The C library then does without them, as it does for `clone3`,
/// whose flags a filter cannot see.
fn filter() -> Result<BpfProgram, BackendError> {
    let rule = |argument: u8, operator: SeccompCmpOp, value: u32| {
        SeccompRule::new(vec![SeccompCondition::new(
            argument,
            SeccompCmpArgLen::Dword,
            operator,
            value.into(),
        )?])
    };
    let bits = |argument: u8, mask: i32, value: i32| {
        rule(argument, SeccompCmpOp::MaskedEq(mask.cast_unsigned().into()), value.cast_unsigned())
    };
    let equal = |argument: u8, value: i32| rule(argument, SeccompCmpOp::Eq, value.cast_unsigned());
    let mut rules: BTreeMap<_, _> = ALLOWED.iter().map(|&call| (call, Vec::new())).collect();
    rules.extend([
        (libc::SYS_clone, vec![bits(0, libc::CLONE_THREAD, libc::CLONE_THREAD)?]),
        (libc::SYS_mmap, vec![bits(2, libc::PROT_EXEC, 0)?]),
        (libc::SYS_mprotect, vec![bits(2, libc::PROT_EXEC, 0)?]),
        (libc::SYS_fcntl, vec![equal(1, libc::F_GETFD)?, equal(1, libc::F_DUPFD_CLOEXEC)?]),
        (libc::SYS_prctl, vec![equal(0, libc::PR_SET_NAME)?]),
        (libc::SYS_tgkill, vec![rule(0, SeccompCmpOp::Eq, std::process::id())?]),
    ]);
    let refuse = SeccompAction::Errno(libc::ENOSYS.cast_unsigned());
    SeccompFilter::new(rules, refuse, SeccompAction::Allow, std::env::consts::ARCH.try_into()?)?
        .try_into()
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    #[test]
    fn a_thread_in_the_sandbox_starts_threads_but_no_file_socket_or_program() {
        let inside = || {
            super::enter().unwrap();
            let errors = [
                std::fs::File::open("/proc/self/status").err(),
                UnixDatagram::unbound().err(),
                std::process::Command::new("true").status().err(),
            ];
            std::thread::spawn(move || errors.map(|error| error?.raw_os_error())).join().unwrap()
        };
        assert_eq!(std::thread::spawn(inside).join().unwrap(), [Some(libc::ENOSYS); 3]);
    }
}
