// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Why a transaction failed, in the forms that the program and the log need.

use std::fmt;

use binder_abi::{Errno, Return};

/// The return that ends a call in place of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum Verdict {
    Failed,
    Dead,
    Frozen,
}

impl From<Verdict> for Return {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Failed => Self::FailedReply,
            Verdict::Dead => Self::DeadReply,
            Verdict::Frozen => Self::FrozenReply,
        }
    }
}

/// A failed transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    pub(crate) verdict: Verdict,
    pub(crate) errno: Option<Errno>,
    reason: &'static str,
}

impl Failure {
    pub(crate) const FILE_TO_OTHER_VM: Self =
        Self::new(Errno::EOPNOTSUPP, "a file descriptor cannot pass to another VM");
    pub(crate) const NO_STAND_INS: Self =
        Self::new(Errno::EOPNOTSUPP, "its descriptors did not reach the other VM; see the log");
    pub(crate) const UNFENCED: Self =
        Self::new(Errno::ENOMEM, "it could not wait for its fence; see the log");
    pub(crate) const FORBIDDEN: Self =
        Self::new(Errno::EPERM, "may_call does not list the target's VM");
    pub(crate) const SHARE_FULL: Self = Self::new(
        Errno::ENOSPC,
        "its VM's share of the target's mapping (mapping_percent) is full",
    );
    pub(crate) const NEVER_FITS: Self =
        Self::new(Errno::EMSGSIZE, "the oneway call is longer than its target can ever accept");
    pub(crate) const FROZEN: Self =
        Self { verdict: Verdict::Frozen, errno: None, reason: "the target is frozen" };

    pub(crate) const fn new(errno: Errno, reason: &'static str) -> Self {
        Self { verdict: Verdict::Failed, errno: Some(errno), reason }
    }

    pub(crate) const fn invalid(reason: &'static str) -> Self {
        Self::new(Errno::EINVAL, reason)
    }

    pub(crate) const fn dead(errno: Option<Errno>, reason: &'static str) -> Self {
        Self { verdict: Verdict::Dead, errno, reason }
    }

    pub(crate) const fn over_budget(errno: Errno) -> Self {
        Self::new(errno, "a budget is spent")
    }

    /// The end of a call that had been queued.
    pub(crate) const fn unanswered(verdict: Verdict) -> Self {
        let reason = match verdict {
            Verdict::Dead => "the target died before it replied",
            Verdict::Failed | Verdict::Frozen => "the call or its reply could not be delivered",
        };
        Self { verdict, errno: None, reason }
    }

    /// Whether the transaction would have succeeded within one kernel, so that the program's
    /// author cannot be expected to know the cause.
    pub fn is_due_to_vm_boundary(&self) -> bool {
        [Self::FILE_TO_OTHER_VM, Self::FORBIDDEN, Self::SHARE_FULL, Self::NEVER_FITS].contains(self)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", Return::from(self.verdict).name(), self.reason)?;
        self.errno.map_or(Ok(()), |errno| write!(f, " ({errno})"))
    }
}
