// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The objects that a transaction's data can hold.

use zerocopy::{FromBytes, IntoBytes};

use crate::types::{Handle, PtrCookie, low_half, plain};

const fn object_type(letters: &[u8; 3]) -> u32 {
    u32::from_be_bytes([letters[0], letters[1], letters[2], 0x85])
}

plain! {
    /// `struct flat_binder_object`: a local object or a handle.
    pub struct FlatObject {
        /// One of the four types below.
        pub kind: u32,
        /// A minimum priority and the flags below.
        pub flags: u32,
        /// A local object's pointer, or a handle in the low half.
        pub binder: u64,
        /// A local object's cookie.
        pub cookie: u64,
    }

    /// `struct binder_fd_object`.
    pub struct FdObject {
        /// [`Self::TYPE`].
        pub kind: u32,
        /// Unused.
        pub pad_flags: u32,
        /// The descriptor.
        pub fd: u32,
        /// Zero when received.
        pub pad: u32,
        /// Passed on unchanged.
        pub cookie: u64,
    }

    /// `struct binder_buffer_object`: further memory to copy.
    pub struct BufferObject {
        /// [`Self::TYPE`].
        pub kind: u32,
        /// [`Self::HAS_PARENT`] or 0.
        pub flags: u32,
        /// The address of the memory.
        pub buffer: u64,
        /// Its length.
        pub length: u64,
        /// The index of the buffer object whose memory points to this one's.
        pub parent: u64,
        /// Where that pointer is in the parent's memory.
        pub parent_offset: u64,
    }

    /// `struct binder_fd_array_object`: descriptors within a buffer object's memory.
    pub struct FdArrayObject {
        /// [`Self::TYPE`].
        pub kind: u32,
        /// Unused.
        pub pad: u32,
        /// How many 32-bit descriptors there are.
        pub num_fds: u64,
        /// The index of the buffer object.
        pub parent: u64,
        /// Where they begin in its memory.
        pub parent_offset: u64,
    }
}

impl FlatObject {
    /// `BINDER_TYPE_BINDER`.
    pub const BINDER: u32 = object_type(b"sb*");
    /// `BINDER_TYPE_WEAK_BINDER`.
    pub const WEAK_BINDER: u32 = object_type(b"wb*");
    /// `BINDER_TYPE_HANDLE`.
    pub const HANDLE: u32 = object_type(b"sh*");
    /// `BINDER_TYPE_WEAK_HANDLE`.
    pub const WEAK_HANDLE: u32 = object_type(b"wh*");

    /// The bits of `flags` that hold the highest nice value that calls run at.
    pub const PRIORITY_MASK: u32 = 0xff;
    /// Calls to the object may carry file descriptors.
    pub const ACCEPTS_FDS: u32 = 0x100;
    /// On Android's kernels, the bits that hold the scheduling policy of that priority.
    pub const SCHED_POLICY_MASK: u32 = 3 << Self::SCHED_POLICY_SHIFT;
    /// The lowest of those bits.
    pub const SCHED_POLICY_SHIFT: u32 = 9;
    /// On Android's kernels, calls to the object run at their caller's real-time priority.
    pub const INHERIT_RT: u32 = 0x800;
    /// Calls to the object come with the caller's security context.
    pub const TXN_SECURITY_CTX: u32 = 0x1000;

    /// An object as its owner names it.
    pub fn local(object: PtrCookie, strong: bool, flags: u32) -> Self {
        let kind = if strong { Self::BINDER } else { Self::WEAK_BINDER };
        Self { kind, flags, binder: object.ptr, cookie: object.cookie }
    }

    /// An object as another process names it.
    pub fn remote(handle: Handle, strong: bool, flags: u32) -> Self {
        let kind = if strong { Self::HANDLE } else { Self::WEAK_HANDLE };
        Self { kind, flags, binder: handle.0.into(), cookie: 0 }
    }

    /// Whether the reference is strong.
    pub fn is_strong(&self) -> bool {
        matches!(self.kind, Self::BINDER | Self::HANDLE)
    }

    /// The handle, unless the object is local.
    pub fn handle(&self) -> Option<Handle> {
        matches!(self.kind, Self::HANDLE | Self::WEAK_HANDLE).then(|| low_half(self.binder))
    }

    /// The pointer and cookie of a local object.
    pub fn ptr_cookie(&self) -> PtrCookie {
        PtrCookie { ptr: self.binder, cookie: self.cookie }
    }
}

impl FdObject {
    /// `BINDER_TYPE_FD`.
    pub const TYPE: u32 = object_type(b"fd*");
}

impl BufferObject {
    /// `BINDER_TYPE_PTR`.
    pub const TYPE: u32 = object_type(b"pt*");
    /// `parent` and `parent_offset` are in use.
    pub const HAS_PARENT: u32 = 1;
}

impl FdArrayObject {
    /// `BINDER_TYPE_FDA`.
    pub const TYPE: u32 = object_type(b"fda");
}

/// Any object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    /// A local object or a handle.
    Flat(FlatObject),
    /// A file descriptor.
    Fd(FdObject),
    /// Further memory.
    Buffer(BufferObject),
    /// File descriptors within further memory.
    FdArray(FdArrayObject),
}

impl Object {
    /// The size of the largest object.
    pub const MAX_SIZE: usize = size_of::<BufferObject>();

    /// Decodes the object at the start of `bytes`, if a whole one of a known type is there.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        fn read<T: FromBytes>(bytes: &[u8]) -> Option<T> {
            Some(T::read_from_prefix(bytes).ok()?.0)
        }
        match read::<u32>(bytes)? {
            FlatObject::BINDER
            | FlatObject::WEAK_BINDER
            | FlatObject::HANDLE
            | FlatObject::WEAK_HANDLE => read(bytes).map(Self::Flat),
            FdObject::TYPE => read(bytes).map(Self::Fd),
            BufferObject::TYPE => read(bytes).map(Self::Buffer),
            FdArrayObject::TYPE => read(bytes).map(Self::FdArray),
            _ => None,
        }
    }

    /// The object's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Flat(object) => object.as_bytes(),
            Self::Fd(object) => object.as_bytes(),
            Self::Buffer(object) => object.as_bytes(),
            Self::FdArray(object) => object.as_bytes(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_object_of_a_known_type_decodes() {
        let object = Object::Flat(FlatObject::remote(Handle(7), true, 0));
        let bytes = object.as_bytes();
        assert_eq!(&bytes[..4], b"\x85*hs");
        assert_eq!(Object::decode(bytes), Some(object));
        assert_eq!(Object::decode(&bytes[..23]), None);
        assert_eq!(Object::decode(&[0; Object::MAX_SIZE]), None);
    }
}
