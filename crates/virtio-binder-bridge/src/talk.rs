// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What one thread writes to one open device, and reads from it.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::Arc;

use binder_abi::{
    Command, Errno, ExtendedError, Handle, Ioctl, Return, TransactionData, TransactionFlags,
};
use binder_service_manager::{Call, Message};

use crate::device::Device;
use crate::open::Open;
use crate::{Contents, Error, Result, Side};

/// A delivered call or reply. Its buffer is freed when this is dropped.
pub struct Received {
    pub open: Arc<Open>,
    pub header: TransactionData,
    pub contents: Contents,
    files: Vec<OwnedFd>,
    /// Those that Linux's driver closes when the buffer is freed.
    lent_files: Vec<OwnedFd>,
    is_freed: bool,
}

impl Received {
    fn new(open: &Arc<Open>, device: &Device, header: TransactionData) -> Result<Self> {
        // SAFETY: the driver has just delivered the buffer that these addresses are in.
        let message = Message::unpack(&header, |at, length| unsafe { device.bytes(at, length) });
        let contents = message.and_then(Contents::decode);
        let contents = contents.ok_or(Error::Invalid("a driver has delivered a broken buffer"))?;
        let own = |fds: &[u32]| -> Vec<OwnedFd> {
            // SAFETY: the driver has installed each for this transaction, and nothing else has it.
            fds.iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd.cast_signed()) }).collect()
        };
        let (mut files, mut lent_files) = (own(&contents.fds), own(&contents.array_fds));
        if open.side == Side::Remote {
            files.append(&mut lent_files);
        }
        Ok(Self { open: Arc::clone(open), header, contents, files, lent_files, is_freed: false })
    }

    pub fn is_oneway(&self) -> bool {
        self.header.flags.contains(TransactionFlags::ONE_WAY)
    }

    pub fn file_count(&self) -> usize {
        self.files.len() + self.lent_files.len()
    }

    pub fn close_files(&mut self) {
        self.files.clear();
    }

    /// The handle that is its first object.
    pub fn handle(&self) -> Option<Handle> {
        self.contents.objects.first()?.1.handle()
    }
}

impl Drop for Received {
    fn drop(&mut self) {
        if self.header.flags.contains(TransactionFlags::CLEAR_BUF) {
            self.contents.wipe();
        }
        if !self.is_freed && self.open.write(Command::FreeBuffer(self.header.buffer)).is_ok() {
            self.lent_files.drain(..).for_each(std::mem::forget);
        }
    }
}

/// A change in how a driver holds one of the bridge's objects.
#[derive(Clone, Copy)]
pub struct Count {
    pub object: u64,
    pub is_strong: bool,
    pub rises: bool,
}

pub enum Event {
    Call(Received),
    Count(Count),
    /// With the cookie of its notice.
    Died(u64),
    /// The driver has taken what the thread sent.
    Sent,
    Reply(Received),
    Failure(Error),
}

pub struct Talk {
    pub open: Arc<Open>,
    /// These go with the next ioctl.
    commands: Vec<u8>,
    returns: VecDeque<(Return, Option<Received>)>,
}

impl Drop for Talk {
    fn drop(&mut self) {
        let _ = self.flush();
    }
}

impl Talk {
    pub fn new(open: &Arc<Open>) -> Self {
        Self { open: Arc::clone(open), commands: Vec::new(), returns: VecDeque::new() }
    }

    pub fn queue(&mut self, command: Command) {
        command.encode(&mut self.commands);
    }

