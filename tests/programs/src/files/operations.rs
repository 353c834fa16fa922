// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What an actor does with its own descriptors.

use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::{self, FileType, MemfdFlags, Mode, OFlags, SealFlags, SeekFrom};
use rustix::io::{self, Errno};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::net::{self, AddressFamily, Shutdown, SocketFlags, SocketType};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

use super::{get, put};
use crate::peer::pattern;

const PAGE: usize = 4096;
/// The address of the mapping that `map NAME kept` has made.
static KEPT: AtomicUsize = AtomicUsize::new(0);

pub fn name_of(errno: Errno) -> String {
    let names = [
        (Errno::PIPE, "EPIPE"),
        (Errno::IO, "EIO"),
        (Errno::SPIPE, "ESPIPE"),
        (Errno::ACCESS, "EACCES"),
    ];
    let known = names.into_iter().find(|(known, _)| *known == errno);
    known.map_or_else(
        || binder_abi::Errno(errno.raw_os_error().try_into().unwrap_or(0)).to_string(),
        |(_, name)| name.into(),
    )
}

pub fn socket_pair(kind: &str) -> Result<(OwnedFd, OwnedFd)> {
    let kind = match kind {
        "stream" => SocketType::STREAM,
        "seqpacket" => SocketType::SEQPACKET,
        _ => SocketType::DGRAM,
    };
    Ok(net::socketpair(AddressFamily::UNIX, kind, SocketFlags::CLOEXEC, None)?)
}

fn terminal() -> Result<(OwnedFd, OwnedFd)> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY;
    let master = openpt(flags)?;
    unlockpt(&master)?;
    let terminal = ioctl_tiocgptpeer(&master, flags)?;
    let mut modes = tcgetattr(&terminal)?;
    modes.make_raw();
    tcsetattr(&terminal, OptionalActions::Now, &modes)?;
    Ok((master, terminal))
}

pub fn memfd(size: usize, seals: &str) -> Result<OwnedFd> {
    let file = fs::memfd_create("memory", MemfdFlags::ALLOW_SEALING)?;
    io::pwrite(&file, &pattern(size), 0)?;
    fs::fcntl_add_seals(&file, parse_seals(seals))?;
    Ok(file)
}

fn parse_seals(names: &str) -> SealFlags {
    names.split(',').filter_map(SealFlags::from_name).collect()
}

/// Makes descriptors.
fn create(words: &[&str]) -> Result<Option<Vec<OwnedFd>>> {
    let both = |(one, other): (OwnedFd, OwnedFd)| vec![one, other];
    Ok(Some(match *words {
        ["pipe"] => both(rustix::pipe::pipe()?),
        ["pair", kind] => both(socket_pair(kind)?),
        ["terminal"] => both(terminal()?),
        ["open", path, flags] => {
            let flags = flags.split(',').filter_map(OFlags::from_name).collect();
            vec![fs::open(path, flags, Mode::from_raw_mode(0o640))?]
        }
        ["reopen", name, flags] => {
            let path = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&get(name)?));
            return create(&["open", &path, flags]);
        }
        ["memfd", size, seals] => vec![memfd(size.parse()?, seals)?],
        ["eventfd"] => vec![eventfd(0, EventfdFlags::empty())?],
        ["unconnected"] => vec![net::socket(AddressFamily::UNIX, SocketType::STREAM, None)?],
        _ => return Ok(None),
    }))
}

fn quoted(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes.escape_ascii())
}

/// Waits for one of the events, and names those that have come.
fn wait(file: &OwnedFd, events: &str, time: Duration) -> Result<String> {
    let mut watched =
        [PollFd::new(file, events.split(',').filter_map(PollFlags::from_name).collect())];
    poll(&mut watched, Some(&time.try_into()?))?;
    let names: Vec<&str> = watched[0].revents().iter_names().map(|(name, _)| name).collect();
    Ok(if names.is_empty() { "nothing".into() } else { names.join(",") })
}

