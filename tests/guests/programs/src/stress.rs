// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Programs of several uids that do random things to a device and to each other, and are signalled
//! and killed at random. The seed decides what each does, though not how they interleave.

use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command as Program};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use binder_abi::{
    Command, FdObject, FlatObject, FreezeInfo, FrozenStatusInfo, Handle, HandleCookie, Ioctl,
    PtrCookie, Return, TransactionData, TransactionDataSg, TransactionFlags, WriteRead,
};
use fastrand::Rng;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::device::{Device, USUAL_MAPPING, address};
use crate::rpc::{Message, gettid};
use crate::signals;

/// The bystanders have the others.
const DEVICE: &str = "/dev/vndbinder";
const UIDS: [u32; 6] = [1000, 1000, 10_001, 10_001, 10_002, 10_003];

pub fn supervise(seed: u64, seconds: u64) -> Result<()> {
    let (mut rng, end) = (Rng::with_seed(seed), Instant::now() + Duration::from_secs(seconds));
    let start = |uid: u32, seed: u64| {
        Program::new("/bin/bt")
            .args(["misbehave", &seed.to_string()])
            .uid(uid)
            .process_group(0)
            .spawn()
    };
    let signal = |child: &Child, signal: Signal| kill_process_group(Pid::from_child(child), signal);
    let kill = |child: &mut Child| {
        signal(child, Signal::KILL)?;
        let status = child.wait()?;
        ensure!(status.signal() == Some(libc::SIGKILL), "a program ended by itself: {status}");
        Ok(())
    };
    let mut children: Vec<Child> =
        UIDS.iter().map(|&uid| start(uid, rng.u64(..))).collect::<Result<_, _>>()?;
    let mut kills = 0;
    while Instant::now() < end {
        std::thread::sleep(Duration::from_millis(rng.u64(..100)));
        let index = rng.usize(..UIDS.len());
        match rng.u32(..20) {
            0..2 => {
                kill(&mut children[index])?;
                (children[index], kills) = (start(UIDS[index], rng.u64(..))?, kills + 1);
            }
            2 => std::fs::write("/proc/sys/vm/drop_caches", "2")?,
            3..6 => signal(&children[index], Signal::STOP)?,
            _ => signal(&children[index], Signal::CONT)?,
        }
    }
    children.iter_mut().try_for_each(kill)?;
    println!("the stress ended after {kills} kills");
    Ok(())
}

pub fn misbehave(seed: u64) -> Result<()> {
    let mut rng = Rng::with_seed(seed);
    let device: &Device = Box::leak(Box::new(Device::open(DEVICE, USUAL_MAPPING >> rng.u32(..3))?));
    // Only the uid of the first manager can be a later one.
    let _ = device.ioctl(Ioctl::SetContextManagerExt(object(&mut rng)));
    // An actor may interrupt itself before the storm begins.
    signals::catch();
    for _ in 0..3 {
        let mut actor = Actor { device, rng: rng.fork(), buffers: Vec::new(), replies: Vec::new() };
        std::thread::spawn(move || {
            loop {
                actor.act();
            }
        });
    }
    signals::storm()?;
    loop {
        std::thread::park();
    }
}

fn object(rng: &mut Rng) -> FlatObject {
    let flags = FlatObject::ACCEPTS_FDS | rng.u32(..40);
    FlatObject::local(PtrCookie { ptr: rng.u64(1..6), cookie: 0 }, rng.u32(..4) > 0, flags)
}

struct Actor {
    device: &'static Device,
    rng: Rng,
    /// Those that it has been given and has not freed.
    buffers: Vec<u64>,
    /// The commands that what it has read calls for.
    replies: Vec<Command>,
}

