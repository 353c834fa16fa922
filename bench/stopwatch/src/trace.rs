// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The trace that QEMU's plugin writes, and the marks that a program leaves in it.
//!
//! All guests of a site share one file of 64-bit words: [`SWITCH`], [`LENGTH`], and then a
//! [`Block`] for each straight run of instructions, in the order in which they ran.

/// The word that the reader sets while it wants blocks to be recorded.
pub const SWITCH: usize = 0;
/// The word that counts the blocks, with those that did not fit.
pub const LENGTH: usize = 1;
/// The word of the first block.
pub const BLOCKS: usize = 2;
/// The size of the file, which is sparse.
pub const WORDS: usize = 64 << 20;

/// What a block is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A program's code.
    User,
    /// The kernel's code.
    Kernel,
    /// The kernel's code, which ends by halting the vCPU.
    Halt,
    /// A mark: a call and a pause follow.
    Call,
    /// A mark: only a pause follows.
    Pause,
}

impl Kind {
    /// As a mark, it is this instruction: a `nop` with an operand that no compiler gives one.
    pub const fn instruction(self) -> [u8; 7] {
        [0x0f, 0x1f, 0x80, self as u8, b'v', b'h', b'b']
    }
}

/// Leaves the mark of [`Kind::Call`], or else of [`Kind::Pause`]. Only x86-64 guests are recorded.
pub fn mark(is_call: bool) {
    #[cfg(target_arch = "x86_64")]
    fn nop<const KIND: u8>() {
        // SAFETY: The instruction does nothing, and does not touch the address in its operand.
        unsafe { std::arch::asm!(".byte 0x0f, 0x1f, 0x80, {}, 0x76, 0x68, 0x62", const KIND) }
    }
    #[cfg(not(target_arch = "x86_64"))]
    fn nop<const KIND: u8>() {}

    if is_call { nop::<{ Kind::Call as u8 }>() } else { nop::<{ Kind::Pause as u8 }>() }
}

/// A straight run of instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// The lower half of its address, which is all that differs within the kernel and its modules.
    pub address: u32,
    /// How many instructions it has.
    pub instructions: u16,
    /// The index of the guest that ran it.
    pub guest: u8,
    /// What it is.
    pub kind: Kind,
}

impl Block {
    /// Its word in the trace.
    pub fn to_bytes(self) -> [u8; 8] {
        let ([a, b, c, d], [e, f]) = (self.address.to_le_bytes(), self.instructions.to_le_bytes());
        [a, b, c, d, e, f, self.guest, self.kind as u8]
    }

    /// The reverse.
    pub fn from_bytes([a, b, c, d, e, f, guest, kind]: [u8; 8]) -> Option<Self> {
        let kinds = [Kind::User, Kind::Kernel, Kind::Halt, Kind::Call, Kind::Pause];
        Some(Self {
            address: u32::from_le_bytes([a, b, c, d]),
            instructions: u16::from_le_bytes([e, f]),
            guest,
            kind: *kinds.get(usize::from(kind))?,
        })
    }
}
