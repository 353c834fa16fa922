// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What vhost-binder adds to Linux's interface for a bridge: the program that joins a guest's own
//! binder driver to this one. `docs/development/protocol.md` has the rules.

/// The code of a call to a bridge that asks it to report each registration of a name. The data is
/// that name as an AIDL string. The reply is one word: 1 if it will, or 0 if it cannot.
pub const WATCH: u32 = u32::from_be_bytes(*b"_WCH");

/// What a bridge is told in place of a cookie. Only equality means anything in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Alias {
    /// The VM of a transaction's sender, or of a handle's object. No VM has 0.
    pub vm: u16,
    /// Of a transaction: a thread of the bridge's VM waits in its chain of calls. Of a handle: the
    /// object may die while other objects with this alias live on.
    pub flag: bool,
    /// Of a transaction: the app that sent it, or 0 for the system. Of a handle: the object's
    /// process. Only its low 47 bits count.
    pub id: u64,
}

const FLAG: u64 = 1 << 47;

impl From<Alias> for u64 {
    fn from(Alias { vm, flag, id }: Alias) -> Self {
        (Self::from(vm) << 48) | if flag { FLAG } else { 0 } | (id % FLAG)
    }
}

impl From<u64> for Alias {
    fn from(cookie: u64) -> Self {
        Self { vm: (cookie >> 48) as u16, flag: cookie & FLAG != 0, id: cookie % FLAG }
    }
}