impl Actor {
    /// Any of these may fail. What matters is that the kernel and the bystanders come to no harm.
    fn act(&mut self) {
        let (device, rng) = (self.device, &mut self.rng);
        let own = std::process::id();
        match rng.u32(..200) {
            0..4 => _ = rustix::io::dup(device),
            4..8 => _ = device.set_nonblocking(rng.bool()),
            8..14 => {
                let timeout = Timespec { tv_sec: 0, tv_nsec: rng.i64(0..2_000_000) };
                let _ = poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&timeout));
            }
            14..16 => _ = Device::open(DEVICE, 4096 * rng.usize(..3)),
            16 => _ = device.ioctl(Ioctl::ThreadExit(0)),
            17 => _ = device.ioctl(Ioctl::SetContextManagerExt(object(rng))),
            18 => _ = device.ioctl(Ioctl::SetMaxThreads(rng.u32(..4))),
            19 => {
                let asked = FrozenStatusInfo { pid: own, ..Default::default() };
                let _ = device.ioctl(Ioctl::GetFrozenInfo(asked));
            }
            20..24 => {
                let (enable, timeout_ms) = ((rng.u32(..4) == 0).into(), rng.u32(..20));
                let _ = device.ioctl(Ioctl::Freeze(FreezeInfo { pid: own, enable, timeout_ms }));
            }
            // SAFETY: nothing is mapped at this address.
            24 => drop(unsafe {
                device.raw_ioctl(
                    0xc000_6200 | rng.u32(..64) << 16 | rng.u32(..20),
                    std::ptr::without_provenance_mut(8),
                )
            }),
            25 => self.fork(),
            26 => signals::interrupt(own.cast_signed(), gettid()),
            _ => self.write_and_read(),
        }
    }

    /// The child has the descriptor but not the mapping.
    fn fork(&mut self) {
        // SAFETY: the child uses no lock but the allocator's, which the C library makes safe.
        unsafe {
            match libc::fork() {
                0 => {
                    libc::alarm(1);
                    self.write_and_read();
                    libc::_exit(0)
                }
                child @ 1.. => libc::waitpid(child, std::ptr::null_mut(), 0),
                _ => 0,
            };
        }
    }

    fn message(&mut self, fds: &[i32]) -> Message {
        let rng = &mut self.rng;
        let file = |fd: i32| FlatObject {
            kind: FdObject::TYPE,
            binder: fd.cast_unsigned().into(),
            ..FlatObject::default()
        };
        let objects: Vec<FlatObject> = (0..rng.u32(..3))
            .map(|_| match rng.u32(..10) {
                0..5 => object(rng),
                5..7 => FlatObject::remote(Handle(rng.u32(..3)), true, 0),
                _ => file(fds[rng.usize(..fds.len())]),
            })
            .collect();
        match rng.u32(..20) {
            0 => Message::array(fds),
            1 => Message::new(&objects, &vec![7; rng.usize(..300_000)]),
            2..6 => Message::new(&objects, &vec![7; rng.usize(..10_000)]),
            _ => Message::new(&objects, &[]),
        }
    }

    fn command(&mut self, message: &Message) -> Command {
        let rng = &mut self.rng;
        let handle = Handle(rng.u32(..6).saturating_sub(2));
        let flags =
            [TransactionFlags::ACCEPT_FDS, TransactionFlags::ONE_WAY, TransactionFlags::CLEAR_BUF];
        let header = TransactionData {
            target: handle.0.into(),
            flags: flags[rng.usize(..3)],
            ..Default::default()
        };
        let sent = TransactionDataSg { data: message.describe(header), buffers_size: 64 };
        let watch = HandleCookie { handle, cookie: rng.u64(..3) };
        match rng.u32(..20) {
            0..6 => Command::TransactionSg(sent),
            6..10 => Command::ReplySg(sent),
            10 => Command::Acquire(handle),
            11 => Command::Release(handle),
            12 => Command::RequestDeathNotification(watch),
            13 => Command::ClearDeathNotification(watch),
            14 => Command::EnterLooper,
            _ => Command::FreeBuffer(self.buffers.pop().unwrap_or(0)),
        }
    }

    fn write_and_read(&mut self) {
        let fds = [0, self.device.as_fd().as_raw_fd(), self.rng.i32(0..8)];
        let (message, mut commands) = (self.message(&fds), Vec::new());
        self.replies.drain(..).for_each(|command| command.encode(&mut commands));
        (0..self.rng.u32(..3)).for_each(|_| self.command(&message).encode(&mut commands));
        if self.rng.u32(..30) == 0 && !commands.is_empty() {
            let index = self.rng.usize(..commands.len());
            commands[index] = self.rng.u8(..);
        }
        let mut counts = WriteRead {
            write_size: commands.len() as u64,
            write_buffer: address(&commands),
            read_size: [0, 8, 256, 256, 256][self.rng.usize(..5)],
            ..WriteRead::default()
        };
        let mut returns = [0; 256];
        let _ = self
            .device
            .write_read(&mut counts, (self.rng.u32(..50) > 0).then_some(&mut returns[..]));
        let read = returns.get(..counts.read_consumed.try_into().unwrap_or(0)).unwrap_or_default();
        for value in Return::decode_all(read).unwrap_or_default() {
            self.buffers.extend(value.transaction().map(|header| header.buffer));
            self.replies.extend(match value {
                Return::Increfs(object) => Some(Command::IncrefsDone(object)),
                Return::Acquire(object) => Some(Command::AcquireDone(object)),
                Return::DeadBinder(cookie) => Some(Command::DeadBinderDone(cookie)),
                _ => None,
            });
        }
    }
}
