// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Encodes events.

use std::time::Duration;

use binder_abi::Errno;
use binder_core::ReadResult;
use virtio_binder_protocol::{self as wire, EVENT_ANSWER, Event, WriteReadAnswer};
use zerocopy::IntoBytes;

use super::Port;
use crate::codec::{flag, size};

/// A sender in another VM may still find a quietly freed buffer in its way, so only small ones are.
const LARGEST_PLAIN: usize = 4096;

pub fn notify(port: &Port, kind: u32, id: u32) {
    port.send(&[Event { id: id.into(), kind, status: 0 }.as_bytes()]);
}

/// Sends a notice that holds for some time.
pub fn notify_for(port: &Port, kind: u32, id: u32, time: Duration) {
    let status = time.as_micros().try_into().unwrap_or(u32::MAX);
    port.send(&[Event { id: id.into(), kind, status }.as_bytes()]);
}

pub fn answer(port: &Port, tag: u64, error: Option<Errno>, fixed: &[u8], variable: &[u8]) {
    encode_answer(tag, error, [fixed, variable], |parts| port.send(parts));
}

/// Does nothing for the tag 0.
fn encode_answer(tag: u64, error: Option<Errno>, body: [&[u8]; 2], send: impl FnOnce(&[&[u8]])) {
    let status = error.map_or(0, |errno| errno.0.into());
    if tag != 0 {
        send(&[Event { id: tag, kind: EVENT_ANSWER, status }.as_bytes(), body[0], body[1]]);
    }
}

pub fn write_read_answer(written: u32, priority: Option<i32>) -> WriteReadAnswer {
    let flags = flag(priority.is_some(), wire::ANSWER_NICE);
    WriteReadAnswer { flags, written, nice: priority.unwrap_or(0), ..WriteReadAnswer::default() }
}

/// `completed` says that the delivery has needed acceptance, and has had it.
pub fn answer_read(
    result: &ReadResult,
    returns: &[u8],
    completed: bool,
    send: impl FnOnce(&[&[u8]]),
) {
    let mut fixed = write_read_answer(result.receipt.written, result.nice);
    fixed.flags |=
        flag(result.more, wire::ANSWER_READ_MORE) | flag(result.spawn_looper, wire::ANSWER_SPAWN);
    if let (None, Some(limit)) = (result.nice, result.nice_limit) {
        (fixed.flags, fixed.nice) = (fixed.flags | wire::ANSWER_NICE_LIMIT, limit);
    }
    if let Some(delivery) = &result.delivery {
        fixed.flags |=
            wire::ANSWER_DELIVERY | flag(delivery.needs_accept && !completed, wire::ANSWER_ACCEPT);
        fixed.flags |=
            flag(delivery.is_plain && delivery.buffer.len() <= LARGEST_PLAIN, wire::ANSWER_PLAIN);
        // A caller in the same VM would be woken by an interrupt, and not by the replier's poll.
        let is_quiet = delivery.reply_is_foreseeable && delivery.caller.is_none();
        fixed.flags |= flag(is_quiet, wire::ANSWER_QUIET_REPLY);
        fixed.flags |= flag(delivery.has_backlog, wire::ANSWER_BACKLOG);
        fixed.peer = delivery.caller.unwrap_or(0);
        fixed.position = size(delivery.position);
        fixed.buffer_offset = delivery.buffer.start;
        fixed.buffer_size = size(delivery.buffer.len());
        fixed.files = delivery.files;
        fixed.file_count = size(delivery.file_count);
    }
    encode_answer(result.receipt.tag, result.error, [fixed.as_bytes(), returns], send);
}
