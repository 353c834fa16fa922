// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Orders to a running VMM, through its control socket.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::{Arch, Vmm, host};

const PATIENCE: Duration = Duration::from_secs(120);

/// What can be done to a running VM.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    /// Stops its vCPUs and its devices.
    Pause,
    /// Undoes that.
    Resume,
    /// Presses its reset button.
    Reset,
}

pub(crate) fn order(vmm: Vmm, control: &Path, order: Order) -> Result<()> {
    let pick = |words: [&'static str; 3]| words[order as usize];
    match vmm {
        Vmm::Qemu => {
            let mut qmp = Qmp::connect(control)?;
            qmp.execute(pick(["stop", "cont", "system_reset"]), &json!({}))?;
            if matches!(order, Order::Reset) {
                qmp.await_event("RESET", |_| true)?;
            }
        }
        Vmm::CloudHypervisor | Vmm::CloudHypervisorFs => {
            put(control, pick(["pause", "resume", "reboot"]), "")?
        }
        Vmm::Crosvm if matches!(order, Order::Reset) => bail!("crosvm cannot be reset"),
        Vmm::Crosvm => drop(host::capture(
            host::command(vmm.program(Arch::X86_64)?)
                .args([pick(["suspend", "resume", ""]), "--full"])
                .arg(control),
        )?),
    }
    Ok(())
}

/// Has cloud-hypervisor do something to its VM.
pub(crate) fn put(control: &Path, action: &str, body: &str) -> Result<()> {
    let (mut stream, mut answer) = (connect(control)?, String::new());
    let head = format!("PUT /api/v1/vm.{action} HTTP/1.1\r\nContent-Length: {}", body.len());
    stream.get_mut().write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
    stream.read_line(&mut answer)?;
    ensure!(answer.starts_with("HTTP/1.1 20"), "cloud-hypervisor answered {answer}");
    Ok(())
}

/// A VMM that has just been started has no event for its socket.
fn connect(control: &Path) -> Result<BufReader<UnixStream>> {
    let deadline = host::deadline(PATIENCE);
    let stream = loop {
        match UnixStream::connect(control) {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(10)),
            other => break other.context("the VMM does not listen")?,
        }
    };
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(BufReader::new(stream))
}

/// A connection to QEMU's monitor.
pub(crate) struct Qmp {
    stream: BufReader<UnixStream>,
    /// Those that came before an answer.
    events: VecDeque<Value>,
}

impl Qmp {
    pub fn connect(control: &Path) -> Result<Self> {
        let mut qmp = Self { stream: connect(control)?, events: VecDeque::new() };
        qmp.execute("qmp_capabilities", &json!({}))?;
        // QEMU sends the next connection what the last one has left unread.
        qmp.events.clear();
        Ok(qmp)
    }

    fn read(&mut self) -> Result<Value> {
        let mut line = String::new();
        ensure!(self.stream.read_line(&mut line)? > 0, "QEMU has gone");
        Ok(serde_json::from_str(&line)?)
    }

    pub fn execute(&mut self, name: &str, arguments: &Value) -> Result<Value> {
        let request = json!({ "execute": name, "arguments": arguments, "id": name });
        self.stream.get_mut().write_all(request.to_string().as_bytes())?;
        loop {
            let mut message = self.read()?;
            if message["id"] == name {
                ensure!(message["error"].is_null(), "QEMU answered {message}");
                return Ok(message["return"].take());
            }
            self.events.push_back(message);
        }
    }

    /// Returns its data.
    pub fn await_event(&mut self, name: &str, is_it: impl Fn(&Value) -> bool) -> Result<Value> {
        loop {
            let mut event = self.events.pop_front().map_or_else(|| self.read(), Ok)?;
            if event["event"] == name && is_it(&event["data"]) {
                return Ok(event["data"].take());
            }
        }
    }
}
