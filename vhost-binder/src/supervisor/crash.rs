// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What follows a crash of the serving process. The next one starts with no state, by the same
//! [hand-over](super::reload) as in a reload, and each driver is then told to start anew.

use std::time::{Duration, Instant};

use super::Supervisor;
use super::vm::VmSocket;

/// A crash after so long a run is no repeat of the last.
const STABLE_AFTER: Duration = Duration::from_secs(30);
/// The first restart is at once. Each repeat then waits twice as long as the one before.
const RESTART_DELAYS: std::ops::Range<Duration> =
    Duration::from_millis(100)..Duration::from_secs(10);

impl Supervisor {
    pub(super) fn on_crash(&mut self) {
        let Some(server) = self.server.take() else { return };
        let pid = server.pid();
        log::error!("the serving process, {pid}, has ended ({})", server.bury());
        self.counts.crashes += 1;
        self.vms.iter_mut().for_each(VmSocket::on_vacated);
        if self.serving_since.is_some_and(|since| since.elapsed() >= STABLE_AFTER) {
            self.restart_delay = Duration::ZERO;
        }
        if self.handover.is_none() {
            self.plan_restart();
        }
    }

    pub(super) fn plan_restart(&mut self) {
        let delay = self.restart_delay;
        if !delay.is_zero() {
            log::warn!("the next serving process starts in {delay:?}");
        }
        self.restart_at = Some(Instant::now() + delay);
        self.restart_delay = (2 * delay).clamp(RESTART_DELAYS.start, RESTART_DELAYS.end);
    }
}
