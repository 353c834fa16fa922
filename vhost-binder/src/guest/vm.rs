// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A configured VM, and the log lines that its guest can cause.

use std::fmt::Arguments;
use std::time::{Duration, Instant};

use binder_core::{ContextId, VmId};
use log::Level;
use parking_lot::Mutex;

use crate::config::VmPolicy;
use crate::guest::activity::Activity;
use crate::guest::loss::Mark;
use crate::guest::shortage::Spent;
use crate::guest::turns::Turns;

const LINES_PER_PERIOD: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);

/// One of the binder devices that the host gives a VM.
#[derive(Clone)]
pub struct BinderDevice {
    pub name: String,
    pub context: ContextId,
    pub is_private: bool,
}

pub struct Vm {
    pub id: VmId,
    pub name: String,
    pub policy: VmPolicy,
    pub devices: Vec<BinderDevice>,
    pub lost_memory: Mark,
    pub activity: Activity,
    pub turns: Turns,
    /// When the present period began, and how many lines the guest has caused in it.
    log_budget: Mutex<(Instant, u32)>,
}

impl Vm {
    pub fn new(id: VmId, policy: VmPolicy, devices: Vec<BinderDevice>) -> Self {
        Self {
            id,
            name: policy.name.clone(),
            policy,
            devices,
            lost_memory: Mark::default(),
            activity: Activity::default(),
            turns: Turns::default(),
            log_budget: Mutex::new((Instant::now(), 0)),
        }
    }

    pub fn context(&self, device: &[u8]) -> Option<ContextId> {
        self.devices.iter().find(|known| known.name.as_bytes() == device).map(|known| known.context)
    }

    pub fn refuse(&self, why: &Spent) {
        self.warn(format_args!("a request failed because {why}"));
    }

    pub fn warn(&self, message: Arguments<'_>) {
        self.log(Level::Warn, message);
    }

    /// Logs at a bounded rate, so that a guest cannot fill the host's disk.
    pub fn log(&self, level: Level, message: Arguments<'_>) {
        let mut budget = self.log_budget.lock();
        if budget.0.elapsed() >= PERIOD {
            *budget = (Instant::now(), 0);
        }
        budget.1 = budget.1.saturating_add(1);
        let count = budget.1;
        drop(budget);
        if count <= LINES_PER_PERIOD {
            log::log!(level, "VM {}: {message}", self.name);
        } else if count == LINES_PER_PERIOD + 1 {
            log::log!(
                level,
                "VM {}: too many messages; dropping the rest for up to {PERIOD:?}",
                self.name
            );
        }
    }
}
