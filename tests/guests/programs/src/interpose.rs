// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Runs on the host, in the daemon's place. It starts the real program as the new serving process
//! of a reload, and steps in when one of the supervisor's orders is on its way to that.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

type Frame = (Vec<u8>, Vec<OwnedFd>);

fn receive(mut from: &UnixStream) -> Result<Frame> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let (mut bytes, mut control) = (vec![0; 12], RecvAncillaryBuffer::new(&mut space));
    let header =
        recvmsg(from, &mut [IoSliceMut::new(&mut bytes)], &mut control, RecvFlags::WAITALL)?;
    ensure!(header.bytes == 12, "the channel has ended");
    bytes.resize(12 + u32::from_ne_bytes(bytes[8..].try_into()?) as usize, 0);
    from.read_exact(&mut bytes[12..])?;
    let files = control.drain().flat_map(|message| match message {
        RecvAncillaryMessage::ScmRights(files) => files.collect(),
        _ => Vec::new(),
    });
    Ok((bytes, files.collect()))
}

fn send(to: &UnixStream, (bytes, files): &Frame) -> Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let (files, mut control): (Vec<_>, _) =
        (files.iter().map(AsFd::as_fd).collect(), SendAncillaryBuffer::new(&mut space));
    control.push(SendAncillaryMessage::ScmRights(&files));
    Ok(sendmsg(to, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL).map(drop)?)
}

/// The actions are `kill`, `hang`, and for the order's file `save=PATH` and `swap=PATH`.
pub fn run(order: &str, action: &str, program: &str, arguments: &[&str]) -> Result<()> {
    let supervisor = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (server, its_end) = UnixStream::pair()?;
    let mut child = Command::new(program).args(arguments).stdin(OwnedFd::from(its_end)).spawn()?;
    let (from, to) = (server.try_clone()?, supervisor.try_clone()?);
    std::thread::spawn(move || {
        while receive(&from).and_then(|report| send(&to, &report)).is_ok() {}
        std::process::exit(1)
    });
    loop {
        let Ok(mut message) = receive(&supervisor) else { return Ok(()) };
        if String::from_utf8_lossy(&message.0[12..])
            .trim_start_matches(['{', '"'])
            .starts_with(order)
        {
            let file = message.1.first_mut().context("the order has no file");
            match action.split_once('=').unwrap_or((action, "")) {
                ("kill", _) => return Ok(child.kill()?),
                ("hang", _) => continue,
                ("save", path) => {
                    let file = file?;
                    io::copy(&mut File::from(file.try_clone()?), &mut File::create(path)?)?;
                    *file = File::open(path)?.into();
                }
                ("swap", path) => {
                    // The old process has left its guests alone once it has written.
                    let real = std::mem::replace(file?, File::open(path)?.into());
                    io::copy(&mut File::from(real), &mut io::sink())?;
                }
                _ => bail!("there is no action {action}"),
            }
        }
        send(&server, &message)?;
    }
}
