// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! When a worker runs. Waking one costs more than the work that it then does.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

/// How long the finding that no core is spare is believed.
const CROWDED_FOR: Duration = Duration::from_millis(1);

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

/// The host's cores and their use. It is opened before the sandbox would forbid that.
pub struct Load {
    cores: usize,
    file: Option<File>,
}

impl Load {
    pub fn open() -> Self {
        Self {
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            file: File::open("/proc/loadavg").ok(),
        }
    }

    fn has_spare_core(&self) -> bool {
        self.cores > 1 && self.runnable_tasks().is_some_and(|tasks| tasks <= self.cores)
    }

    /// On the whole host, and this thread among them.
    fn runnable_tasks(&self) -> Option<usize> {
        let mut text = [0; 64];
        let length = self.file.as_ref()?.read_at(&mut text, 0).ok()?;
        str::from_utf8(&text[..length]).ok()?.split([' ', '/']).nth(3)?.parse().ok()
    }
}

/// Decides whether a worker that has run out of requests looks for more before it sleeps.
pub struct Poller {
    limit: Duration,
    /// When it last ran out.
    idle_since: Option<Instant>,
    /// The last pause between requests was short enough to poll for.
    last_pause_was_short: bool,
    crowded_until: Instant,
}

impl Poller {
    pub fn new(limit: Duration) -> Self {
        Self { limit, idle_since: None, last_pause_was_short: false, crowded_until: Instant::now() }
    }

    pub fn found_request(&mut self) {
        if let Some(since) = self.idle_since.take() {
            self.last_pause_was_short = since.elapsed() < self.limit;
        }
    }

    pub fn should_look_again(&mut self, load: &Load) -> bool {
        let now = Instant::now();
        let waited = now - *self.idle_since.get_or_insert(now);
        if !self.last_pause_was_short || waited >= self.limit || now < self.crowded_until {
            return false;
        }
        let spare = load.has_spare_core();
        if !spare {
            self.crowded_until = now + CROWDED_FOR;
        }
        spare
    }
}
