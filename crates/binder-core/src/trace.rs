// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Counts of what each VM sends, and an account of each transaction while someone listens.

use std::ops::RangeInclusive;

use binder_abi::TransactionFlags;

use crate::failure::Verdict;
use crate::inspect::Label;
use crate::transaction::Attempt;
use crate::{BufferId, Core, Effect, Failure, FrameId, Party, ThreadId, VmId};

/// Those of AIDL and HIDL. Any other first word may be a program's data, which no trace shows.
const EXCEPTIONS: RangeInclusive<i32> = -9..=-1;

/// What a VM has sent since it was added.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Synchronous calls.
    pub calls: u64,
    /// Oneway calls.
    pub oneway_calls: u64,
    /// Replies.
    pub replies: u64,
    /// The size of their buffers.
    pub bytes: u64,
    /// Transactions that failed as they were sent.
    pub failures: u64,
    /// Requests that a budget stopped.
    pub over_budget: u64,
}

/// What has happened to a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// It was sent as a synchronous call.
    Call,
    /// It was sent as a oneway call.
    Oneway,
    /// It was sent as the reply to the call with this id.
    Reply(u32),
    /// A thread has read it.
    Received,
    /// It has failed.
    Failed(Failure),
}

/// One step of one transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trace {
    /// The number of the transaction.
    pub id: u32,
    /// What happened.
    pub step: Step,
    /// The sender, as far as it is known.
    pub from: Option<Party>,
    /// The receiver, as far as it is known.
    pub to: Option<Party>,
    /// The method's number.
    pub code: u32,
    /// The interface, if the parcel names one and this is no receipt.
    pub interface: Option<String>,
    /// The size of its buffer, or 0 if it failed.
    pub size: usize,
    /// The status that a reply with `TF_STATUS_CODE` consists of.
    pub status: Option<i32>,
    /// The exception with which a reply begins, if its call named an interface.
    pub exception: Option<i32>,
}

impl Core {
    /// Starts or stops the [`Effect::Trace`]s.
    pub fn set_tracing(&mut self, on: bool) {
        self.tracing = on;
    }

    /// What a VM has sent.
    pub fn traffic(&self, vm: VmId) -> Traffic {
        self.vms[vm].traffic
    }

    fn describe(
        &self,
        label: &Label,
        step: Step,
        threads: [Option<ThreadId>; 2],
        size: usize,
    ) -> Box<Trace> {
        let (from, to) =
            (self.party(label.sender, threads[0]), self.party(label.receiver, threads[1]));
        let interface = label.interface.name();
        let (id, code) = (label.id, label.code);
        Box::new(Trace { id, step, from, to, code, interface, size, status: None, exception: None })
    }

    pub(crate) fn note_sent(&mut self, attempt: &Attempt, buffer: BufferId) {
        let (buffer, answers) = (&self.buffers[buffer], attempt.answers.map(|id| &self.frames[id]));
        let (vm, size) = (buffer.origin.0, buffer.range.len());
        let traffic = &mut self.vms[vm].traffic;
        let (count, step) = match answers {
            Some(call) => (&mut traffic.replies, Step::Reply(call.label.id)),
            None if buffer.is_oneway() => (&mut traffic.oneway_calls, Step::Oneway),
            None => (&mut traffic.calls, Step::Call),
        };
        *count += 1;
        traffic.bytes = traffic.bytes.wrapping_add(size as u64);
        if !self.tracing {
            return;
        }
        let threads = [Some(attempt.sender), answers.and_then(|call| call.from)];
        let mut trace = self.describe(&self.threads[attempt.sender].sending, step, threads, size);
        let word = Some(attempt.first_word);
        match answers {
            Some(_) if buffer.header.flags.contains(TransactionFlags::STATUS_CODE) => {
                trace.status = word;
            }
            Some(call) if call.label.interface.name().is_some() => {
                trace.exception = word.filter(|word| EXCEPTIONS.contains(word));
            }
            _ => {}
        }
        self.effects.push(vm, Effect::Trace(trace));
    }

    pub(crate) fn note_failure(&mut self, sender: ThreadId, failure: Failure) {
        let vm = self.threads[sender].vm;
        self.vms[vm].traffic.failures += 1;
        if self.tracing {
            let label = &self.threads[sender].sending;
            let trace = self.describe(label, Step::Failed(failure), [Some(sender), None], 0);
            self.effects.push(vm, Effect::Trace(trace));
        }
    }

    pub(crate) fn trace_abandonment(&mut self, frame: FrameId, verdict: Verdict) {
        if !self.tracing {
            return;
        }
        let (label, caller) = (&self.frames[frame].label, self.frames[frame].from);
        let step = Step::Failed(Failure::unanswered(verdict));
        let vm = self.processes.get(label.sender).map(|process| process.vm);
        let trace = self.describe(label, step, [caller, None], 0);
        self.effects.push(vm.unwrap_or_default(), Effect::Trace(trace));
    }

    pub(crate) fn trace_receipt(&mut self, receiver: ThreadId, buffer: BufferId) {
        if !self.tracing {
            return;
        }
        let buffer = &self.buffers[buffer];
        let trace = Trace {
            id: buffer.id,
            step: Step::Received,
            from: self.party(buffer.sender, None),
            to: self.party(buffer.receiver, Some(receiver)),
            code: buffer.header.code,
            interface: None,
            size: buffer.range.len(),
            status: None,
            exception: None,
        };
        self.effects.push(buffer.account.peer, Effect::Trace(Box::new(trace)));
    }
}
