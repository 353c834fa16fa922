// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The priority at which a call is served, by mainline Linux's rules or by those of Android's kernels.
//!
//! A priority travels as one word, which [`Core::begin`] describes. The word with which a process
//! opened its device decides whose rules its threads are served by.

use binder_abi::FlatObject;

use crate::{BufferId, Core, ReadResult, ThreadId, VmConfig};

const NORMAL: u8 = 0;
const FIFO: u8 = 1;
const ROUND_ROBIN: u8 = 2;
const BATCH: u8 = 3;

/// The top byte of a word that has a policy.
const HAS_POLICY: u8 = 0x40;
/// In a result: the priority is another's, so the guest gives only what the thread's limits allow.
const LENT: i32 = 1 << 29;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Priority {
    pub policy: u8,
    real_time: u8,
    /// A real-time thread has one too, which is all that mainline's rules look at.
    nice: i8,
}

pub(crate) fn has_policy(word: i32) -> bool {
    word.to_le_bytes()[3] == HAS_POLICY
}

/// The nice value in a word. One that has no policy is returned as it is, valid or not.
pub(crate) fn nice_of(word: i32) -> i32 {
    if has_policy(word) { Priority::of(word).nice.into() } else { word }
}

impl Priority {
    pub fn of(word: i32) -> Self {
        let [nice, real_time, policy, _] = word.to_le_bytes();
        if has_policy(word) {
            Self { policy, real_time: real_time.min(99), nice: nice.cast_signed().clamp(-20, 19) }
        } else {
            Self { nice: word.clamp(-20, 19).to_le_bytes()[0].cast_signed(), ..Self::default() }
        }
    }

    /// What an object's flags ask for, unless the scheduler has no such priority.
    pub fn least_for(flags: u32) -> Option<Self> {
        let value = flags.to_le_bytes()[0];
        let policy = (flags & FlatObject::SCHED_POLICY_MASK) >> FlatObject::SCHED_POLICY_SHIFT;
        let base = Self { policy: policy.to_le_bytes()[0], ..Self::default() };
        if base.is_real_time() {
            (1..=99).contains(&value).then_some(Self { real_time: value, ..base })
        } else {
            let nice = value.cast_signed();
            (-20..=19).contains(&nice).then_some(Self { nice, ..base })
        }
    }

    fn word(self) -> i32 {
        i32::from_le_bytes([self.nice.cast_unsigned(), self.real_time, self.policy, HAS_POLICY])
    }

    fn is_real_time(self) -> bool {
        matches!(self.policy, FIFO | ROUND_ROBIN)
    }

    /// Other policies, such as `SCHED_IDLE` and `SCHED_DEADLINE`, are never passed on.
    fn can_be_lent(&self) -> bool {
        self.is_real_time() || matches!(self.policy, NORMAL | BATCH)
    }

    /// Its place on the scheduler's own scale, where less is more urgent.
    pub fn rank(self) -> i32 {
        if self.is_real_time() {
            99 - i32::from(self.real_time)
        } else {
            120 + i32::from(self.nice)
        }
    }

    /// What a call that comes with this priority gets from an object with these flags.
    fn at_object(self, flags: u32) -> Self {
        let is_withheld = self.is_real_time() && flags & FlatObject::INHERIT_RT == 0;
        let inherited = if is_withheld { Self::default() } else { self };
        let rank = inherited.rank();
        let outranks =
            |least: &Self| least.rank() < rank || (least.rank() == rank && least.policy == FIFO);
        Self::least_for(flags).filter(outranks).unwrap_or(inherited)
    }
}

/// What an idle thread returns to, given the word with which its process opened the device.
pub(crate) fn when_idle(opener: i32) -> i32 {
    if !has_policy(opener) {
        return opener;
    }
    Some(Priority::of(opener)).filter(Priority::can_be_lent).unwrap_or_default().word()
}

