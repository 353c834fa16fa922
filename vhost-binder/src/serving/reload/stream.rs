// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! postcard's format through a pipe, so that one process reads the state while the other writes it.
//!
//! Most values take one byte. postcard's own readers and writers make a call for each, which would
//! double the guests' pause.

use std::fs::File;
use std::io::{self, Read};

use postcard::{Error, de_flavors, ser_flavors};

use crate::framing::{self, Unreadable};

/// So much stays in the cache.
const CHUNK: usize = 128 << 10;

pub struct Writer {
    file: File,
    buffer: Vec<u8>,
    outcome: io::Result<()>,
}

impl Writer {
    pub fn new(file: File) -> Self {
        Self { file, buffer: Vec::with_capacity(2 * CHUNK), outcome: Ok(()) }
    }

    #[cold]
    fn flush(&mut self) {
        if self.outcome.is_ok() {
            self.outcome = framing::write_block(&self.file, &self.buffer);
        }
        self.buffer.clear();
    }
}

impl ser_flavors::Flavor for Writer {
    type Output = io::Result<()>;

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.buffer.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        if let [byte] = *bytes {
            return self.try_push(byte);
        }
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= CHUNK {
            self.flush();
        }
        Ok(())
    }

    fn finalize(mut self) -> postcard::Result<Self::Output> {
        self.flush();
        Ok(self.outcome)
    }
}

pub struct Reader {
    file: File,
    has_blocks: bool,
    buffer: Vec<u8>,
    position: usize,
    /// postcard's errors have no room for this.
    outcome: Result<(), Unreadable>,
}

impl Reader {
    pub fn new(file: File, has_blocks: bool) -> Self {
        Self { file, has_blocks, buffer: Vec::new(), position: 0, outcome: Ok(()) }
    }

    /// Reads on until at least `length` bytes follow the position.
    #[cold]
    fn fill(&mut self, length: usize) -> postcard::Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.position));
        while self.outcome.is_ok() && self.buffer.len() < length {
            self.outcome = self.read_more();
        }
        self.outcome.as_ref().copied().or(Err(Error::DeserializeUnexpectedEnd))
    }

    fn read_more(&mut self) -> Result<(), Unreadable> {
        if self.has_blocks {
            return framing::read_block(&self.file, u64::MAX, &mut self.buffer);
        }
        let count = (&self.file).take(CHUNK as u64).read_to_end(&mut self.buffer)?;
        if count == 0 { Err(Unreadable::Short) } else { Ok(()) }
    }
}

impl<'de> de_flavors::Flavor<'de> for Reader {
    type Remainder = Result<(), Unreadable>;
    type Source = File;

    #[inline]
    fn pop(&mut self) -> postcard::Result<u8> {
        if self.position >= self.buffer.len() {
            self.fill(1)?;
        }
        self.position += 1;
        Ok(self.buffer[self.position - 1])
    }

    /// The state borrows nothing.
    fn try_take_n(&mut self, _length: usize) -> postcard::Result<&'de [u8]> {
        Err(Error::WontImplement)
    }

    fn try_take_n_temp<'a>(&'a mut self, length: usize) -> postcard::Result<&'a [u8]>
    where
        'de: 'a,
    {
        if self.buffer.len() - self.position < length {
            self.fill(length)?;
        }
        self.position += length;
        Ok(&self.buffer[self.position - length..self.position])
    }

    fn finalize(self) -> postcard::Result<Self::Remainder> {
        Ok(self.outcome)
    }
}
