// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Passes descriptors of every kind, again and again, while the test kills one party or another.

use std::os::fd::OwnedFd;

use anyhow::{Result, ensure};
use rustix::fs::{Mode, OFlags, open};
use rustix::io::{pread, write};

use super::make::{memfd, socket_pair};
use crate::manager::look_up;
use crate::rpc::{Message, NoReply, Thread};

const PER_CALL: usize = 10;

/// The receiver's part. Any of the originals may have gone.
pub fn use_all(files: Vec<OwnedFd>) -> Result<String> {
    ensure!(files.len() == PER_CALL, "{} descriptors came", files.len());
    for file in files {
        let _ = (write(&file, b"x"), pread(&file, &mut [0], 0));
    }
    Ok("ok".into())
}

/// Goes on until `count` descriptors have arrived.
pub fn run(thread: &mut Thread, actor: &str, count: usize) -> Result<()> {
    let (mut receiver, mut arrived) = (look_up(thread, actor)?, 0);
    while arrived < count {
        let pipes = [
            rustix::pipe::pipe()?,
            rustix::pipe::pipe()?,
            rustix::pipe::pipe().map(|(reader, writer)| (writer, reader))?,
        ];
        let pairs = [socket_pair("stream")?, socket_pair("seqpacket")?, socket_pair("datagram")?];
        let (kept, mut files): (Vec<_>, Vec<_>) = pipes.into_iter().chain(pairs).unzip();
        files.extend([memfd(5000, "WRITE,GROW,SHRINK")?, memfd(0, "WRITE,GROW,SHRINK")?]);
        files.push(open("/tmp/soak", OFlags::RDWR | OFlags::CREATE, Mode::RWXU)?);
        files.push(open("/dev/null", OFlags::RDWR, Mode::empty())?);
        kept.iter().for_each(|file| _ = write(file, b"y"));
        match thread.call(receiver, 1, &Message::giving(files, b"use")) {
            Ok(reply) => {
                ensure!(reply.text() == "ok", "{}", reply.text());
                arrived += PER_CALL;
                if arrived % 100 == 0 {
                    println!("{arrived} have arrived");
                }
            }
            Err(error) => {
                ensure!(error.is::<NoReply>(), error);
                // Neither a new agent nor a new actor gives a sign.
                std::thread::sleep(std::time::Duration::from_millis(50));
                receiver = look_up(thread, actor)?;
            }
        }
    }
    Ok(())
}
