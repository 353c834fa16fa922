// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Just enough of a binder library: calls, replies and loopers, in libbinder's pattern of ioctls.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow, bail};
use binder_abi::{
    BufferObject, Command, FdArrayObject, FdObject, FlatObject, Handle, HandleCookie, Object,
    PtrCookie, Return, TransactionData, TransactionFlags, WriteRead,
};
use binder_service_manager::Parcel;
use rustix::io::Errno;
use zerocopy::{FromBytes, IntoBytes};

use crate::device::{Device, USUAL_MAPPING, address};

/// How many ioctls of this process a signal has interrupted.
pub static INTERRUPTIONS: AtomicU64 = AtomicU64::new(0);

/// How many of this process's objects its driver has told it to hold.
pub static HELD: AtomicU64 = AtomicU64::new(0);
/// A death notice with a higher cookie is for the handle in its low half, which is then released.
const KEPT: u64 = 1 << 32;

/// AIDL's `INTERFACE_TRANSACTION`, which rsbinder's manager sends to each service.
const WHICH_INTERFACE: u32 = u32::from_be_bytes(*b"_NTF");

/// The one object that each program serves.
pub const OWN_OBJECT: PtrCookie =
    PtrCookie { ptr: 0x1122_3344_5566_7788, cookie: 0x99aa_bbcc_ddee_ff00 };

/// `FLAGS` can give it other flags, in hexadecimal.
pub fn own_object() -> FlatObject {
    static FLAGS: LazyLock<Option<u32>> = LazyLock::new(|| {
        u32::from_str_radix(std::env::var("FLAGS").ok()?.strip_prefix("0x")?, 16).ok()
    });
    FlatObject::local(OWN_OBJECT, true, FLAGS.unwrap_or(0x7f | FlatObject::ACCEPTS_FDS))
}

/// Objects, and then bytes.
#[derive(Default)]
pub struct Message {
    data: Cow<'static, [u8]>,
    offsets: Vec<u64>,
    /// Open until the message has been sent.
    _files: Vec<OwnedFd>,
}

impl From<Parcel> for Message {
    fn from(parcel: Parcel) -> Self {
        Self { data: parcel.data.into(), offsets: parcel.offsets, _files: Vec::new() }
    }
}

impl Message {
    pub fn new(objects: &[FlatObject], bytes: &[u8]) -> Self {
        let offsets =
            (0..objects.len()).map(|index| (index * size_of::<FlatObject>()) as u64).collect();
        Self { data: [objects.as_bytes(), bytes].concat().into(), offsets, _files: Vec::new() }
    }

    /// The files have to stay open until it has been sent.
    pub fn lending(files: &[BorrowedFd<'_>], bytes: &[u8]) -> Self {
        let object = |file: &BorrowedFd<'_>| FlatObject {
            kind: FdObject::TYPE,
            binder: file.as_raw_fd().cast_unsigned().into(),
            ..FlatObject::default()
        };
        Self::new(&files.iter().map(object).collect::<Vec<_>>(), bytes)
    }

    pub fn giving(files: Vec<OwnedFd>, bytes: &[u8]) -> Self {
        let message =
            Self::lending(&files.iter().map(std::os::fd::AsFd::as_fd).collect::<Vec<_>>(), bytes);
        Self { _files: files, ..message }
    }

    pub fn bytes(bytes: &[u8]) -> Self {
        Self::new(&[], bytes)
    }

    /// A buffer object for these descriptors, and an array of them. They have to outlive it.
    pub fn array(fds: &[i32]) -> Self {
        let parent = BufferObject {
            kind: BufferObject::TYPE,
            buffer: address(fds),
            length: size_of_val(fds) as u64,
            ..BufferObject::default()
        };
        let array = FdArrayObject {
            kind: FdArrayObject::TYPE,
            num_fds: fds.len() as u64,
            ..FdArrayObject::default()
        };
        let data = [parent.as_bytes(), array.as_bytes()].concat().into();
        Self { data, offsets: vec![0, size_of_val(&parent) as u64], _files: Vec::new() }
    }

    /// These bytes are sent from where they are.
    pub fn in_place(bytes: &'static [u8]) -> Self {
        Self { data: bytes.into(), ..Self::default() }
    }

    pub fn describe(&self, header: TransactionData) -> TransactionData {
        TransactionData {
            data_size: self.data.len() as u64,
            offsets_size: self.offsets.as_bytes().len() as u64,
            buffer: address(&self.data),
            offsets: address(&self.offsets),
            ..header
        }
    }
}

/// A [`Message`] in the mapping.
pub struct Received {
    pub header: TransactionData,
    data: &'static [u8],
    offsets: &'static [u8],
    pub bytes: &'static [u8],
}

impl Received {
    fn all_objects(&self) -> impl Iterator<Item = Object> {
        let offsets = self.offsets.chunks(8).flat_map(usize::read_from_bytes);
        offsets.filter_map(|offset| Object::decode(self.data.get(offset..)?))
    }

