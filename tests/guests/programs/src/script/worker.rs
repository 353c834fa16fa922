// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One process of a script, whose threads each run the steps that they are sent.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail};
use binder_abi::{
    Command, FlatObject, FreezeInfo, FrozenStatusInfo, HandleCookie, Ioctl, NodeDebugInfo,
    NodeInfoForRef, Return, TransactionData, TransactionFlags, WriteRead,
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mm::{MprotectFlags, ProtFlags};
use rustix::process::{
    Pid, Resource, Rlimit, getpid, getpriority_process, setpriority_process, setrlimit,
};

use super::describe::describe;
use super::language::number;
use super::named;
use super::payload::{Keeper, object};
use crate::device::Device;
use crate::rpc::gettid;
use crate::signals;

const MAX_FDS: u64 = 1024;

#[derive(Default)]
struct Process {
    device: Option<Arc<Device>>,
    /// What has been delivered and not freed, oldest first.
    buffers: Vec<TransactionData>,
    /// The two ends of a pipe, for following a file's life.
    pipe: [Option<OwnedFd>; 2],
    tids: Vec<i32>,
}

static PROCESS: Mutex<Process> =
    Mutex::new(Process { device: None, buffers: Vec::new(), pipe: [None, None], tids: Vec::new() });

fn process() -> MutexGuard<'static, Process> {
    PROCESS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn device() -> Result<Arc<Device>> {
    process().device.clone().context("the device is not open")
}

fn alter_device<T>(alter: impl FnOnce(&mut Device) -> T) -> Result<T> {
    process()
        .device
        .as_mut()
        .and_then(Arc::get_mut)
        .map(alter)
        .context("the device is closed or in use")
}

pub fn serve(sockets: Vec<UnixDatagram>) -> ! {
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL));
    signals::catch();
    for socket in sockets {
        std::thread::spawn(move || {
            process().tids.push(gettid());
            let mut buffer = vec![0; 64 << 10];
            while let Ok(length) = socket.recv(&mut buffer) {
                let result = step(&String::from_utf8_lossy(&buffer[..length]), &socket);
                let _ =
                    socket.send(result.unwrap_or_else(|error| format!("! {error:#}")).as_bytes());
            }
        });
    }
    loop {
        std::thread::park();
    }
}

fn status<T>(result: rustix::io::Result<T>) -> String {
    result.map_or_else(
        |errno| binder_abi::Errno(errno.raw_os_error().try_into().unwrap_or(0)).to_string(),
        |_| "ok".into(),
    )
}

fn limit_fds(limit: u64) -> rustix::io::Result<()> {
    setrlimit(Resource::Nofile, Rlimit { current: Some(limit), maximum: Some(MAX_FDS) })
}

