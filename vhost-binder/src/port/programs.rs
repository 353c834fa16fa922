// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The names of one guest's programs, so that the log can say more than a pid.

use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Clone, Default)]
pub struct Programs {
    /// By pid and the driver's id, since a program may open several devices.
    pub names: BTreeMap<(i32, u32), Arc<str>>,
    pub pids: BTreeMap<u32, i32>,
}

impl Programs {
    pub fn open(&mut self, id: u32, pid: i32, name: Arc<str>) {
        self.pids.insert(id, pid);
        self.names.insert((pid, id), name);
    }

    pub fn close(&mut self, id: u32) {
        self.pids.remove(&id).map(|pid| self.names.remove(&(pid, id)));
    }

    /// By the driver's id.
    pub fn describe_process(&self, id: u32) -> String {
        self.pids.get(&id).map_or("a program".into(), |&pid| self.describe(pid))
    }

    pub fn describe(&self, pid: i32) -> String {
        match self.names.range((pid, 0)..=(pid, u32::MAX)).next_back() {
            Some((_, name)) if !name.is_empty() => format!("{name} (pid {pid})"),
            _ => format!("pid {pid}"),
        }
    }
}
