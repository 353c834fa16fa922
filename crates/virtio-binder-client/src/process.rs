// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Processes and threads, as a guest's driver presents them to the device.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use binder_abi::{Command, Ioctl, Return, TransactionData};
use virtio_binder_agent::Driver;
use virtio_binder_protocol::{self as wire, WriteReadAnswer};
use zerocopy::{FromBytes, IntoBytes};

use crate::files::Files;
use crate::segments;
use crate::transport::{Options, PAGE_SIZE, Transport};
use crate::{Error, Payload, Result};

/// Where every process claims to have its mapping.
const BASE: u64 = 0x7000_0000_0000;
/// The room for returns in each read.
const READ_SIZE: u32 = 512;

/// A session with the daemon.
pub struct Connection {
    transport: Arc<Transport>,
    devices: Vec<String>,
    last_id: AtomicU32,
    files: Option<Arc<Files>>,
}

impl Connection {
    /// Attaches to the socket of one of the daemon's VMs.
    pub fn open(socket: &Path) -> Result<Self> {
        Self::over(Arc::new(Transport::connect(socket, &Options::default())?))
    }

    /// Starts a session on a transport. That ends any earlier one.
    pub fn over(transport: Arc<Transport>) -> Result<Self> {
        Self::greet(transport, None)
    }

    /// Like [`Self::open`], for processes that send and receive file descriptors.
    pub(crate) fn with_files(socket: &Path) -> Result<Self> {
        let transport = Arc::new(Transport::connect(socket, &Options::default())?);
        Self::greet(transport, Some(socket))
    }

    /// With the socket, the session has an agent.
    fn greet(transport: Arc<Transport>, socket: Option<&Path>) -> Result<Self> {
        let hello = wire::Hello::CURRENT;
        let answer = transport.request(wire::OP_HELLO, 0, 0, hello.as_bytes())?.ok()?;
        let (fixed, names) =
            wire::HelloAnswer::read_from_prefix(&answer).or(Err(Error::Malformed))?;
        if socket.is_some() && fixed.features != hello.features {
            return Err(Error::Unsupported("the daemon is of an earlier release; upgrade it"));
        }
        let files = socket.map(|socket| Files::start(&transport, socket));
        let devices =
            String::from_utf8_lossy(names).split_terminator('\0').map(String::from).collect();
        Ok(Self { transport, devices, last_id: AtomicU32::new(0), files: files.transpose()? })
    }

    /// The names of the binder devices.
    pub fn devices(&self) -> &[String] {
        &self.devices
    }

    /// What the session runs on.
    pub fn transport(&self) -> &Arc<Transport> {
        &self.transport
    }

    /// Opens a device as root with this pid, and maps `size` bytes, a multiple of 4,096.
    pub fn open_process(&self, device: &str, pid: i32, size: u32) -> Result<Process> {
        self.open_named_process(device, pid, size, "")
    }

    /// Like [`Self::open_process`], with a name for the daemon's reports.
    pub fn open_named_process(
        &self,
        device: &str,
        pid: i32,
        size: u32,
        name: &str,
    ) -> Result<Process> {
        self.open_process_as(0, device, pid, size, name)
    }

    /// Like [`Self::open_named_process`], with the uid whose part of the budgets it uses.
    pub fn open_process_as(
        &self,
        uid: u32,
        device: &str,
        pid: i32,
        size: u32,
        name: &str,
    ) -> Result<Process> {
        let id = self.last_id.fetch_add(1, Ordering::Relaxed) + 1;
        let open = wire::Open {
            pid,
            name_size: length(device.as_bytes())?,
            program_size: length(name.as_bytes())?,
            ..wire::Open::default()
        };
        let body = [open.as_bytes(), device.as_bytes(), name.as_bytes(), uid.as_bytes()].concat();
        self.transport.request(wire::OP_OPEN, id, 0, &body)?.ok()?;
        let process = Process {
            transport: Arc::clone(&self.transport),
            id,
            pages: Mutex::default(),
            files: self.files.clone(),
            received: Mutex::default(),
        };
        let map = wire::Map { base: BASE, size, page_size: PAGE_SIZE };
        self.transport.request(wire::OP_MAP, id, 0, map.as_bytes())?.ok()?;
        process.pages().resize((size / PAGE_SIZE) as usize, None);
        Ok(process)
    }
}

pub(crate) fn length(bytes: &[u8]) -> Result<u32> {
    u32::try_from(bytes.len()).or(Err(Error::NoRoom))
}