fn step(line: &str, socket: &UnixDatagram) -> Result<String> {
    let words: Vec<&str> = line.split_whitespace().collect();
    Ok(match words[..] {
        ["pid"] => getpid().as_raw_nonzero().to_string(),
        ["open", ref size @ ..] => {
            let size = size.first().map_or(Ok(128 << 10), |size| number(size))?;
            process().device = Some(Arc::new(Device::open("/dev/binder", size)?));
            "ok".into()
        }
        ["close" | "reset"] => {
            let mut process = process();
            (process.device, process.buffers) = (None, Vec::new());
            named::forget();
            if line == "reset" {
                process.pipe = [None, None];
                process
                    .tids
                    .iter()
                    .try_for_each(|&tid| setpriority_process(Pid::from_raw(tid), 0))?;
                limit_fds(MAX_FDS)?;
                close_received_files()?;
            }
            "ok".into()
        }
        ["map", size] => status(alter_device(|device| {
            Ok::<_, anyhow::Error>(device.map(number(size)?, ProtFlags::READ))
        })??),
        ["publish", ref id @ ..] => {
            // Like a plain manager, the default accepts no files.
            let (object, flags) = object(id.first().map_or(Ok(102), |id| number(id))?);
            let published = named::publish(&*device()?, FlatObject::local(object, true, flags));
            published.map_or_else(|error| error.to_string(), |()| "ok".into())
        }
        ["find"] => device().and_then(|device| named::find(&device)).is_ok().to_string(),
        ["map_writable"] => {
            status(alter_device(|device| device.map(4096, ProtFlags::READ | ProtFlags::WRITE))?)
        }
        // SAFETY: nothing borrows the mapping between steps, and it stays readable.
        ["unprotect"] => status(unsafe {
            rustix::mm::mprotect(device()?.base(), 4096, MprotectFlags::READ | MprotectFlags::WRITE)
        }),
        ["unmap"] => status(Ok(alter_device(Device::unmap)?)),
        ["flush"] => status(rustix::io::dup(&*device()?)),
        ["nice", value] => status(setpriority_process(None, value.parse()?)),
        ["euid", uid] => status(set_euid(number(uid)?)),
        ["thread_euid", uid] => {
            let uid = rustix::thread::Uid::from_raw(number(uid)?);
            status(rustix::thread::set_thread_res_uid(None, uid, None))
        }
        ["poll"] => {
            let ready =
                poll(&mut [PollFd::new(&*device()?, PollFlags::IN)], Some(&Timespec::default()))?;
            (if ready > 0 { "readable" } else { "quiet" }).into()
        }
        ["pipe"] => {
            status(rustix::pipe::pipe().map(|ends| process().pipe = <[_; 2]>::from(ends).map(Some)))
        }
        ["hangup", milliseconds] => {
            let mut process = process();
            process.pipe[1] = None;
            let timeout = std::time::Duration::from_millis(number(milliseconds)?).try_into()?;
            let reader = process.pipe[0].as_ref().context("there is no pipe")?;
            (if poll(&mut [PollFd::new(reader, PollFlags::IN)], Some(&timeout))? > 0 {
                "released"
            } else {
                "held"
            })
            .into()
        }
        ["freeze", timeout, "block"] => {
            socket.send(gettid().to_string().as_bytes())?;
            step(&format!("freeze {timeout}"), socket)?
        }
        ["fds"] => {
            limit_fds(MAX_FDS)?;
            received_files()?.len().to_string()
        }
        ["fd_room", room] => {
            limit_fds(MAX_FDS)?;
            let lowest = u64::try_from(rustix::io::dup(socket)?.as_raw_fd())?;
            status(limit_fds(lowest + number::<u64>(room)?))
        }
        // SAFETY: the argument is unmapped.
        ["ioctl", code] => status(unsafe {
            device()?.raw_ioctl(number(code)?, std::ptr::without_provenance_mut(8))
        }),
        _ => match parse_ioctl(&words)? {
            Some(ioctl) => run_ioctl(ioctl)?,
            None => write_read(line, socket)?,
        },
    })
}

/// The descriptors from arrays whose buffers have not been freed.
fn received_files() -> Result<Vec<i32>> {
    let paths = std::fs::read_dir("/proc/self/fd")?.filter_map(|entry| Some(entry.ok()?.path()));
    let files = paths.filter(|path| {
        path.read_link().is_ok_and(|link| link.to_string_lossy().starts_with("/memfd:"))
    });
    Ok(files.filter_map(|path| path.file_name()?.to_str()?.parse().ok()).collect())
}

fn close_received_files() -> Result<()> {
    // SAFETY: nothing in this program owns these.
    received_files()?.into_iter().for_each(|fd| unsafe { rustix::io::close(fd) });
    Ok(())
}

fn set_euid(uid: u32) -> rustix::io::Result<()> {
    // SAFETY: this takes no pointer. The C library applies it to every thread.
    if unsafe { libc::seteuid(uid) } == 0 { Ok(()) } else { Err(rustix::io::Errno::PERM) }
}