    pub fn parcel(&self) -> Parcel {
        let mut parcel = Parcel::bytes(self.data);
        parcel.offsets.extend(self.offsets.chunks(8).flat_map(u64::read_from_bytes));
        parcel
    }

    pub fn objects(&self) -> Vec<FlatObject> {
        self.all_objects()
            .filter_map(|object| if let Object::Flat(flat) = object { Some(flat) } else { None })
            .collect()
    }

    /// Call this only once.
    pub fn take_files(&self) -> Vec<OwnedFd> {
        // SAFETY: the driver has installed it for us, and nothing else owns it.
        let own = |object: FdObject| unsafe { OwnedFd::from_raw_fd(object.fd.cast_signed()) };
        self.all_objects()
            .filter_map(|object| if let Object::Fd(file) = object { Some(own(file)) } else { None })
            .collect()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes).into()
    }
}

/// How a call ended, if not with a reply.
#[derive(Debug, PartialEq, Eq)]
pub struct NoReply(pub Return);

impl std::fmt::Display for NoReply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0.name())
    }
}

impl std::error::Error for NoReply {}

pub type Handler = &'static (dyn Fn(&mut Thread, &Received) -> Result<Message> + Sync);

pub struct Thread {
    pub device: &'static Device,
    handler: Handler,
    commands: Vec<u8>,
    returns: VecDeque<Return>,
}

impl Thread {
    pub fn open(path: &str, handler: Handler) -> Result<Self> {
        Self::open_with_mapping(path, USUAL_MAPPING, handler)
    }

    pub fn open_with_mapping(path: &str, size: usize, handler: Handler) -> Result<Self> {
        let device = Box::leak(Box::new(Device::open(path, size).context(path.to_owned())?));
        Ok(Self::on(device, handler))
    }

    pub fn on(device: &'static Device, handler: Handler) -> Self {
        Self { device, handler, commands: Vec::new(), returns: VecDeque::new() }
    }

    /// The state for another thread of the same process.
    pub fn sibling(&self) -> Self {
        Self { commands: Vec::new(), returns: VecDeque::new(), ..*self }
    }

    /// Queues a command for the next ioctl.
    pub fn write(&mut self, command: Command) {
        command.encode(&mut self.commands);
    }

    pub fn forget_commands(&mut self) {
        self.commands.clear();
    }

    /// Writes the queued commands, and reads if `read_size` is not 0.
    pub fn talk(&mut self, read_size: u64) -> Result<()> {
        let mut buffer = [0; 256];
        let mut counts = WriteRead {
            write_size: self.commands.len() as u64,
            write_buffer: address(&self.commands),
            read_size,
            ..WriteRead::default()
        };
        loop {
            match self.device.write_read(&mut counts, Some(&mut buffer)) {
                Err(Errno::INTR) => INTERRUPTIONS.fetch_add(1, Ordering::Relaxed),
                Err(Errno::AGAIN) | Ok(()) => break,
                Err(errno) => return Err(errno).context("BINDER_WRITE_READ"),
            };
        }
        self.commands.drain(..usize::try_from(counts.write_consumed)?);
        let mut bytes = &buffer[..usize::try_from(counts.read_consumed)?];
        while !bytes.is_empty() {
            let (next, rest) = Return::decode(bytes).map_err(|error| anyhow!("{error:?}"))?;
            self.returns.push_back(next);
            bytes = rest;
        }
        Ok(())
    }

    fn received(&self, header: TransactionData) -> Result<Received> {
        let data = self
            .device
            .bytes(header.buffer, header.data_size)
            .context("a buffer is outside the mapping")?;
        let split = data
            .split_at_checked(usize::try_from(header.offsets_size / 8)? * size_of::<FlatObject>());
        let (_, bytes) = split.context("a buffer has more offsets than objects")?;
        let offsets = self.device.bytes(header.offsets, header.offsets_size).unwrap_or_default();
        Ok(Received { header, data, offsets, bytes })
    }

    /// Deals with a return, unless it is the outcome of something that this thread sent.
    fn handle(&mut self, value: Return) -> Result<Option<Return>> {
        match value {
            Return::Noop | Return::SpawnLooper | Return::Release(_) => {}
            Return::Decrefs(_) => _ = HELD.fetch_sub(1, Ordering::SeqCst),
            Return::Increfs(object) => {
                HELD.fetch_add(1, Ordering::SeqCst);
                self.write(Command::IncrefsDone(object));
            }
            Return::Acquire(object) => self.write(Command::AcquireDone(object)),
            Return::DeadBinder(cookie) => {
                println!("death notice {cookie}");
                self.write(Command::DeadBinderDone(cookie));
                if let Some(handle) = cookie.checked_sub(KEPT) {
                    self.write(Command::Release(Handle(handle.try_into()?)));
                }
            }
            Return::Transaction(header) => {
                let reply = match header.code {
                    WHICH_INTERFACE => Parcel::default().with_str("bt").into(),
                    _ => (self.handler)(self, &self.received(header)?)?,
                };
                self.write(Command::FreeBuffer(header.buffer));
                if !header.flags.contains(TransactionFlags::ONE_WAY) {
                    let flags = header.flags & TransactionFlags::CLEAR_BUF;
                    let header = TransactionData { flags, ..TransactionData::default() };
                    self.write(Command::Reply(reply.describe(header)));
                    self.completion()?;
                }
            }
            outcome => return Ok(Some(outcome)),
        }
        Ok(None)
    }

