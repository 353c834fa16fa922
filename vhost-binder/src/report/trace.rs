// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `trace`.

use std::fmt;
use std::time::Duration;

use binder_core::{Party, Step, Trace};
use serde::{Deserialize, Serialize};

use super::{Who, method, or_gone};

/// Admits a step if its sender or its receiver matches in full.
#[derive(Serialize, Deserialize)]
pub struct Filter {
    pub vm: Option<String>,
    /// A name or a pid.
    pub process: Option<String>,
}

impl Filter {
    pub fn admits(&self, trace: &Trace) -> bool {
        let matches = |party: &Party| {
            self.vm.as_ref().is_none_or(|vm| *vm == party.vm)
                && self.process.as_ref().is_none_or(|process| {
                    **process == *party.name || process.parse() == Ok(party.pid)
                })
        };
        trace.from.iter().chain(&trace.to).any(matches)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum EventKind {
    Call,
    Oneway,
    Reply,
    Received,
    Failed,
    /// The reader was too slow for `size` events.
    #[default]
    Lost,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Event {
    /// Since the trace began.
    pub(super) time_ns: u64,
    pub(super) kind: EventKind,
    pub(super) id: u32,
    pub(super) reply_to: Option<u32>,
    pub(super) from: Option<Who>,
    pub(super) to: Option<Who>,
    pub(super) interface: Option<String>,
    pub(super) code: u32,
    pub(super) size: u64,
    pub(super) reason: Option<String>,
    pub(super) status: Option<i32>,
    pub(super) exception: Option<i32>,
}

/// As libbinder's `Status.h` names it.
fn exception_name(exception: i32) -> &'static str {
    match exception {
        -1 => "EX_SECURITY",
        -2 => "EX_BAD_PARCELABLE",
        -3 => "EX_ILLEGAL_ARGUMENT",
        -4 => "EX_NULL_POINTER",
        -5 => "EX_ILLEGAL_STATE",
        -6 => "EX_NETWORK_MAIN_THREAD",
        -7 => "EX_UNSUPPORTED_OPERATION",
        -8 => "EX_SERVICE_SPECIFIC",
        -9 => "EX_PARCELABLE",
        _ => "unknown",
    }
}

impl Event {
    pub fn lost(time: Duration, count: u64) -> Self {
        let time_ns = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        Self { time_ns, size: count, ..Self::default() }
    }

    pub fn of(time: Duration, trace: Trace) -> Self {
        let (kind, reply_to, reason) = match trace.step {
            Step::Call => (EventKind::Call, None, None),
            Step::Oneway => (EventKind::Oneway, None, None),
            Step::Reply(call) => (EventKind::Reply, Some(call), None),
            Step::Received => (EventKind::Received, None, None),
            Step::Failed(failure) => (EventKind::Failed, None, Some(failure.to_string())),
            _ => return Self::lost(time, 1),
        };
        let (from, to) = (trace.from.as_ref().map(Who::from), trace.to.as_ref().map(Who::from));
        let Trace { id, interface, code, status, exception, .. } = trace;
        let rest = Self::lost(time, trace.size as u64);
        Self { kind, id, reply_to, from, to, interface, code, reason, status, exception, ..rest }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, size, .. } = self;
        let time = format!("{:11.6}", Duration::from_nanos(self.time_ns).as_secs_f64());
        let reason = self.reason.as_deref().unwrap_or_default();
        let ends =
            format!("{} -> {}", or_gone(self.from.as_ref(), "?"), or_gone(self.to.as_ref(), "?"));
        let method = method(self.interface.as_deref(), self.code);
        match self.kind {
            EventKind::Call => writeln!(f, "{time} call   #{id} {ends}: {method}, {size} bytes"),
            EventKind::Oneway => writeln!(f, "{time} oneway #{id} {ends}: {method}, {size} bytes"),
            EventKind::Reply => {
                let call = self.reply_to.unwrap_or(*id);
                write!(f, "{time} reply  #{call} {ends}: {size} bytes")?;
                match (self.status, self.exception) {
                    (Some(status), _) => writeln!(f, ", status {status}"),
                    (_, Some(code)) => writeln!(f, ", exception {code} ({})", exception_name(code)),
                    (None, None) => writeln!(f),
                }
            }
            EventKind::Failed => writeln!(f, "{time} FAILED #{id} {ends}: {method}: {reason}"),
            EventKind::Lost => {
                writeln!(f, "{time} {size} events were lost, because they were read too slowly")
            }
            EventKind::Received => Ok(()),
        }
    }
}