fn parse_ioctl(words: &[&str]) -> Result<Option<Ioctl>> {
    let pid = getpid().as_raw_nonzero().get().cast_unsigned();
    Ok(Some(match *words {
        ["version"] => Ioctl::Version(0),
        ["manager"] => Ioctl::SetContextManager(0),
        ["manager", id] => Ioctl::SetContextManagerExt(FlatObject::local(
            object(number(id)?).0,
            true,
            object(number(id)?).1,
        )),
        ["threads", count] => Ioctl::SetMaxThreads(number(count)?),
        ["leave"] => Ioctl::ThreadExit(0),
        ["error"] => Ioctl::GetExtendedError(Default::default()),
        ["node_after", ptr] => {
            Ioctl::GetNodeDebugInfo(NodeDebugInfo { ptr: number(ptr)?, ..Default::default() })
        }
        ["info", handle, ref dirt @ ..] => Ioctl::GetNodeInfoForRef(NodeInfoForRef {
            handle: named::handle(handle)?,
            weak_count: dirt.len().try_into()?,
            ..Default::default()
        }),
        ["spam", on] => Ioctl::EnableOnewaySpamDetection(number(on)?),
        ["freeze", timeout] => {
            Ioctl::Freeze(FreezeInfo { pid, enable: 1, timeout_ms: number(timeout)? })
        }
        ["thaw"] => Ioctl::Freeze(FreezeInfo { pid, enable: 0, timeout_ms: 0 }),
        ["freeze_nobody"] => Ioctl::Freeze(FreezeInfo { pid: 1 << 30, enable: 1, timeout_ms: 0 }),
        ["frozen"] => Ioctl::GetFrozenInfo(FrozenStatusInfo { pid, sync_recv: 9, async_recv: 9 }),
        ["frozen_nobody"] => {
            Ioctl::GetFrozenInfo(FrozenStatusInfo { pid: 1 << 30, ..Default::default() })
        }
        _ => return Ok(None),
    }))
}

fn run_ioctl(ioctl: Ioctl) -> Result<String> {
    Ok(match device()?.ioctl(ioctl) {
        Ok(Ioctl::Version(version)) => version.to_string(),
        Ok(Ioctl::GetExtendedError(error)) => {
            format!("id={} {:#x} {}", error.id != 0, error.command, error.param)
        }
        Ok(Ioctl::GetNodeDebugInfo(node)) => {
            format!(
                "{:#x} {:#x} strong={} weak={}",
                node.ptr, node.cookie, node.has_strong_ref, node.has_weak_ref
            )
        }
        Ok(Ioctl::GetNodeInfoForRef(info)) => {
            format!("strong={} weak={}", info.strong_count, info.weak_count)
        }
        Ok(Ioctl::GetFrozenInfo(info)) => {
            format!("sync={} async={}", info.sync_recv, info.async_recv)
        }
        other => status(other),
    })
}

fn parse_command(
    words: &[&str],
    keeper: &mut Keeper,
    freed: &mut Vec<TransactionData>,
) -> Result<Command> {
    let watch = |handle: &str, cookie: &str| {
        Ok::<_, anyhow::Error>(HandleCookie {
            handle: named::handle(handle)?,
            cookie: number(cookie)?,
        })
    };
    let pipe = process().pipe[1].as_ref().map(AsRawFd::as_raw_fd);
    Ok(match *words {
        ["call", handle, ref rest @ ..] => {
            keeper.transaction(Some(named::handle(handle)?.0), rest, pipe)?
        }
        ["reply", ref rest @ ..] => keeper.transaction(None, rest, pipe)?,
        ["free", nth] => {
            let buffer = process().buffers.get(number::<usize>(nth)?).copied().unwrap_or_default();
            freed.push(buffer);
            Command::FreeBuffer(buffer.buffer)
        }
        ["free_at", offset] => {
            Command::FreeBuffer((device()?.base() as u64).wrapping_add(number(offset)?))
        }
        ["increfs", handle] => Command::Increfs(named::handle(handle)?),
        ["acquire", handle] => Command::Acquire(named::handle(handle)?),
        ["release", handle] => Command::Release(named::handle(handle)?),
        ["decrefs", handle] => Command::Decrefs(named::handle(handle)?),
        ["increfs_done", id] => Command::IncrefsDone(object(number(id)?).0),
        ["acquire_done", id] => Command::AcquireDone(object(number(id)?).0),
        ["enter"] => Command::EnterLooper,
        ["register"] => Command::RegisterLooper,
        ["exit"] => Command::ExitLooper,
        ["watch", handle, cookie] => Command::RequestDeathNotification(watch(handle, cookie)?),
        ["unwatch", handle, cookie] => Command::ClearDeathNotification(watch(handle, cookie)?),
        ["dead_done", cookie] => Command::DeadBinderDone(number(cookie)?),
        ["fwatch", handle, cookie] => Command::RequestFreezeNotification(watch(handle, cookie)?),
        ["funwatch", handle, cookie] => Command::ClearFreezeNotification(watch(handle, cookie)?),
        ["frozen_done", cookie] => Command::FreezeNotificationDone(number(cookie)?),
        _ => bail!("unknown words {words:?}"),
    })
}

