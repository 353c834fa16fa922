// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Decodes what a guest sends, and converts to the protocol's numbers.

use binder_abi::Errno;
use zerocopy::FromBytes;

/// The answer to a request that does not follow the protocol.
pub const MALFORMED: Errno = Errno::EBADMSG;

/// What is left of a request.
pub struct Body<'a>(pub &'a [u8]);

impl<'a> Body<'a> {
    pub fn take<T: FromBytes>(&mut self) -> Result<T, Errno> {
        let (value, rest) = T::read_from_prefix(self.0).or(Err(MALFORMED))?;
        self.0 = rest;
        Ok(value)
    }

    pub fn take_all<T: FromBytes>(&mut self, count: u32) -> Result<Vec<T>, Errno> {
        (0..count).map(|_| self.take()).collect()
    }

    pub fn bytes(&mut self, length: u32) -> Result<&'a [u8], Errno> {
        self.0.split_off(..length as usize).ok_or(MALFORMED)
    }

    /// Takes bytes, and as much of their padding to a multiple of 8 as is there.
    pub fn padded_bytes(&mut self, length: u32) -> Result<&'a [u8], Errno> {
        let bytes = self.bytes(length)?;
        self.0 = self.0.get(bytes.len().next_multiple_of(8) - bytes.len()..).unwrap_or_default();
        Ok(bytes)
    }
}

/// An error number from a guest, where 0 means none.
pub fn errno(number: u32) -> Option<Errno> {
    (number != 0).then(|| u16::try_from(number).map_or(Errno::EINVAL, Errno))
}

/// A size that the protocol bounds far below 4 GiB.
pub fn size(size: usize) -> u32 {
    u32::try_from(size).unwrap_or(u32::MAX)
}

pub fn flag(set: bool, flag: u32) -> u32 {
    if set { flag } else { 0 }
}

/// A guest's text, with whatever could move a cursor or start a line written as an escape.
pub fn printable(bytes: &[u8]) -> String {
    let escape = |letter: char| {
        if "\"'\\".contains(letter) {
            letter.to_string()
        } else {
            letter.escape_debug().to_string()
        }
    };
    String::from_utf8_lossy(bytes).chars().map(escape).collect()
}