/// As much of a caller's priority as its VM may lend to another.
pub(crate) fn across_vms(word: i32, config: &VmConfig) -> i32 {
    let nice = nice_of(word).max(config.best_nice);
    if !has_policy(word) {
        return nice;
    }
    let (own, ordinary) = (Priority::of(word), Priority::of(nice));
    let real_time = own.real_time.min(config.best_rt_priority);
    match own.is_real_time() {
        true if real_time == 0 => ordinary,
        true => Priority { policy: own.policy, real_time, ..ordinary },
        false => Priority { policy: own.policy, ..ordinary },
    }
    .word()
}

impl Core {
    /// A call runs at its caller's priority and a oneway call at the receiver's own, unless the
    /// object asks for better. The thread may have been reniced while it waited, so the result says
    /// this even if it seems to change nothing.
    pub(crate) fn lend_priority(&mut self, id: ThreadId, call: BufferId, result: &mut ReadResult) {
        let (buffer, thread) = (&self.buffers[call], &mut self.threads[id]);
        let Some(node) = buffer.target else { return };
        let (flags, opener) =
            (self.nodes[node].flags, self.processes[thread.process].identity.nice);
        if has_policy(opener) {
            let offered = Some(Priority::of(buffer.sender_priority))
                .filter(|callers| !buffer.is_oneway() && callers.can_be_lent())
                .unwrap_or_else(|| Priority::of(when_idle(opener)));
            let word = offered.at_object(flags).word();
            result.nice = Some(if word == thread.priority { word } else { word | LENT });
            thread.priority = word;
            return;
        }
        let ceiling = (flags & FlatObject::PRIORITY_MASK).cast_signed();
        if buffer.is_oneway() {
            thread.set_priority(ceiling.min(thread.priority));
            result.nice_limit = (ceiling < 19).then_some(ceiling);
        } else {
            thread.set_priority(ceiling.min(nice_of(buffer.sender_priority)));
            result.nice = Some(thread.priority);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn real_time(policy: u8, real_time: u8) -> Priority {
        Priority { policy, real_time, nice: 0 }
    }

    fn flags(policy: u8, value: i8) -> u32 {
        (u32::from(policy) << FlatObject::SCHED_POLICY_SHIFT) | u32::from(value.cast_unsigned())
    }

    #[test]
    fn an_objects_minimum_is_compared_with_what_the_call_inherits() {
        let caller = real_time(ROUND_ROBIN, 20);
        let inheriting = |flags| caller.at_object(flags | FlatObject::INHERIT_RT);
        assert_eq!(inheriting(flags(FIFO, 21)), real_time(FIFO, 21));
        assert_eq!(inheriting(flags(FIFO, 20)), real_time(FIFO, 20));
        assert_eq!(inheriting(flags(FIFO, 19)), caller);
        assert_eq!(caller.at_object(flags(FIFO, 19)), real_time(FIFO, 19));
        assert_eq!(caller.at_object(flags(NORMAL, -10)), Priority::of(-10));
        assert_eq!(caller.at_object(flags(NORMAL, 10)), Priority::of(0));
        assert_eq!(Priority::of(5).at_object(flags(NORMAL, -10)), Priority::of(-10));
    }

    #[test]
    fn a_minimum_that_is_no_priority_changes_nothing() {
        for flags in [flags(NORMAL, 127), flags(BATCH, -21), flags(FIFO, 0), flags(FIFO, 100)] {
            assert_eq!(Priority::of(7).at_object(flags), Priority::of(7), "{flags:#x}");
        }
    }

    #[test]
    fn no_word_lends_another_vm_more_than_is_allowed() {
        let mut random = fastrand::Rng::with_seed(1);
        for (allowed, best_rank) in [(0, 115), (30, 69)] {
            let config = VmConfig::new("a").best_nice(-5).best_rt_priority(allowed);
            let ranks = (0..100_000).map(|_| {
                let top = [HAS_POLICY, 0, 0xff, random.u8(..)][random.usize(..4)];
                let word = i32::from_le_bytes([random.u8(..), random.u8(..), random.u8(..8), top]);
                let lent = across_vms(word, &config);
                assert!(nice_of(lent) >= -5, "{word:#x}");
                Priority::of(lent).rank()
            });
            assert_eq!(ranks.min(), Some(best_rank));
        }
    }
}
