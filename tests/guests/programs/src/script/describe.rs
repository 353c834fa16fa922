// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Puts returns into words that hold no address and no descriptor's number.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::BorrowedFd;

use binder_abi::{BufferObject, Object, Return, TransactionData};
use rustix::io::FdFlags;
use zerocopy::FromBytes;

use crate::device::Device;

pub fn describe(device: &Device, value: &Return) -> String {
    let name = value.name();
    match *value {
        Return::Increfs(object)
        | Return::Acquire(object)
        | Return::Release(object)
        | Return::Decrefs(object) => {
            format!("{name}:{}:{:#x}", object.ptr, object.cookie)
        }
        Return::DeadBinder(cookie)
        | Return::ClearDeathNotificationDone(cookie)
        | Return::ClearFreezeNotificationDone(cookie) => {
            format!("{name}:{cookie}")
        }
        Return::FrozenBinder(info) => {
            format!("{name}:{}:{}:{}", info.cookie, info.is_frozen, info.reserved)
        }
        Return::Transaction(data) | Return::Reply(data) => {
            format!("{name} {}", transaction(device, &data, ""))
        }
        Return::TransactionSecCtx(with) => {
            let bytes = (with.secctx..)
                .map_while(|at| device.bytes(at, 1)?.first().filter(|&&byte| byte != 0));
            let context = format!(
                "{}@{}",
                bytes.map(|&byte| char::from(byte)).collect::<String>(),
                with.secctx - with.data.buffer
            );
            format!("{name} {}", transaction(device, &with.data, &context))
        }
        _ => name.into(),
    }
}

fn transaction(device: &Device, data: &TransactionData, context: &str) -> String {
    format!(
        "to={}:{:#x} code={} flags={:#x} from={}/{}/{context} sizes={}/{}@{} {}",
        data.target,
        data.cookie,
        data.code,
        data.flags.bits(),
        data.sender_pid,
        data.sender_euid,
        data.data_size,
        data.offsets_size,
        data.offsets - data.buffer,
        contents(device, data).unwrap_or_else(|| "unreadable".into()),
    )
}

fn file(fd: u32) -> String {
    // SAFETY: the driver has just installed it, and it stays open during this function.
    let fd = unsafe { BorrowedFd::borrow_raw(fd.cast_signed()) };
    let cloexec = rustix::io::fcntl_getfd(fd).map(|flags| flags.contains(FdFlags::CLOEXEC));
    format!("file({:?},{cloexec:?})", rustix::fs::fstat(fd).map(|stat| stat.st_size))
}

/// Describes each object and blanks what varies in it, and hashes all the bytes that are left.
fn contents(device: &Device, header: &TransactionData) -> Option<String> {
    let mut data = device.bytes(header.buffer, header.data_size)?.to_vec();
    let (mut words, mut memories) = (Vec::new(), Vec::<Vec<u8>>::new());
    for offset in device.bytes(header.offsets, header.offsets_size)?.chunks(8) {
        let offset = usize::try_from(u64::read_from_bytes(offset).ok()?).ok()?;
        let mut object = Object::decode(data.get(offset..)?)?;
        let mut memory = Vec::new();
        let mut take_from_parent = |parent: u64, offset: u64, length: u64| {
            let range = usize::try_from(offset).ok()?..usize::try_from(offset + length).ok()?;
            let bytes = memories.get_mut(usize::try_from(parent).ok()?)?.get_mut(range)?;
            Some(bytes.iter_mut().map(std::mem::take).collect::<Vec<u8>>())
        };
        words.push(match &mut object {
            Object::Flat(flat) => {
                let weak = if flat.is_strong() { "" } else { "w" };
                format!("{weak}{}:{}", if flat.handle().is_some() { "h" } else { "b" }, flat.binder)
            }
            Object::Fd(object) => {
                let fd = std::mem::take(&mut object.fd);
                let text = file(fd);
                // SAFETY: it has just been given to us, and nothing else knows of it.
                unsafe { rustix::io::close(fd.cast_signed()) };
                text
            }
            Object::Buffer(buffer) => {
                let address = std::mem::take(&mut buffer.buffer);
                memory = device.bytes(address, buffer.length)?.into();
                let is_child = buffer.flags & BufferObject::HAS_PARENT != 0;
                let linked = is_child
                    && take_from_parent(buffer.parent, buffer.parent_offset, 8)?
                        == address.to_le_bytes();
                format!("ptr@{}:{linked}", address - header.buffer)
            }
            Object::FdArray(array) if array.num_fds == 0 => "[]".into(),
            Object::FdArray(array) => {
                let fds = take_from_parent(array.parent, array.parent_offset, 4 * array.num_fds)?;
                let files: Vec<String> = fds
                    .chunks(4)
                    .filter_map(|fd| u32::read_from_bytes(fd).ok())
                    .map(file)
                    .collect();
                format!("[{}x{}]", files.iter().filter(|file| **file == files[0]).count(), files[0])
            }
        });
        data[offset..][..object.as_bytes().len()].copy_from_slice(object.as_bytes());
        memories.push(memory);
    }
    let mut hasher = DefaultHasher::new();
    (data, memories).hash(&mut hasher);
    words.push(format!("hash={:08x}", hasher.finish() >> 32));
    Some(words.join(" "))
}