/// An open device. Dropping it is like the death of its process.
pub struct Process {
    transport: Arc<Transport>,
    id: u32,
    pages: Mutex<Vec<Option<u64>>>,
    files: Option<Arc<Files>>,
    /// By the address of the buffer that they came with. Its descriptors are their indices.
    received: Mutex<HashMap<u64, Vec<OwnedFd>>>,
}

impl Drop for Process {
    fn drop(&mut self) {
        // Without an answer, the daemon may still write to the pages.
        if self.transport.request(wire::OP_CLOSE, self.id, 0, &[]).is_ok() {
            self.transport.free(self.pages().drain(..).flatten());
        }
    }
}

impl Process {
    fn pages(&self) -> MutexGuard<'_, Vec<Option<u64>>> {
        self.pages.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn received(&self) -> MutexGuard<'_, HashMap<u64, Vec<OwnedFd>>> {
        self.received.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn take_files(&self, received: &TransactionData) -> Vec<OwnedFd> {
        self.received().remove(&received.buffer).unwrap_or_default()
    }

    /// Its id on the wire.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// One of its threads. Each tid can make one request at a time.
    pub fn thread(&self, tid: u32) -> Thread<'_> {
        Thread { process: self, tid }
    }

    /// The guest physical address behind an address in its mapping.
    pub fn translate(&self, address: u64) -> Option<u64> {
        let offset = address.checked_sub(BASE)?;
        let page = (*self.pages().get(usize::try_from(offset / u64::from(PAGE_SIZE)).ok()?)?)?;
        Some(page + offset % u64::from(PAGE_SIZE))
    }

    /// Copies the contents of a transaction that it has received and not freed.
    pub fn payload(&self, received: &TransactionData) -> Result<Payload> {
        let count = |size: u64| usize::try_from(size).or(Err(Error::Malformed));
        let mut payload = Payload::default();
        payload.data.resize(count(received.data_size)?, 0);
        payload.offsets.resize(count(received.offsets_size / 8)?, 0);
        self.read(received.buffer, &mut payload.data)?;
        self.read(received.offsets, payload.offsets.as_mut_bytes())?;
        Ok(payload)
    }

    fn read(&self, mut address: u64, mut into: &mut [u8]) -> Result<()> {
        while !into.is_empty() {
            let room = usize::try_from(u64::from(PAGE_SIZE) - address % u64::from(PAGE_SIZE))
                .or(Err(Error::Malformed))?;
            let (now, later) = into.split_at_mut(room.min(into.len()));
            self.transport.read(self.translate(address).ok_or(Error::Malformed)?, now)?;
            (address, into) = (address + now.len() as u64, later);
        }
        Ok(())
    }
}

/// What to do after writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// Read nothing.
    No,
    /// Read what is there, or fail with `EAGAIN`.
    Try,
    /// Read, and wait until there is something.
    Block,
}

/// A thread of a [`Process`].
#[derive(Clone, Copy)]
pub struct Thread<'a> {
    process: &'a Process,
    tid: u32,
}

/// An exchange that has been started.
#[must_use]
pub struct PendingRead<'a> {
    thread: Thread<'a>,
    request: segments::Submitted,
}

impl<'a> Thread<'a> {
    fn request(&self, op: u32, body: &[u8]) -> Result<Vec<u8>> {
        self.process.transport.request(op, self.process.id, self.tid, body)?.ok()
    }

    /// Runs an ioctl that neither waits nor freezes, and returns it with its result.
    pub fn ioctl(&self, ioctl: Ioctl) -> Result<Ioctl> {
        let mut body = wire::Ioctl::default().as_bytes().to_vec();
        ioctl.encode(&mut body);
        let answer = [ioctl.code().as_bytes(), &self.request(wire::OP_IOCTL, &body)?].concat();
        Ok(Ioctl::decode(&answer).or(Err(Error::Malformed))?.0)
    }

    /// Ends the read that this thread is blocked in, as a signal would.
    pub fn interrupt(&self) -> Result<()> {
        self.request(wire::OP_INTERRUPT, &[]).map(drop)
    }

    /// Writes commands and reads returns. Only the last command may be a call or a reply, and
    /// `payload` gives its contents and sizes. Commands are dropped while an error is unread.
    pub fn exchange(
        &self,
        commands: &[Command],
        payload: &Payload,
        wait: Wait,
    ) -> Result<Vec<Return>> {
        self.start(commands, payload, wait)?.finish()
    }

