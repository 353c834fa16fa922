// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A configured VM, with what outlasts its connections, and the log lines that its guest can cause.

use std::fmt::Arguments;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::time::{Duration, Instant};

use binder_core::{ContextId, Shortage, VmId};
use log::Level;
use parking_lot::Mutex;

use crate::config::VmPolicy;
use crate::pacing::SnapshotTurns;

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
    pub lost_memory: LossMark,
    pub activity: Activity,
    pub turns: SnapshotTurns,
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
            lost_memory: LossMark::default(),
            activity: Activity::default(),
            turns: SnapshotTurns::default(),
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

/// Says whether some of a VM's memory has vanished during its present connection.
#[derive(Clone, Default)]
pub struct LossMark(pub Arc<AtomicBool>);

impl LossMark {
    /// If this is false, all that the thread has read until now was the guest's.
    pub fn is_set(&self) -> bool {
        fence(Ordering::Acquire);
        self.0.load(Ordering::Relaxed)
    }
}

/// How the log says that a budget has no room.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Spent {
    #[error("its budget for {0} is spent")]
    Whole(&'static str),
    #[error("uid {1} has spent its part of the budget for {0}")]
    Part(&'static str, u32),
}

impl Spent {
    pub fn new(budget: &'static str, shortage: Shortage) -> Self {
        match shortage {
            Shortage::Part(user) => Self::Part(budget, user.uid()),
            _ => Self::Whole(budget),
        }
    }
}

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn count_if(&self, happened: bool) {
        if happened {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// What a VM's virtqueues have carried, which decides what a call costs on any hardware. Each
/// counts from the start of this serving process.
#[derive(Default)]
pub struct Activity {
    pub requests: Counter,
    /// Kicks that come before the worker has woken for the first count as one.
    pub kicks: Counter,
    pub interrupts: Counter,
}
