// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Standard error, written so that a reader which has stopped holds nobody up.
//!
//! The descriptor is shared with other programs, and so has to stay blocking. A thread of its own
//! therefore does the writing.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

/// So many lines can wait.
const ROOM: usize = 1024;
/// A line is waited for so long, in order that it is out if the process then ends.
const PATIENCE: Duration = Duration::from_millis(100);

struct LogQueue {
    has_writer: bool,
    /// The first is being written.
    lines: VecDeque<Box<[u8]>>,
    /// Nobody waits until the writer has caught up.
    is_stalled: bool,
    /// The lines that would have followed these.
    dropped: u64,
}

static QUEUE: Mutex<LogQueue> = Mutex::new(LogQueue {
    has_writer: false,
    lines: VecDeque::new(),
    is_stalled: false,
    dropped: 0,
});
static CHANGED: Condvar = Condvar::new();

/// Each write to it is one line.
pub struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        print(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn print(line: &[u8]) {
    let mut queue = QUEUE.lock();
    if !queue.has_writer {
        return write_now(line);
    }
    if queue.dropped > 0 || queue.lines.len() == ROOM {
        queue.dropped += 1;
        return;
    }
    queue.lines.push_back(line.into());
    CHANGED.notify_all();
    if !queue.is_stalled {
        let is_behind = |queue: &mut LogQueue| !queue.lines.is_empty();
        CHANGED.wait_while_for(&mut queue, is_behind, PATIENCE);
        queue.is_stalled = is_behind(&mut queue);
    }
}

/// Until this is called, a write may block.
pub fn start_writer() -> io::Result<()> {
    std::thread::Builder::new().name("stderr".into()).spawn(write_all)?;
    QUEUE.lock().has_writer = true;
    std::panic::set_hook(Box::new(|panic| {
        let stack = std::backtrace::Backtrace::capture();
        print(format!("vhost-binder: {panic}\n{stack}\n").as_bytes());
    }));
    Ok(())
}

fn write_now(line: &[u8]) {
    // There is nowhere to report a failure.
    let _ = io::stderr().write_all(line);
}

fn write_all() {
    let mut queue = QUEUE.lock();
    loop {
        if let Some(line) = queue.lines.front().cloned() {
            MutexGuard::unlocked(&mut queue, || write_now(&line));
            queue.lines.pop_front();
        } else if let count @ 1.. = std::mem::take(&mut queue.dropped) {
            let line = format!("vhost-binder: {count} lines of the log were not read in time\n");
            queue.lines.push_back(line.into_bytes().into());
        } else {
            queue.is_stalled = false;
            CHANGED.notify_all();
            CHANGED.wait(&mut queue);
        }
    }
}
