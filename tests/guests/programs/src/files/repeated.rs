// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! An actor's operations that take many reads or writes, with no binder call between them.

use std::os::fd::OwnedFd;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use rustix::io;

use super::primitives::{PAGE, name_of, wait, write_whole};
use crate::peer::pattern;

fn read_to_end(file: &OwnedFd) -> Result<Vec<u8>> {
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

/// Counts the records of `a` and of `b`, which have these lengths.
fn tally(file: &OwnedFd, lengths: [usize; 2]) -> Result<String> {
    let mut counts = [0; 2];
    for run in read_to_end(file)?.chunk_by(|one, next| one == next) {
        let (letter, index) = (run[0].escape_ascii(), usize::from(run[0].wrapping_sub(b'a')));
        let is_whole = lengths.get(index).is_some_and(|length| run.len() % length == 0);
        ensure!(is_whole, "a run of {letter} has {} bytes", run.len());
        counts[index] += run.len() / lengths[index];
    }
    Ok(format!("{} {}", counts[0], counts[1]))
}

/// Reads slowly, and returns each piece and then how it ended.
fn sip(file: &OwnedFd, length: usize) -> String {
    let (mut pieces, mut buffer) = (String::new(), vec![0; length]);
    loop {
        match io::read(file, &mut buffer) {
            Ok(0) => return pieces + "end",
            Ok(length) => pieces += &format!("{} ", buffer[..length].escape_ascii()),
            Err(errno) => return pieces + &name_of(errno),
        }
        sleep(Duration::from_millis(10));
    }
}

pub fn apply(verb: &str, file: &OwnedFd, arguments: &[&str]) -> Result<String> {
    Ok(match (verb, arguments) {
        ("drink", []) => {
            let bytes = read_to_end(file)?;
            ensure!(bytes == pattern(bytes.len()), "{} wrong bytes came", bytes.len());
            bytes.len().to_string()
        }
        ("insist", []) => loop {
            io::write(file, b"x")?;
        },
        ("fill", []) => fill(file)?,
        ("records", [letter, length, count, pause]) => {
            let record = letter.repeat(length.parse()?);
            for _ in 0..count.parse::<u32>()? {
                write_whole(file, record.as_bytes())?;
                sleep(Duration::from_millis(pause.parse()?));
            }
            "ok".into()
        }
        ("tally", [of_a, of_b]) => tally(file, [of_a.parse()?, of_b.parse()?])?,
        ("sip", [length]) => sip(file, length.parse()?),
        _ => bail!("unknown operation {verb} {arguments:?}"),
    })
}