    fn outcome(&mut self) -> Result<Return> {
        loop {
            match self.returns.pop_front() {
                None => self.talk(256)?,
                Some(next) => {
                    if let Some(outcome) = self.handle(next)? {
                        return Ok(outcome);
                    }
                }
            }
        }
    }

    pub fn completion(&mut self) -> Result<()> {
        match self.outcome()? {
            Return::TransactionComplete => Ok(()),
            other => Err(NoReply(other).into()),
        }
    }

    fn send(
        &mut self,
        target: Handle,
        code: u32,
        flags: TransactionFlags,
        message: &Message,
    ) -> Result<()> {
        let header =
            TransactionData { target: target.0.into(), code, flags, ..TransactionData::default() };
        self.write(Command::Transaction(message.describe(header)));
        self.completion()
    }

    pub fn oneway(&mut self, target: Handle, code: u32, message: &Message) -> Result<()> {
        self.send(target, code, TransactionFlags::ONE_WAY, message)
    }

    /// Makes a call. The reply lasts until this thread's next ioctl, and its handles for ever.
    pub fn call(&mut self, target: Handle, code: u32, message: &Message) -> Result<Received> {
        self.call_with(TransactionFlags::ACCEPT_FDS, target, code, message)
    }

    pub fn call_with(
        &mut self,
        flags: TransactionFlags,
        target: Handle,
        code: u32,
        message: &Message,
    ) -> Result<Received> {
        self.send(target, code, flags, message)?;
        let reply = match self.outcome()? {
            Return::Reply(header) => self.received(header)?,
            other => return Err(NoReply(other).into()),
        };
        self.keep_handles(&reply);
        self.write(Command::FreeBuffer(reply.header.buffer));
        Ok(reply)
    }

    pub fn keep_handles(&mut self, received: &Received) {
        received
            .objects()
            .iter()
            .filter_map(FlatObject::handle)
            .for_each(|handle| self.write(Command::Acquire(handle)));
    }

    pub fn keep_until_death(&mut self, received: &Received) {
        self.keep_handles(received);
        for handle in received.objects().iter().filter_map(FlatObject::handle) {
            let cookie = KEPT + u64::from(handle.0);
            self.write(Command::RequestDeathNotification(HandleCookie { handle, cookie }));
        }
    }

    /// Reads once, and deals with all that comes.
    pub fn serve_once(&mut self) -> Result<()> {
        self.talk(256)?;
        while let Some(next) = self.returns.pop_front() {
            if let Some(outcome) = self.handle(next)? {
                bail!("{} came to a thread that had sent nothing", outcome.name());
            }
        }
        Ok(())
    }

    pub fn serve(mut self) -> Result<()> {
        self.write(Command::EnterLooper);
        loop {
            self.serve_once()?;
        }
    }

    /// Starts loopers, and returns once they are all blocked in reads.
    pub fn spawn_loopers(&self, count: usize) -> Result<()> {
        let (tids, started) = std::sync::mpsc::channel();
        for _ in 0..count {
            let (mut thread, tids) = (self.sibling(), tids.clone());
            std::thread::Builder::new().stack_size(512 << 10).spawn(move || {
                // A thread's first read returns at once.
                let started = thread.serve_once().and_then(|()| Ok(tids.send(gettid())?));
                if let Err(error) = started.and_then(|()| thread.serve()) {
                    println!("a looper failed: {error:#}");
                    std::process::exit(1);
                }
            })?;
        }
        started
            .iter()
            .take(count)
            .try_for_each(|tid| wait_until_blocked(&format!("/proc/self/task/{tid}")))
    }
}

pub fn gettid() -> i32 {
    rustix::thread::gettid().as_raw_nonzero().get()
}

/// Waits until the task with this directory sleeps in an ioctl. Linux has no event for that.
pub fn wait_until_blocked(task: &str) -> Result<()> {
    wait_until_in(libc::SYS_ioctl, task)
}

pub fn wait_until_in(system_call: libc::c_long, task: &str) -> Result<()> {
    let prefix = format!("{system_call} ");
    while !std::fs::read_to_string(format!("{task}/syscall"))?.starts_with(&prefix) {
        std::thread::yield_now();
    }
    Ok(())
}
