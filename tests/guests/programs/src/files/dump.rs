// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A client like `lshal debug`: once the reply has come, it stops reading when its pipe is empty.

use anyhow::Result;
use rustix::io::{ioctl_fionbio, read};

use super::held::{exchange, put};
use crate::manager::look_up;
use crate::peer::pattern;
use crate::rpc::Thread;

pub fn run(thread: &mut Thread, actor: &str, count: usize) -> Result<()> {
    let (service, mut whole, mut buffer) = (look_up(thread, actor)?, 0, vec![0; 1 << 16]);
    for round in 0..count {
        let (reader, writer) = rustix::pipe::pipe()?;
        ioctl_fionbio(&reader, true)?;
        put("out", Some(writer));
        // A heading, and then a body that fits into the pipe.
        let length = [10, 700, 5000, 50_000][round % 4];
        let work = format!("keep out\nwrite out heading\npacket out {length}\nclose out");
        exchange(thread, service, &["out"], &work, &[])?;
        let mut output = Vec::new();
        while let Ok(length @ 1..) = read(&reader, &mut buffer) {
            output.extend_from_slice(&buffer[..length]);
        }
        whole += usize::from(output == [b"heading", &pattern(length)[..]].concat());
    }
    println!("{whole} of {count} were whole");
    Ok(())
}
