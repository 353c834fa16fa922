// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Commands, returns and ioctls: a 32-bit code, then the argument that the code calls for.

use zerocopy::{FromBytes, IntoBytes};

use crate::FlatObject;
use crate::types::*;

/// Why bytes did not decode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecodeError {
    /// The code is not one that the driver implements.
    Unknown(u32),
    /// The bytes end within the code or its argument.
    Truncated,
}

const NONE: u32 = 0;
const WRITE: u32 = 1;
const READ: u32 = 2;
const BOTH: u32 = WRITE | READ;

/// Linux's generic `_IOC` encoding.
#[expect(clippy::cast_possible_truncation, reason = "arguments are at most 72 bytes")]
const fn ioc(direction: u32, kind: u8, number: u32, size: usize) -> u32 {
    (direction << 30) | ((size as u32) << 16) | ((kind as u32) << 8) | number
}

macro_rules! coded {
    ($(#[$meta:meta])* $name:ident, $kind:literal {
        $($uapi:literal $variant:ident $(($argument:ty))? = $direction:ident $number:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name {
            $(#[doc = concat!("`", $uapi, "`.")] $variant $(($argument))?,)*
        }

        impl $name {
            /// The code that announces this value.
            pub const fn code(&self) -> u32 {
                match self {
                    $(Self::$variant { .. } => {
                        ioc($direction, $kind, $number, 0 $(+ size_of::<$argument>())?)
                    })*
                }
            }

            /// The name that Linux's header gives the code.
            pub const fn name(&self) -> &'static str {
                match self {
                    $(Self::$variant { .. } => $uapi,)*
                }
            }

            /// The bytes of the argument.
            #[inline]
            pub fn argument(&self) -> &[u8] {
                match self {
                    $($(Self::$variant(argument) => <$argument>::as_bytes(argument),)?)*
                    #[allow(unreachable_patterns, reason = "every ioctl has an argument")]
                    _ => &[],
                }
            }

            /// Appends the code and the argument to `out`.
            #[inline(always)]
            pub fn encode(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.code().to_le_bytes());
                out.extend_from_slice(self.argument());
            }

            /// Decodes the value at the start of `bytes`, and returns it with what follows it.
            #[inline]
            pub fn decode(bytes: &[u8]) -> Result<(Self, &[u8]), DecodeError> {
                let (code, mut rest) = u32::read_from_prefix(bytes).or(Err(DecodeError::Truncated))?;
                $(if code == ioc($direction, $kind, $number, 0 $(+ size_of::<$argument>())?) {
                    let value = Self::$variant $((take::<$argument>(&mut rest)?))?;
                    return Ok((value, rest));
                })*
                Err(DecodeError::Unknown(code))
            }
        }
    };
}

#[inline]
fn take<T: FromBytes>(bytes: &mut &[u8]) -> Result<T, DecodeError> {
    let (value, rest) = T::read_from_prefix(bytes).or(Err(DecodeError::Truncated))?;
    *bytes = rest;
    Ok(value)
}

coded! {
    /// What a program writes. `BC_ATTEMPT_ACQUIRE` and `BC_ACQUIRE_RESULT` are left out, since
    /// Linux answers them as it does any unknown code. The last two are a [bridge](crate::bridge)'s.
    Command, b'c' {
        "BC_TRANSACTION" Transaction(TransactionData) = WRITE 0,
        "BC_REPLY" Reply(TransactionData) = WRITE 1,
        "BC_FREE_BUFFER" FreeBuffer(u64) = WRITE 3,
        "BC_INCREFS" Increfs(Handle) = WRITE 4,
        "BC_ACQUIRE" Acquire(Handle) = WRITE 5,
        "BC_RELEASE" Release(Handle) = WRITE 6,
        "BC_DECREFS" Decrefs(Handle) = WRITE 7,
        "BC_INCREFS_DONE" IncrefsDone(PtrCookie) = WRITE 8,
        "BC_ACQUIRE_DONE" AcquireDone(PtrCookie) = WRITE 9,
        "BC_REGISTER_LOOPER" RegisterLooper = NONE 11,
        "BC_ENTER_LOOPER" EnterLooper = NONE 12,
        "BC_EXIT_LOOPER" ExitLooper = NONE 13,
        "BC_REQUEST_DEATH_NOTIFICATION" RequestDeathNotification(HandleCookie) = WRITE 14,
        "BC_CLEAR_DEATH_NOTIFICATION" ClearDeathNotification(HandleCookie) = WRITE 15,
        "BC_DEAD_BINDER_DONE" DeadBinderDone(u64) = WRITE 16,
        "BC_TRANSACTION_SG" TransactionSg(TransactionDataSg) = WRITE 17,
        "BC_REPLY_SG" ReplySg(TransactionDataSg) = WRITE 18,
        "BC_REQUEST_FREEZE_NOTIFICATION" RequestFreezeNotification(HandleCookie) = WRITE 19,
        "BC_CLEAR_FREEZE_NOTIFICATION" ClearFreezeNotification(HandleCookie) = WRITE 20,
        "BC_FREEZE_NOTIFICATION_DONE" FreezeNotificationDone(u64) = WRITE 21,
        "VIRTIO_BC_DISOWN" Disown(u64) = WRITE 128,
        "VIRTIO_BC_REVISE" Revise = NONE 129,
    }
}

coded! {
    /// What a program reads. The returns that Linux never sends are left out.
    Return, b'r' {
        "BR_ERROR" Error(i32) = READ 0,
        "BR_OK" Ok = NONE 1,
        "BR_TRANSACTION" Transaction(TransactionData) = READ 2,
        "BR_TRANSACTION_SEC_CTX" TransactionSecCtx(TransactionDataSecctx) = READ 2,
        "BR_REPLY" Reply(TransactionData) = READ 3,
        "BR_DEAD_REPLY" DeadReply = NONE 5,
        "BR_TRANSACTION_COMPLETE" TransactionComplete = NONE 6,
        "BR_INCREFS" Increfs(PtrCookie) = READ 7,
        "BR_ACQUIRE" Acquire(PtrCookie) = READ 8,
        "BR_RELEASE" Release(PtrCookie) = READ 9,
        "BR_DECREFS" Decrefs(PtrCookie) = READ 10,
        "BR_NOOP" Noop = NONE 12,
        "BR_SPAWN_LOOPER" SpawnLooper = NONE 13,
        "BR_DEAD_BINDER" DeadBinder(u64) = READ 15,
        "BR_CLEAR_DEATH_NOTIFICATION_DONE" ClearDeathNotificationDone(u64) = READ 16,
        "BR_FAILED_REPLY" FailedReply = NONE 17,
        "BR_FROZEN_REPLY" FrozenReply = NONE 18,
        "BR_ONEWAY_SPAM_SUSPECT" OnewaySpamSuspect = NONE 19,
        "BR_TRANSACTION_PENDING_FROZEN" TransactionPendingFrozen = NONE 20,
        "BR_FROZEN_BINDER" FrozenBinder(FrozenStateInfo) = READ 21,
        "BR_CLEAR_FREEZE_NOTIFICATION_DONE" ClearFreezeNotificationDone(u64) = READ 22,
    }
}

coded! {
    /// An ioctl and its argument. The two idle ioctls are left out, since Linux refuses them.
    /// The last one is a [bridge](crate::bridge)'s.
    Ioctl, b'b' {
        "BINDER_WRITE_READ" WriteRead(WriteRead) = BOTH 1,
        "BINDER_SET_MAX_THREADS" SetMaxThreads(u32) = WRITE 5,
        "BINDER_SET_CONTEXT_MGR" SetContextManager(i32) = WRITE 7,
        "BINDER_THREAD_EXIT" ThreadExit(i32) = WRITE 8,
        "BINDER_VERSION" Version(i32) = BOTH 9,
        "BINDER_GET_NODE_DEBUG_INFO" GetNodeDebugInfo(NodeDebugInfo) = BOTH 11,
        "BINDER_GET_NODE_INFO_FOR_REF" GetNodeInfoForRef(NodeInfoForRef) = BOTH 12,
        "BINDER_SET_CONTEXT_MGR_EXT" SetContextManagerExt(FlatObject) = WRITE 13,
        "BINDER_FREEZE" Freeze(FreezeInfo) = WRITE 14,
        "BINDER_GET_FROZEN_INFO" GetFrozenInfo(FrozenStatusInfo) = BOTH 15,
        "BINDER_ENABLE_ONEWAY_SPAM_DETECTION" EnableOnewaySpamDetection(u32) = WRITE 16,
        "BINDER_GET_EXTENDED_ERROR" GetExtendedError(ExtendedError) = BOTH 17,
        "VIRTIO_BINDER_BECOME_BRIDGE" BecomeBridge(u32) = READ 128,
    }
}

impl Return {
    /// The call or reply that this return delivers, if it delivers one.
    pub fn transaction(&self) -> Option<&TransactionData> {
        match self {
            Self::Transaction(data) | Self::Reply(data) => Some(data),
            Self::TransactionSecCtx(with_context) => Some(&with_context.data),
            _ => None,
        }
    }

    /// Decodes a whole read buffer.
    pub fn decode_all(mut bytes: &[u8]) -> Result<Vec<Self>, DecodeError> {
        let mut all = Vec::new();
        while !bytes.is_empty() {
            let (next, rest) = Self::decode(bytes)?;
            all.push(next);
            bytes = rest;
        }
        Ok(all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_are_the_numbers_that_strace_shows() {
        assert_eq!(Ioctl::WriteRead(WriteRead::default()).code(), 0xc030_6201);
        assert_eq!(Command::Transaction(Default::default()).code(), 0x4040_6300);
        assert_eq!(Command::ReplySg(Default::default()).code(), 0x4048_6312);
        assert_eq!(Command::RequestDeathNotification(Default::default()).code(), 0x400c_630e);
        assert_eq!(Command::EnterLooper.code(), 0x630c);
        assert_eq!(Return::TransactionSecCtx(Default::default()).code(), 0x8048_7202);
        assert_eq!(Return::Noop.code(), 0x720c);
    }

    #[test]
    fn a_command_survives_encoding_and_leaves_the_rest() {
        let command =
            Command::ClearDeathNotification(HandleCookie { handle: Handle(3), cookie: 9 });
        let mut bytes = Vec::new();
        command.encode(&mut bytes);
        bytes.push(0xaa);
        assert_eq!(Command::decode(&bytes), Ok((command, &[0xaa][..])));
    }

    #[test]
    fn a_cut_command_is_truncated_and_a_strange_one_unknown() {
        let mut bytes = Vec::new();
        Command::FreeBuffer(1).encode(&mut bytes);
        for length in 0..bytes.len() {
            assert_eq!(Command::decode(&bytes[..length]), Err(DecodeError::Truncated));
        }
        assert_eq!(Command::decode(&[1, 0, 0, 0]), Err(DecodeError::Unknown(1)));
    }
}
