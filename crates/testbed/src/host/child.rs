// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Processes that do not outlive their owner, and what they print.

use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Instant;

use anyhow::{Context, Result, bail};

#[derive(Default)]
struct State {
    lines: Vec<String>,
    ended: bool,
}

/// The lines of one stream so far.
#[derive(Clone, Default)]
pub struct Transcript(Arc<(Mutex<State>, Condvar)>);

impl Transcript {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reads a stream to its end. `filter` sees each line, and returns what to keep of it.
    fn record(
        &self,
        stream: impl Read + Send + 'static,
        mut filter: impl FnMut(String) -> Option<String> + Send + 'static,
    ) -> JoinHandle<()> {
        let transcript = self.clone();
        std::thread::spawn(move || {
            for line in BufReader::new(stream).split(b'\n').map_while(Result::ok) {
                let kept = filter(String::from_utf8_lossy(&line).trim_end_matches('\r').into());
                transcript.lock().lines.extend(kept);
                transcript.0.1.notify_all();
            }
            transcript.lock().ended = true;
            transcript.0.1.notify_all();
        })
    }

    /// A copy of the lines.
    pub fn lines(&self) -> Vec<String> {
        self.lock().lines.clone()
    }

    pub(crate) fn len(&self) -> usize {
        self.lock().lines.len()
    }

    pub(crate) fn range(&self, range: std::ops::Range<usize>) -> Vec<String> {
        self.lock().lines[range].into()
    }

    /// Waits for a line, from index `first` on, that contains `text`. Returns it with its index.
    pub fn wait_for(&self, text: &str, first: usize, deadline: Instant) -> Result<(usize, String)> {
        self.wait_until(|line| line.contains(text), first, deadline)
    }

    pub(crate) fn wait_until(
        &self,
        is_it: impl Fn(&str) -> bool,
        mut first: usize,
        deadline: Instant,
    ) -> Result<(usize, String)> {
        let mut state = self.lock();
        loop {
            if let Some((index, line)) =
                state.lines.iter().enumerate().skip(first).find(|(_, line)| is_it(line))
            {
                return Ok((index, line.clone()));
            }
            first = first.max(state.lines.len());
            if state.ended {
                bail!("it has exited");
            }
            let left = deadline.checked_duration_since(Instant::now()).context("the time is up")?;
            state = self.0.1.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

/// A process whose output is recorded, and which is killed when this is dropped.
pub struct Child {
    pub(crate) process: std::process::Child,
    /// Its standard output.
    pub stdout: Transcript,
    /// Its standard error.
    pub stderr: Transcript,
    readers: Vec<JoinHandle<()>>,
}

impl Child {
    /// Starts it. `filter` sees each line of its standard output, and returns what to keep.
    pub fn spawn(
        command: &mut Command,
        filter: impl FnMut(String) -> Option<String> + Send + 'static,
    ) -> Result<Self> {
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process =
            command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let (stdout, stderr) = (Transcript::default(), Transcript::default());
        let readers = [
            process.stdout.take().map(|pipe| stdout.record(pipe, filter)),
            process.stderr.take().map(|pipe| stderr.record(pipe, Some)),
        ];
        Ok(Self { process, stdout, stderr, readers: readers.into_iter().flatten().collect() })
    }

    /// Asks the process to stop, and says whether it then succeeded.
    pub fn terminate(&mut self) -> Result<bool> {
        rustix::process::kill_process(
            rustix::process::Pid::from_child(&self.process),
            rustix::process::Signal::TERM,
        )?;
        let status = self.process.wait()?;
        self.kill();
        Ok(status.success())
    }

    /// Kills the process, and waits until its transcripts are whole.
    pub fn kill(&mut self) {
        // Each fails only if the process has gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
        self.readers.drain(..).for_each(|reader| drop(reader.join()));
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}
