// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What an actor does with its own descriptors.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use rustix::fs::{self, FileType, FlockOperation, OFlags, SeekFrom};
use rustix::io::{self, Errno};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{self, Shutdown};

use super::held::{get, put};
use super::make::{create, parse_seals};
use super::primitives::{PAGE, wait, write_whole};
use super::repeated;
use crate::peer::pattern;

/// The address of the mapping that `map NAME kept` has made.
static KEPT: AtomicUsize = AtomicUsize::new(0);

fn quoted(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes.escape_ascii())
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

/// Reads without waiting, and leaves `O_NONBLOCK` as it is.
fn read_now<'a>(file: &OwnedFd, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
    let would_wait = !fs::fcntl_getfl(file)?.intersects(OFlags::NONBLOCK | OFlags::WRONLY)
        && wait(file, "IN", Duration::ZERO)? == "nothing";
    let length = if would_wait { Err(Errno::AGAIN) } else { io::read(file, &mut *buffer) }?;
    Ok(&buffer[..length])
}

/// Sets a socket's option if there is a value, and returns what it then is.
fn option(file: &OwnedFd, name: &str, value: Option<usize>) -> Result<String> {
    let timeout = if name == "RCVTIMEO" { Timeout::Recv } else { Timeout::Send };
    match (name, value) {
        (_, None) => {}
        ("SNDBUF", Some(size)) => sockopt::set_socket_send_buffer_size(file, size)?,
        ("RCVBUF", Some(size)) => sockopt::set_socket_recv_buffer_size(file, size)?,
        (_, Some(time)) => {
            sockopt::set_socket_timeout(file, timeout, Some(Duration::from_millis(time as u64)))?;
        }
    }
    Ok(match name {
        "SNDBUF" => sockopt::socket_send_buffer_size(file)?.to_string(),
        "RCVBUF" => sockopt::socket_recv_buffer_size(file)?.to_string(),
        _ => sockopt::socket_timeout(file, timeout)?.unwrap_or_default().as_millis().to_string(),
    })
}

/// Says so once it has finished, or has withstood the signals for over three seconds.
fn interrupted(words: &[&str]) -> Result<String> {
    let (pid, tid) = (std::process::id().cast_signed(), crate::rpc::gettid());
    let (_busy, done) = channel::<()>();
    std::thread::spawn(move || {
        let mut signals = std::iter::from_fn(|| {
            let is_busy =
                done.recv_timeout(Duration::from_millis(300)) == Err(RecvTimeoutError::Timeout);
            is_busy.then(|| crate::signals::interrupt(pid, tid))
        });
        signals.nth(11);
        println!("signalled");
        signals.for_each(drop);
    });
    run(words)
}

pub fn run(words: &[&str]) -> Result<String> {
    if let Some(equals) = words.iter().position(|&word| word == "=") {
        let files = create(&words[equals + 1..])?;
        words[..equals].iter().zip(files).for_each(|(name, file)| put(name, Some(file)));
        return Ok("ok".into());
    }
    if let Some(result) = crate::shared::words::run(words, get)? {
        return Ok(result);
    }
    match *words {
        ["close", ref names @ ..] => names.iter().for_each(|name| put(name, None)),
        ["await", name] => {
            // A oneway call gives no sign.
            while get(name).is_err() {
                std::thread::yield_now();
            }
        }
        ["interrupted", ref words @ ..] => return interrupted(words),
        ["unlink", path] => fs::unlink(path)?,
        ["mapped", length] => {
            let (kept, length) =
                (std::ptr::with_exposed_provenance(KEPT.load(SeqCst)), length.parse()?);
            // SAFETY: `map` has left this mapping, and nobody writes to its file during a step.
            return Ok(quoted(unsafe { std::slice::from_raw_parts(kept, PAGE.min(length)) }));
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
    let (mut space, ok) = (vec![0; 500_000], |()| String::from("ok"));
    // `O_DIRECT` needs an aligned one.
    let skipped = space.as_ptr().align_offset(PAGE);
    let buffer = &mut space[skipped..];
    Ok(match (verb, arguments) {
        ("write", text) => write_whole(file, text.concat().as_bytes()).map(ok)?,
        ("pwrite", [offset, text]) => {
            io::pwrite(file, text.as_bytes(), offset.parse()?).map(drop).map(ok)?
        }
        ("read", [length]) => quoted(read_now(file, &mut buffer[..length.parse()?])?),
        ("skip", [length]) => read_now(file, &mut buffer[..length.parse()?])?.len().to_string(),
        ("peek", [length]) => {
            let flags = net::RecvFlags::PEEK | net::RecvFlags::DONTWAIT;
            let (length, _) = net::recv(file, &mut buffer[..length.parse()?], flags)?;
            quoted(&buffer[..length])
        }
        ("next", []) => {
            // Only a packet has credentials, for which there is no room here.
            sockopt::set_socket_passcred(file, true)?;
            let (parts, control) = (&mut [IoSliceMut::new(buffer)], &mut Default::default());
            let next = net::recvmsg(file, parts, control, net::RecvFlags::DONTWAIT)?;
            let is_packet = next.flags.contains(net::ReturnFlags::CTRUNC);
            if is_packet { format!("a packet of {}", next.bytes) } else { "the end".into() }
        }
        ("hear", [length]) => io::read(file, &mut buffer[..length.parse()?])
            .map(|length| quoted(&buffer[..length]))?,
        ("pread", [offset, length]) => {
            io::pread(file, &mut buffer[..length.parse()?], offset.parse()?)
                .map(|length| quoted(&buffer[..length]))?
        }
        ("packet", [length]) => {
            let bytes = &mut buffer[..length.parse()?];
            bytes.copy_from_slice(&pattern(bytes.len()));
            write_whole(file, bytes).map(ok)?
        }
        ("measure", []) => {
            let bytes = read_now(file, &mut buffer[..120 * PAGE])?;
            ensure!(bytes == pattern(bytes.len()), "{} wrong bytes came", bytes.len());
            bytes.len().to_string()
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
        ("set", flags) => {
            let flags = flags.iter().copied().filter_map(OFlags::from_name).collect();
            fs::fcntl_setfl(file, flags).map(ok)?
        }
        ("option", [name]) => option(file, name, None)?,
        ("option", [name, value]) => option(file, name, Some(value.parse()?))?,
        ("capacity", [size]) => rustix::pipe::fcntl_setpipe_size(file, size.parse()?)?.to_string(),
        ("flock", []) => fs::flock(file, FlockOperation::NonBlockingLockExclusive).map(ok)?,
        ("lockf", []) => fs::fcntl_lock(file, FlockOperation::NonBlockingLockExclusive).map(ok)?,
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
        _ => repeated::apply(verb, file, arguments)?,
    })
}