fn write_read(line: &str, socket: &UnixDatagram) -> Result<String> {
    let device = device()?;
    let (mut keeper, mut commands, mut frees) = (Keeper::default(), Vec::new(), Vec::new());
    let mut counts = WriteRead::default();
    let (mut blocks, mut readable, mut writable, mut cut) = (false, None, true, 0);
    for part in line.split(';') {
        let words: Vec<&str> = part.split_whitespace().collect();
        match words[..] {
            ["read"] => counts.read_size = 256,
            ["read", size] => counts.read_size = number(size)?,
            ["block"] => (counts.read_size, blocks) = (256, true),
            ["read_from", start] => {
                (counts.read_size, counts.read_consumed) = (256, number(start)?)
            }
            ["read_nowhere"] => (counts.read_size, writable) = (256, false),
            ["write_from", start] => counts.write_consumed = number(start)?,
            ["write_short", bytes] => cut = number(bytes)?,
            ["write_edge", bytes] => readable = Some(number(bytes)?),
            ["raw", code] => commands.extend(number::<u32>(code)?.to_le_bytes()),
            ["repeat", count, ref rest @ ..] => {
                let command = parse_command(rest, &mut keeper, &mut Vec::new())?;
                (0..number::<u32>(count)?).for_each(|_| command.encode(&mut commands));
            }
            _ => {
                let mut freed = Vec::new();
                parse_command(&words, &mut keeper, &mut freed)?.encode(&mut commands);
                frees.extend(freed.into_iter().map(|buffer| (commands.len() as u64, buffer)));
            }
        }
    }
    counts.write_size = (commands.len() as u64).saturating_sub(cut);
    counts.write_buffer = keeper.keep(commands, readable)?;

    let mut buffer = vec![0; usize::try_from(counts.read_size)?];
    let start = usize::try_from(counts.read_consumed)?;
    device.set_nonblocking(!blocks)?;
    if blocks {
        socket.send(gettid().to_string().as_bytes())?;
    }
    let result = device.write_read(&mut counts, writable.then_some(&mut buffer));

    let mut words = vec![
        status(result),
        format!("wrote={} read={}", counts.write_consumed, counts.read_consumed),
    ];
    for (_, freed) in frees.iter().filter(|(end, _)| *end <= counts.write_consumed) {
        process().buffers.retain(|buffer| buffer.buffer != freed.buffer);
        if let Some(bytes) = device
            .bytes(freed.buffer, freed.data_size)
            .filter(|_| freed.flags.contains(TransactionFlags::CLEAR_BUF))
        {
            words.push(format!("wiped={}", bytes.iter().all(|&byte| byte == 0)));
        }
    }
    if start > 0 && buffer.starts_with(&Return::SpawnLooper.code().to_le_bytes()) {
        words.push(Return::SpawnLooper.name().into());
    }
    let returns = buffer.get(start..usize::try_from(counts.read_consumed)?).unwrap_or_default();
    for value in Return::decode_all(returns).map_err(|error| anyhow::anyhow!("{error:?}"))? {
        process().buffers.extend(value.transaction());
        words.push(describe(&device, &value));
    }
    words.push(format!("nice={}", getpriority_process(None)?));
    Ok(words.join(" "))
}