    /// The first half of [`Self::exchange`].
    pub fn start(
        &self,
        commands: &[Command],
        payload: &Payload,
        wait: Wait,
    ) -> Result<PendingRead<'a>> {
        self.start_with_files(commands, payload, &[], wait)
    }

    /// `files` are those of the payload's descriptors, in order.
    pub(crate) fn start_with_files(
        &self,
        commands: &[Command],
        payload: &Payload,
        files: &[Arc<OwnedFd>],
        wait: Wait,
    ) -> Result<PendingRead<'a>> {
        let mut body = vec![0; size_of::<wire::WriteRead>()];
        for mut command in commands.iter().copied() {
            if let Command::Transaction(data) | Command::Reply(data) = &mut command {
                (data.data_size, data.offsets_size) =
                    (payload.data.len() as u64, 8 * payload.offsets.len() as u64);
            }
            command.encode(&mut body);
        }
        let flags = match wait {
            Wait::No => 0,
            Wait::Try => wire::WR_READ | wire::WR_NONBLOCK,
            Wait::Block => wire::WR_READ,
        };
        let write_size = length(&body[size_of::<wire::WriteRead>()..])?;
        let file_count = u32::try_from(files.len()).or(Err(Error::NoRoom))?;
        let holder = self.process.files.as_ref().filter(|_| file_count > 0);
        let token = holder.map_or(Ok(0), |holder| holder.hold(files))?;
        let fixed = wire::WriteRead {
            flags: flags | self.process.files.as_ref().map_or(0, |files| files.fence_flags()),
            files: token,
            file_count,
            write_size,
            read_size: READ_SIZE,
            ..wire::WriteRead::default()
        };
        body[..size_of::<wire::WriteRead>()].copy_from_slice(fixed.as_bytes());

        let submitted = segments::submit(
            &self.process.transport,
            (wire::OP_WRITE_READ, self.process.id, self.tid),
            body,
            &[payload.offsets.as_bytes(), &payload.data],
        );
        // The daemon releases only a token that it has seen.
        if let (Err(_), Some(holder)) = (&submitted, holder) {
            holder.discard(token);
        }
        Ok(PendingRead { thread: *self, request: submitted? })
    }

    /// Returns false if the delivery had to be rejected, for lack of its files or of pages.
    fn accept(&self, answer: &WriteReadAnswer) -> Result<bool> {
        let holder = self.process.files.as_ref().filter(|_| answer.file_count > 0);
        let files = holder.map(|holder| holder.collect(answer.files)).unwrap_or_default();
        let reject = || self.request(wire::OP_REJECT, &[]).map(|_| false);
        if holder.is_some() && files.len() != answer.file_count as usize {
            return reject();
        }
        let fd_count = u32::try_from(files.len()).or(Err(Error::Malformed))?;
        let end = answer.buffer_offset.checked_add(answer.buffer_size).ok_or(Error::Malformed)?;
        let (first, end) = (answer.buffer_offset / PAGE_SIZE, end.div_ceil(PAGE_SIZE));
        let mut body = wire::Accept { page_count: end - first, fd_count }.as_bytes().to_vec();
        for page in
            self.process.pages().get_mut(first as usize..end as usize).ok_or(Error::Malformed)?
        {
            let Ok(address) = page.map_or_else(|| self.process.transport.allocate(), Ok) else {
                return reject();
            };
            body.extend_from_slice(page.insert(address).as_bytes());
        }
        body.extend((0..fd_count).flat_map(u32::to_le_bytes));
        self.request(wire::OP_ACCEPT, &body)?;
        if fd_count > 0 {
            self.process.received().insert(BASE + u64::from(answer.buffer_offset), files);
        }
        Ok(true)
    }
}

impl PendingRead<'_> {
    /// The second half of [`Thread::exchange`]. There is no `BR_NOOP` among the returns.
    pub fn finish(self) -> Result<Vec<Return>> {
        let body = self.request.answer(&self.thread.process.transport)?.ok()?;
        let (fixed, mut returns) =
            WriteReadAnswer::read_from_prefix(&body).or(Err(Error::Malformed))?;
        if fixed.flags & wire::ANSWER_CLOSE_FDS != 0 {
            // No descriptor of a buffer's array is open here, so the command is only to be repeated.
            return Err(binder_abi::Errno::EINTR.into());
        }
        if fixed.flags & wire::ANSWER_ACCEPT != 0 && !self.thread.accept(&fixed)? {
            returns = returns.get(..fixed.position as usize).ok_or(Error::Malformed)?;
        }
        let spawn = (fixed.flags & wire::ANSWER_SPAWN != 0).then_some(Return::SpawnLooper);
        Ok(spawn
            .into_iter()
            .chain(Return::decode_all(returns).or(Err(Error::Malformed))?)
            .collect())
    }
}