    /// Frees a buffer of this device with the next ioctl.
    pub fn free(&mut self, mut received: Received) {
        if received.lent_files.is_empty() {
            self.queue(Command::FreeBuffer(received.header.buffer));
            received.is_freed = true;
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.commands.is_empty() { Ok(()) } else { self.exchange(&mut []) }
    }

    fn exchange(&mut self, room: &mut [u8]) -> Result<()> {
        let device = self.open.device()?;
        let mut bytes = device.write_read(&mut self.commands, room).map_err(|error| {
            // They may point to what is about to go.
            self.commands.clear();
            Error::System("talk to a driver", error)
        })?;
        while let Ok((value, rest)) = Return::decode(bytes) {
            let header = value.transaction();
            let received = header.map(|&it| Received::new(&self.open, &device, it)).transpose()?;
            self.returns.push_back((value, received));
            bytes = rest;
        }
        Ok(())
    }

    /// Writes what is queued, and waits.
    pub fn next(&mut self) -> Result<Event> {
        loop {
            let Some((value, received)) = self.returns.pop_front() else {
                self.exchange(&mut [0; 256])?;
                continue;
            };
            let count = |object: u64, is_strong: bool, rises: bool| {
                Ok(Event::Count(Count { object, is_strong, rises }))
            };
            return match (value, received) {
                (Return::Reply(_), Some(reply)) => Ok(Event::Reply(reply)),
                (_, Some(call)) => Ok(Event::Call(call)),
                (Return::Increfs(object), _) => {
                    self.queue(Command::IncrefsDone(object));
                    count(object.ptr, false, true)
                }
                (Return::Acquire(object), _) => {
                    self.queue(Command::AcquireDone(object));
                    count(object.ptr, true, true)
                }
                (Return::Release(object), _) => count(object.ptr, true, false),
                (Return::Decrefs(object), _) => count(object.ptr, false, false),
                (Return::DeadBinder(cookie), _) => {
                    self.open.write(Command::DeadBinderDone(cookie))?;
                    Ok(Event::Died(cookie))
                }
                (Return::DeadReply, _) => Ok(Event::Failure(Error::Dead)),
                (Return::FailedReply | Return::FrozenReply, _) => {
                    Ok(Event::Failure(Error::Failed(self.cause())))
                }
                (
                    Return::TransactionComplete
                    | Return::TransactionPendingFrozen
                    | Return::OnewaySpamSuspect,
                    _,
                ) => Ok(Event::Sent),
                _ => continue,
            };
        }
    }

    /// Linux tells this since 6.0.
    fn cause(&self) -> Option<Errno> {
        let asked = Ioctl::GetExtendedError(ExtendedError::default());
        match self.open.device().ok()?.ioctl(asked) {
            Ok(Ioctl::GetExtendedError(error)) => {
                u16::try_from(error.param.unsigned_abs()).ok().map(Errno)
            }
            _ => None,
        }
    }

    /// Queues a call, or without a target a reply. `contents` must last until its outcome is read.
    pub fn post(
        &mut self,
        target: Option<Handle>,
        header: TransactionData,
        contents: &mut Contents,
    ) {
        let target_word = target.map_or(0, |handle| handle.0.into());
        let sent = contents.describe(TransactionData { target: target_word, ..header });
        self.queue(match target {
            Some(_) => Command::TransactionSg(sent),
            // Our driver need not wait for the host after this one.
            None if sent.buffers_size == 0 => Command::Reply(sent.data),
            None => Command::ReplySg(sent),
        });
    }

    /// Reads until the driver has taken a reply or a oneway call.
    pub fn await_sent(&mut self, mut on_count: impl FnMut(Count)) -> Result<()> {
        loop {
            match self.next()? {
                Event::Sent => return Ok(()),
                Event::Failure(error) => return Err(error),
                Event::Count(count) => on_count(count),
                Event::Call(_) | Event::Reply(_) | Event::Died(_) => return Err(OUT_OF_TURN),
            }
        }
    }

    /// Reads until a call has its outcome. The calls and the counts that come first are `on_event`'s.
    pub fn await_reply(
        &mut self,
        mut on_event: impl FnMut(&mut Self, Event) -> Result<()>,
    ) -> Result<Received> {
        loop {
            match self.next()? {
                Event::Reply(reply) => return Ok(reply),
                Event::Failure(error) => return Err(error),
                Event::Sent => {}
                other => on_event(self, other)?,
            }
        }
    }

    /// Queues a message of the bridge's own, which lasts as long as the result.
    pub fn post_own(&mut self, call: Call, flags: TransactionFlags) -> Result<Contents> {
        let mut contents = Contents::decode(call.message).ok_or(MALFORMED)?;
        let header = TransactionData { code: call.code, flags, ..TransactionData::default() };
        self.post(Some(call.target), header, &mut contents);
        Ok(contents)
    }

    /// Replies with a message of the bridge's own, which has no proxies.
    pub fn answer(&mut self, message: impl Into<Message>, flags: TransactionFlags) -> Result<()> {
        let mut contents = Contents::decode(message.into()).ok_or(MALFORMED)?;
        self.post(None, TransactionData { flags, ..TransactionData::default() }, &mut contents);
        self.await_sent(|_| {})
    }

    /// Replies with one of libbinder's status codes.
    pub fn answer_status(&mut self, errno: i32) -> Result<()> {
        let status = binder_service_manager::Parcel::default().with_i32(-errno);
        self.answer(status, TransactionFlags::STATUS_CODE)
    }

    /// Gives the caller `BR_FAILED_REPLY`. The only way to that is a reply that the driver refuses.
    pub fn answer_failed(&mut self) -> Result<()> {
        let offsets = crate::device::address(&[0; 8]);
        let broken = TransactionData { offsets, offsets_size: 4, ..TransactionData::default() };
        self.queue(Command::Reply(broken));
        self.await_sent(|_| {})
    }

    /// Gives the caller `BR_DEAD_REPLY`, by ending the thread in the driver's eyes. That is right
    /// only for a worker that has no other call on its stack.
    pub fn answer_dead(&mut self) -> Result<()> {
        self.flush()?;
        let exit = |error: io::Error| Error::System("end a call", error);
        self.open.device()?.ioctl(Ioctl::ThreadExit(0)).map_err(exit)?;
        self.queue(Command::EnterLooper);
        Ok(())
    }
}

pub const OUT_OF_TURN: Error = Error::Invalid("a driver has answered out of turn");
pub const MALFORMED: Error = Error::Invalid("a message of the bridge's own is malformed");
