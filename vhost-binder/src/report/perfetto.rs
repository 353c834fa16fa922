// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A trace in Chrome's JSON format, which Perfetto opens. A call is a slice on the caller's thread
//! and one on the thread that serves it, with an arrow there and one back.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};

use serde_json::{Value, json};

use super::trace::{Event, EventKind};
use super::{Who, method};

/// A pid and a tid of the file's own, since those of two VMs may be equal.
type Track = (usize, usize);

/// A transaction that has been sent.
struct Open {
    name: String,
    is_call: bool,
    /// The slices that its end closes.
    caller: Option<Track>,
    server: Option<Track>,
}

pub struct Perfetto<W: Write> {
    out: W,
    is_empty: bool,
    processes: BTreeMap<(String, i32, String), usize>,
    threads: BTreeMap<(usize, Option<u32>), usize>,
    open: HashMap<u32, Open>,
}

impl<W: Write> Perfetto<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(b"{\"traceEvents\":[")?;
        let (processes, threads, open) = Default::default();
        Ok(Self { out, is_empty: true, processes, threads, open })
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.write_all(b"\n]}\n")?;
        self.out.flush()
    }

    fn emit(&mut self, (pid, tid): Track, time_ns: u64, mut record: Value) -> io::Result<()> {
        (record["pid"], record["tid"], record["ts"]) =
            (pid.into(), tid.into(), (time_ns as f64 / 1000.0).into());
        write!(self.out, "{}\n{record}", if std::mem::take(&mut self.is_empty) { "" } else { "," })
    }

    fn track(&mut self, who: &Who) -> io::Result<Track> {
        let naming = |key, name| json!({ "ph": "M", "name": key, "args": { "name": name } });
        let next = self.processes.len() + self.threads.len() + 1;
        let pid =
            *self.processes.entry((who.vm.clone(), who.pid, who.process.clone())).or_insert(next);
        if pid == next {
            let name = Who { tid: None, ..who.clone() }.to_string();
            self.emit((pid, pid), 0, naming("process_name", name))?;
        }
        let next = self.processes.len() + self.threads.len() + 1;
        let tid = *self.threads.entry((pid, who.tid)).or_insert(next);
        if tid == next {
            let name = who.tid.map_or("no thread".into(), |tid| format!("thread {tid}"));
            self.emit((pid, tid), 0, naming("thread_name", name))?;
        }
        Ok((pid, tid))
    }

    pub fn add(&mut self, event: &Event) -> io::Result<()> {
        let Event { time_ns: time, kind, id, .. } = *event;
        let here = if kind == EventKind::Received { &event.to } else { &event.from };
        let track = here.as_ref().map_or(Ok((0, 0)), |who| self.track(who))?;
        let begin = |name: &str| json!({ "ph": "B", "cat": "binder", "name": name, "args": { "id": id, "bytes": event.size } });
        // An arrow starts and ends in the slice that is open at that time.
        let arrow = |phase: &str| json!({ "ph": phase, "cat": "binder", "name": "transaction", "id": id, "bp": "e" });
        let instant = |name: String| json!({ "ph": "i", "cat": "binder", "name": name });
        let end = || json!({ "ph": "E" });
        match kind {
            EventKind::Call | EventKind::Oneway => {
                let (name, is_call) =
                    (method(event.interface.as_deref(), event.code), kind == EventKind::Call);
                self.emit(track, time, begin(&name))?;
                self.emit(track, time, arrow("s"))?;
                if !is_call {
                    self.emit(track, time + 1, end())?;
                }
                let caller = is_call.then_some(track);
                self.open.insert(id, Open { name, is_call, caller, server: None });
            }
            EventKind::Reply => {
                let Some(call) = event.reply_to.and_then(|call| self.open.remove(&call)) else {
                    return Ok(());
                };
                self.emit(track, time, arrow("s"))?;
                call.server.map_or(Ok(()), |server| self.emit(server, time + 1, end()))?;
                self.open.insert(id, Open { is_call: false, server: None, ..call });
            }
            EventKind::Received => {
                let Some(open) = self.open.remove(&id) else { return Ok(()) };
                // A reply lands in its caller's slice, and anything else in a new one.
                if open.is_call || open.caller.is_none() {
                    self.emit(track, time, begin(&open.name))?;
                }
                self.emit(track, time, arrow("f"))?;
                if open.is_call {
                    self.open.insert(id, Open { server: Some(track), ..open });
                } else {
                    self.emit(track, time + 1, end())?;
                }
            }
            EventKind::Failed => {
                self.emit(track, time, instant(event.reason.clone().unwrap_or_default()))?;
                let slices = self.open.remove(&id).map(|open| [open.server, open.caller]);
                for slice in slices.unwrap_or_default().into_iter().flatten() {
                    self.emit(slice, time + 1, end())?;
                }
            }
            EventKind::Lost => {
                self.emit(track, time, instant(format!("{} events lost", event.size)))?
            }
        }
        Ok(())
    }
}
