// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the subcommands show. Each report is gathered in the daemon, is the `--json` form as it
//! travels, and displays as the readable form. Fields may be added, and none may change.

mod budgets;
mod deadlock;
mod graph;
mod metrics;
mod perfetto;
mod stacks;
mod status;
mod trace;

use std::fmt;

use binder_core::Party;
use serde::{Deserialize, Serialize};

pub use graph::Graph;
pub use metrics::Metrics;
pub use perfetto::Perfetto;
pub use stacks::Stacks;
pub use status::Status;
pub use trace::{Event, Filter};

/// Printable text within the double quotes of Graphviz or Prometheus.
fn quoted(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"")
}

/// A process, and perhaps one of its threads.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Who {
    vm: String,
    process: String,
    pid: i32,
    tid: Option<u32>,
}

impl From<&Party> for Who {
    fn from(party: &Party) -> Self {
        let Party { ref vm, ref name, pid, tid, .. } = *party;
        Self { vm: vm.clone(), process: name.to_string(), pid, tid }
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}[{}]", self.vm, self.process, self.pid)?;
        self.tid.map_or(Ok(()), |tid| write!(f, " thread {tid}"))
    }
}

fn or_gone(who: Option<&Who>, gone: &str) -> String {
    who.map_or(gone.into(), Who::to_string)
}

fn method(interface: Option<&str>, code: u32) -> String {
    // IBinder's own methods have four letters for a code.
    let letters = code.to_be_bytes();
    let code = if letters[0] == b'_' && letters.iter().all(u8::is_ascii_graphic) {
        String::from_utf8_lossy(&letters).into_owned()
    } else {
        code.to_string()
    };
    interface.map_or(format!("code {code}"), |interface| format!("{interface} code {code}"))
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
