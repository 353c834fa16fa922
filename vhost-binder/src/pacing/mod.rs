// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! When a worker runs, polls or rests, and who has to wait so that others need not.

mod app_turns;
mod crowding;
pub mod gate;
mod mutex;
mod poller;
mod snapshot_turns;
mod throttle;
mod ticker;

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

pub use app_turns::AppTurns;
pub use crowding::{Crowding, Load};
pub use gate::Pass;
pub use mutex::WorkerMutex;
pub use poller::{Poller, RequestKind};
pub use snapshot_turns::SnapshotTurns;
pub use throttle::Throttle;
pub use ticker::{Ticker, new_timer, set_timer};

pub fn read_clock(clock: ClockId) -> Duration {
    Duration::try_from(clock_gettime(clock)).unwrap_or_default()
}

/// Asks for the shortest time slice, for this thread and those that it starts. Since Linux 6.12
/// that lets a waking worker go ahead of a vCPU, which may be polling for its answer. It takes no
/// privilege and gives no larger share. Older kernels ignore it.
#[expect(unsafe_code, reason = "no crate that we use wraps this call")]
pub fn prefer_short_slices() {
    const KEEP_POLICY: u64 = 0x08;
    // SAFETY: all zeros is a valid `sched_attr`, and it outlives the call, which only reads it.
    let result = unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        attributes.sched_flags = KEEP_POLICY;
        attributes.sched_nice = rustix::process::getpriority_process(None).unwrap_or(0);
        attributes.sched_runtime = 100_000;
        libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0)
    };
    if result != 0 {
        log::debug!("the time slice stays as it is: {}", std::io::Error::last_os_error());
    }
}