fn map(file: &OwnedFd, how: &str, length: usize) -> Result<String> {
    let (access, flags) = match how {
        "private" => (ProtFlags::READ, MapFlags::PRIVATE),
        "shared" | "held" => (ProtFlags::READ, MapFlags::SHARED),
        _ => (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED),
    };
    // SAFETY: the kernel chooses the address, the file has `length` bytes and nobody writes them.
    let (base, bytes) = unsafe {
        let base = mmap(std::ptr::null_mut(), length, access, flags, file, 0)?;
        (base, std::slice::from_raw_parts(base.cast::<u8>(), length).to_vec())
    };
    if matches!(how, "kept" | "held") {
        KEPT.store(base.expose_provenance(), SeqCst);
        return Ok("ok".into());
    }
    // SAFETY: nothing refers to the mapping.
    unsafe { munmap(base, length) }?;
    Ok(if bytes == pattern(length) { "the pattern".into() } else { quoted(&bytes) })
}

pub fn read_to_end(file: &OwnedFd) -> Result<Vec<u8>> {
    let (mut bytes, mut buffer) = (Vec::new(), vec![0; 100_000]);
    loop {
        match io::read(file, &mut buffer)? {
            0 => return Ok(bytes),
            length => bytes.extend_from_slice(&buffer[..length]),
        }
    }
}

/// Writes until the file has taken nothing for a second.
fn fill(file: &OwnedFd) -> Result<String> {
    let mut total = 0;
    while total < 4 << 20 && wait(file, "OUT", Duration::from_secs(1))? == "OUT" {
        total += io::write(file, &[0; PAGE])?;
    }
    Ok(if total < 1 << 20 { "held back".into() } else { format!("{total} bytes went in") })
}

pub fn run(words: &[&str]) -> Result<String> {
    if let Some(equals) = words.iter().position(|&word| word == "=")
        && let Some(files) = create(&words[equals + 1..])?
    {
        words[..equals].iter().zip(files).for_each(|(name, file)| put(name, Some(file)));
        return Ok("ok".into());
    }
    match *words {
        ["close", ref names @ ..] => names.iter().for_each(|name| put(name, None)),
        ["await", name] => {
            // A oneway call gives no sign.
            while get(name).is_err() {
                std::thread::yield_now();
            }
        }
        ["unmap"] => {
            let kept = std::ptr::with_exposed_provenance_mut(KEPT.swap(0, SeqCst));
            // SAFETY: this is the mapping of one page that `map` has left.
            unsafe { munmap(kept, PAGE) }?;
        }
        ["pour", name, length] => {
            let (mut file, bytes) =
                (std::fs::File::from(get(name)?.try_clone()?), pattern(length.parse()?));
            put(name, None);
            std::thread::spawn(move || std::io::Write::write_all(&mut file, &bytes));
        }
        [verb, name, ref rest @ ..] => return apply(verb, &*get(name)?, rest),
        _ => bail!("unknown words {words:?}"),
    }
    Ok("ok".into())
}

