// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Transactions that take file descriptors to another VM.
//!
//! Files cannot leave their kernel. The core's user has to get stand-ins for them made in the
//! receiver's VM, under a token of that VM's, before it sends such a transaction.

use binder_abi::Object;

use crate::{Core, Files, Parcel, ThreadId, User, VmId};

/// What the receiver gets for a transaction's descriptors, if it is in another VM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum StandIns {
    /// The sender's VM cannot have any made. The transaction fails at its first descriptor.
    #[default]
    Impossible,
    /// None were made, and the caller has reported why. A fault of the transaction's own takes
    /// precedence.
    Missing,
    /// The transaction would overtake what its sender did to a file that was passed earlier. It
    /// fails even if it has no descriptors, and the caller has reported why.
    Unfenced,
    /// They are ready, and the sender's own token is used up. The core releases this one exactly
    /// once, unless it asks for a check.
    Ready {
        /// Where they are.
        vm: VmId,
        /// Stands for them there.
        token: u32,
    },
}

impl Core {
    /// The other VM that a scanned parcel goes to, and who is to pay for its stand-ins. There is
    /// none if it stays within its VM, or is bound to fail. This changes nothing.
    pub fn crossing(
        &self,
        thread: ThreadId,
        parcel: &Parcel,
        files: &Files,
    ) -> Option<(VmId, User)> {
        if parcel.defect.is_some() {
            return None;
        }
        let route = self.route(thread, &parcel.outgoing).ok();
        let route = route.filter(|route| route.accepts_fds || files.count == 0)?;
        let descriptors = parcel.entries.iter().map(|entry| match entry.object {
            Object::Fd(_) => 1,
            Object::FdArray(_) => entry.memory.len() / size_of::<u32>(),
            Object::Flat(_) | Object::Buffer(_) => 0,
        });
        let account = self.account(thread, route.receiver, &parcel.outgoing);
        (account.is_foreign() && descriptors.sum::<usize>() == files.count)
            .then_some((account.peer, account.user))
    }
}
