// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Builds the transactions that steps describe, sound or not.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use anyhow::{Context, Result, bail};
use binder_abi::{
    BufferObject, Command, FdArrayObject, FdObject, FlatObject, Object, PtrCookie, TransactionData,
    TransactionDataSg, TransactionFlags,
};
use rustix::fs::SealFlags;
use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect, munmap};
use zerocopy::IntoBytes;

use super::language::number;
use super::named;
use crate::device::address;
use crate::peer::pattern;

const BAD_FD: u32 = 1000;

/// The object with this number, and its flags.
pub fn object(id: u64) -> (PtrCookie, u32) {
    let flags = match id % 4 {
        2 => 0,
        3 => 10 | FlatObject::ACCEPTS_FDS | FlatObject::TXN_SECURITY_CTX,
        _ => 0x7f | FlatObject::ACCEPTS_FDS,
    };
    (PtrCookie { ptr: id, cookie: id << 8 }, flags)
}

/// Keeps alive what a step's commands point to.
#[derive(Default)]
pub struct Keeper {
    memory: Vec<Vec<u8>>,
    mappings: Vec<(usize, usize)>,
    file: Option<OwnedFd>,
}

impl Drop for Keeper {
    fn drop(&mut self) {
        for &(base, size) in &self.mappings {
            // SAFETY: this is a mapping of `keep`'s, and the ioctl that used it has ended.
            let _ = unsafe { munmap(std::ptr::with_exposed_provenance_mut(base), size) };
        }
    }
}

impl Keeper {
    /// Returns the address of the bytes. If only some are to be `readable`, a hole follows those.
    pub fn keep(&mut self, bytes: Vec<u8>, readable: Option<usize>) -> Result<u64> {
        let Some(readable) = readable.map(|readable| readable.min(bytes.len())) else {
            self.memory.push(bytes);
            return Ok(self.memory.last().map_or(0, |bytes| address(bytes)));
        };
        let page = rustix::param::page_size();
        let edge = readable.next_multiple_of(page);
        let size = edge + bytes.len().next_multiple_of(page) + page;
        // SAFETY: all of this stays within the new mapping, which nothing else knows of.
        unsafe {
            let base = mmap_anonymous(
                std::ptr::null_mut(),
                size,
                ProtFlags::READ | ProtFlags::WRITE,
                MapFlags::PRIVATE,
            )?;
            self.mappings.push((base.expose_provenance(), size));
            mprotect(base.byte_add(edge), size - edge, MprotectFlags::empty())?;
            let start = base.byte_add(edge - readable).cast::<u8>();
            start.copy_from(bytes.as_ptr(), readable);
            Ok(start.expose_provenance() as u64)
        }
    }

    /// A file that the receiver can recognise by its size.
    fn file(&mut self) -> Result<u32> {
        if self.file.is_none() {
            let file = rustix::fs::memfd_create("sent", rustix::fs::MemfdFlags::ALLOW_SEALING)?;
            rustix::fs::ftruncate(&file, 7)?;
            // So that it can pass between VMs.
            rustix::fs::fcntl_add_seals(
                &file,
                SealFlags::WRITE | SealFlags::GROW | SealFlags::SHRINK,
            )?;
            self.file = Some(file);
        }
        Ok(self.file.as_ref().map_or(BAD_FD, |file| file.as_raw_fd().cast_unsigned()))
    }