fn apply(verb: &str, file: &OwnedFd, arguments: &[&str]) -> Result<String> {
    let (mut buffer, ok) = (vec![0; 300_000], |()| String::from("ok"));
    Ok(match (verb, arguments) {
        ("write", text) => io::write(file, text.concat().as_bytes()).map(drop).map(ok)?,
        ("pwrite", [offset, text]) => {
            io::pwrite(file, text.as_bytes(), offset.parse()?).map(drop).map(ok)?
        }
        ("read", [length]) => io::read(file, &mut buffer[..length.parse()?])
            .map(|length| quoted(&buffer[..length]))?,
        ("pread", [offset, length]) => {
            io::pread(file, &mut buffer[..length.parse()?], offset.parse()?)
                .map(|length| quoted(&buffer[..length]))?
        }
        ("packet", [length]) => io::write(file, &pattern(length.parse()?)).map(drop).map(ok)?,
        ("measure", []) => {
            let length = io::read(file, &mut buffer)?;
            ensure!(buffer[..length] == pattern(length), "{length} wrong bytes came");
            length.to_string()
        }
        ("drink", []) => {
            let bytes = read_to_end(file)?;
            ensure!(bytes == pattern(bytes.len()), "{} wrong bytes came", bytes.len());
            bytes.len().to_string()
        }
        ("insist", []) => loop {
            io::write(file, b"x")?;
        },
        ("fill", []) => fill(file)?,
        ("interrupted", []) => {
            let (pid, tid) = (std::process::id().cast_signed(), crate::rpc::gettid());
            let (done, waiting) = std::sync::mpsc::channel::<()>();
            std::thread::spawn(move || {
                while waiting.recv_timeout(Duration::from_millis(300))
                    == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
                {
                    crate::signals::interrupt(pid, tid);
                }
            });
            let result = io::read(file, &mut buffer);
            drop(done);
            quoted(&buffer[..result?])
        }
        ("wait", [events]) => wait(file, events, Duration::from_secs(60))?,
        ("poll", [events]) => wait(file, events, Duration::ZERO)?,
        ("seek", [offset]) => fs::seek(file, SeekFrom::Start(offset.parse()?))?.to_string(),
        ("tell", []) => fs::seek(file, SeekFrom::Current(0))?.to_string(),
        ("end", []) => fs::seek(file, SeekFrom::End(0))?.to_string(),
        ("truncate", [length]) => fs::ftruncate(file, length.parse()?).map(ok)?,
        ("sync", []) => fs::fsync(file).map(ok)?,
        ("size", []) => fs::fstat(file)?.st_size.to_string(),
        ("mode", []) => format!("{:o}", fs::fstat(file)?.st_mode & 0o777),
        ("type", []) => match FileType::from_raw_mode(fs::fstat(file)?.st_mode) {
            FileType::Socket => format!("Socket {}", net::sockopt::socket_type(file)?.as_raw()),
            other => format!("{other:?}"),
        },
        ("flags", []) => {
            let flags = fs::fcntl_getfl(file)?;
            let named = [
                (OFlags::WRONLY, "WRONLY"),
                (OFlags::RDWR, "RDWR"),
                (OFlags::APPEND, "APPEND"),
                (OFlags::NONBLOCK, "NONBLOCK"),
            ];
            let names: Vec<&str> = named
                .into_iter()
                .filter(|(flag, _)| flags.contains(*flag))
                .map(|(_, name)| name)
                .collect();
            if names.is_empty() { "RDONLY".into() } else { names.join(",") }
        }
        ("nonblock", []) => fs::fcntl_setfl(file, OFlags::NONBLOCK).map(ok)?,
        ("shutdown", [how]) => {
            net::shutdown(file, if *how == "read" { Shutdown::Read } else { Shutdown::Write })
                .map(ok)?
        }
        ("smuggle", []) => {
            let (mut space, files) =
                ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [file.as_fd()]);
            let mut control = net::SendAncillaryBuffer::new(&mut space);
            control.push(net::SendAncillaryMessage::ScmRights(&files));
            net::sendmsg(file, &[IoSlice::new(b"x")], &mut control, net::SendFlags::empty())
                .map(drop)
                .map(ok)?
        }
        ("seal", [seals]) => fs::fcntl_add_seals(file, parse_seals(seals)).map(ok)?,
        ("seals", []) => fs::fcntl_get_seals(file)?
            .iter_names()
            .map(|(name, _)| name)
            .collect::<Vec<_>>()
            .join(","),
        ("map", [how, length]) => map(file, how, length.parse()?)?,
        ("is", [other]) => {
            let [one, other] = [fs::fstat(file)?, fs::fstat(&*get(other)?)?]
                .map(|status| (status.st_dev, status.st_ino));
            (one == other).to_string()
        }
        _ => bail!("unknown operation {verb} {arguments:?}"),
    })
}
