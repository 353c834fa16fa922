// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Makes descriptors of each kind.

use std::os::fd::OwnedFd;

use anyhow::{Result, bail};
use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{self, MemfdFlags, Mode, OFlags, SealFlags};
use rustix::io;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

use super::held::get;
use crate::peer::pattern;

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

pub fn parse_seals(names: &str) -> SealFlags {
    names.split(',').filter_map(SealFlags::from_name).collect()
}

pub fn create(words: &[&str]) -> Result<Vec<OwnedFd>> {
    let both = |(one, other): (OwnedFd, OwnedFd)| vec![one, other];
    Ok(match *words {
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
        ["blank", kind, size] => vec![crate::shared::create(kind, size.parse()?)?],
        ["eventfd"] => vec![eventfd(0, EventfdFlags::empty())?],
        ["unconnected"] => vec![net::socket(AddressFamily::UNIX, SocketType::STREAM, None)?],
        _ => bail!("unknown kind {words:?}"),
    })
}