    /// `contents` has the memory of each object so far, which is empty but for buffer objects.
    fn object(
        &mut self,
        parts: &[&str],
        pipe: Option<RawFd>,
        contents: &mut [Vec<u8>],
    ) -> Result<Object> {
        let fd = |fd: u32| {
            Object::Fd(FdObject { kind: FdObject::TYPE, pad_flags: 3, fd, pad: 4, cookie: 5 })
        };
        Ok(match *parts {
            [kind @ ("b" | "wb" | "forged"), id] => {
                let (mut object, flags) = object(number(id)?);
                object.cookie += u64::from(kind == "forged");
                Object::Flat(FlatObject::local(object, kind != "wb", flags))
            }
            [kind @ ("h" | "wh"), handle] => Object::Flat(FlatObject {
                cookie: 6,
                ..FlatObject::remote(named::handle(handle)?, kind == "h", 0x33)
            }),
            ["junk"] => Object::Flat(FlatObject { kind: 0x1234, ..FlatObject::default() }),
            ["fd"] => fd(self.file()?),
            ["fd", "bad"] => fd(BAD_FD),
            ["fd", "pipe"] => fd(pipe.context("there is no pipe")?.cast_unsigned()),
            ["ptr" | "badptr", length, ref parent @ ..] => {
                let mut buffer = BufferObject {
                    kind: BufferObject::TYPE,
                    length: number(length)?,
                    ..Default::default()
                };
                if let [parent, offset] = *parent {
                    (buffer.parent, buffer.parent_offset) = (number(parent)?, number(offset)?);
                    buffer.flags = BufferObject::HAS_PARENT;
                }
                Object::Buffer(buffer)
            }
            [kind @ ("fda" | "badfda"), count, parent, offset] => {
                let (num_fds, parent, parent_offset) =
                    (number(count)?, number(parent)?, number(offset)?);
                let memory = contents
                    .get_mut(usize::try_from(parent)?)
                    .and_then(|memory| memory.get_mut(usize::try_from(parent_offset).ok()?..));
                for (nth, slot) in (1..=num_fds).zip(memory.unwrap_or_default().chunks_exact_mut(4))
                {
                    slot.copy_from_slice(
                        if kind == "badfda" && nth == num_fds { BAD_FD } else { self.file()? }
                            .as_bytes(),
                    );
                }
                Object::FdArray(FdArrayObject {
                    kind: FdArrayObject::TYPE,
                    pad: 0,
                    num_fds,
                    parent,
                    parent_offset,
                })
            }
            _ => bail!("unknown object {parts:?}"),
        })
    }

    /// A call to `handle`, or else a reply.
    pub fn transaction(
        &mut self,
        handle: Option<u32>,
        words: &[&str],
        pipe: Option<RawFd>,
    ) -> Result<Command> {
        let option = |name: &str| {
            words
                .iter()
                .find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
                .map(number::<u64>)
                .transpose()
        };
        let size = |name: &str| {
            option(name)?.map(usize::try_from).transpose().map_err(anyhow::Error::from)
        };
        let (mut objects, mut contents) = (Vec::new(), Vec::new());
        for word in words.iter().filter(|word| !word.contains('=')) {
            let object = self.object(&word.split(':').collect::<Vec<_>>(), pipe, &mut contents)?;
            let length =
                if let Object::Buffer(buffer) = object { buffer.length.min(1 << 20) } else { 0 };
            contents.push(pattern(length.try_into()?));
            objects.push((object, word.starts_with("badptr")));
        }

        let (mut data, mut offsets, mut buffers_size) =
            (pattern(size("lead")?.unwrap_or(8)), Vec::new(), None);
        for ((mut object, is_bad), memory) in objects.into_iter().zip(contents) {
            if let Object::Buffer(buffer) = &mut object {
                *buffers_size.get_or_insert(0) += memory.len().next_multiple_of(8) as u64;
                let readable = is_bad.then_some(memory.len() / 2);
                buffer.buffer = self.keep(memory, readable)?;
            }
            offsets.push(data.len() as u64);
            data.extend([object.as_bytes(), b"gap."].concat());
        }
        data.extend(pattern(size("size")?.unwrap_or(0)));
        if let (Some(last), Some(offset)) = (offsets.last_mut(), option("last_offset")?) {
            *last = offset;
        }
        let header = TransactionData {
            target: handle.unwrap_or(0).into(),
            cookie: 7,
            code: option("code")?.unwrap_or(1).try_into()?,
            flags: TransactionFlags::from_bits_retain(option("flags")?.unwrap_or(0x10).try_into()?),
            sender_pid: 8,
            sender_euid: 9,
            data_size: option("data_size")?.unwrap_or(data.len() as u64),
            offsets_size: option("offsets_size")?.unwrap_or(offsets.as_bytes().len() as u64),
            // A size that claims more than there is must not reach memory that varies.
            buffer: self.keep_exactly(data, size("data_edge")?, option("data_size")?.is_some())?,
            offsets: self.keep_exactly(
                offsets.as_bytes().into(),
                size("offsets_edge")?,
                option("offsets_size")?.is_some(),
            )?,
        };
        Ok(match (option("buffers_size")?.or(buffers_size), handle) {
            (None, Some(_)) => Command::Transaction(header),
            (None, None) => Command::Reply(header),
            (Some(buffers_size), Some(_)) => {
                Command::TransactionSg(TransactionDataSg { data: header, buffers_size })
            }
            (Some(buffers_size), None) => {
                Command::ReplySg(TransactionDataSg { data: header, buffers_size })
            }
        })
    }

    fn keep_exactly(
        &mut self,
        bytes: Vec<u8>,
        readable: Option<usize>,
        fenced: bool,
    ) -> Result<u64> {
        let readable = readable.or(fenced.then_some(bytes.len()));
        self.keep(bytes, readable)
    }
}
