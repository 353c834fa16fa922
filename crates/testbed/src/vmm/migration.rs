// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Saving, restoring and migrating a guest, as each VMM does it.

use std::fs::File;
use std::io::Read;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, bail};
use serde_json::json;
use tempfile::TempDir;

use super::monitor::{self, Qmp};
use crate::{Arch, Order, Vmm, host};

/// What a guest takes over from the one that it continues.
#[derive(Clone)]
pub(crate) struct Past {
    /// The number of the last job.
    pub jobs: u32,
    /// A VMM wants the same one, and cloud-hypervisor even under the same path.
    pub initramfs: Arc<File>,
    /// There is none in a live migration.
    pub file: Option<PathBuf>,
}

/// A guest in a file, which goes when this is dropped.
pub struct Saved {
    pub(crate) past: Past,
    pub(crate) _directory: TempDir,
}

impl Saved {
    /// The VMM's file or directory.
    pub fn path(&self) -> &Path {
        self.past.file.as_deref().unwrap_or(Path::new(""))
    }
}

/// Leaves the guest paused.
pub(crate) fn save(vmm: Vmm, control: &Path, file: &Path) -> Result<()> {
    match vmm {
        Vmm::Qemu => send(control, &format!("file:{}", file.display())),
        Vmm::CloudHypervisor | Vmm::CloudHypervisorFs => {
            std::fs::create_dir(file)?;
            monitor::order(vmm, control, Order::Pause)?;
            let body = json!({ "destination_url": format!("file://{}", file.display()) });
            monitor::put(control, "snapshot", &body.to_string())
        }
        Vmm::Crosvm => {
            monitor::order(vmm, control, Order::Pause)?;
            let mut take = host::command(vmm.program(Arch::X86_64)?);
            host::capture(take.args(["snapshot", "take"]).arg(file).arg(control)).map(drop)
        }
    }
}

fn begin(control: &Path, uri: &str, bytes_per_second: u64) -> Result<Qmp> {
    let mut qmp = connect(control)?;
    qmp.execute("migrate-set-parameters", &json!({ "max-bandwidth": bytes_per_second }))?;
    qmp.execute("migrate", &json!({ "uri": uri })).map(|_| qmp)
}

/// Takes the control sockets of the source and of the destination.
pub(crate) fn migrate(vmm: Vmm, [from, to]: [&Path; 2]) -> Result<()> {
    let socket = to.with_file_name("migration");
    let uri = format!("unix:{}", socket.display());
    match vmm {
        Vmm::Qemu => receive(to, &uri, || send(from, &uri)),
        Vmm::CloudHypervisor | Vmm::CloudHypervisorFs => {
            // The answer comes only at the end.
            let (to, body) = (to.to_owned(), json!({ "receiver_url": uri }).to_string());
            let receiver =
                std::thread::spawn(move || monitor::put(&to, "receive-migration", &body));
            while !socket.exists() && !receiver.is_finished() {
                std::thread::sleep(Duration::from_millis(10));
            }
            monitor::put(from, "send-migration", &json!({ "destination_url": uri }).to_string())?;
            receiver.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        }
        Vmm::Crosvm => bail!("crosvm has no live migration"),
    }
}

/// QEMU's side as the source.
fn send(control: &Path, uri: &str) -> Result<()> {
    let mut qmp = begin(control, uri, 1 << 40)?;
    await_status(&mut qmp, "completed")?;
    // QEMU refuses `cont` until it has left this state, and no event tells of that.
    while qmp.execute("query-status", &json!({}))?["status"] == "finish-migrate" {}
    Ok(())
}

/// A live migration to nowhere, which would take a quarter of an hour.
pub struct SlowMigration(Qmp);

impl SlowMigration {
    pub(crate) fn begin(control: &Path) -> Result<Self> {
        let mut qmp = begin(control, "exec:cat >/dev/null", 64 << 10)?;
        qmp.await_event("MIGRATION", |data| data["status"] == "active").map(|_| Self(qmp))
    }

    /// Returns once QEMU has given it up.
    pub fn cancel(mut self) -> Result<()> {
        self.0.execute("migrate_cancel", &json!({}))?;
        await_status(&mut self.0, "cancelled")
    }
}

/// QEMU's `background-snapshot`, which copies the memory slowly while the guest runs on.
pub struct BackgroundSave {
    qmp: Qmp,
    /// The copy goes at full speed once this is dropped.
    brake: Sender<()>,
    copier: JoinHandle<std::io::Result<()>>,
    saved: Saved,
}

impl BackgroundSave {
    pub(crate) fn begin(control: &Path, saved: Saved) -> Result<Self> {
        let (socket, mut file) = (saved.path().with_extension("sock"), File::create(saved.path())?);
        let (listener, (brake, released)) = (UnixListener::bind(&socket)?, channel());
        let copier = std::thread::spawn(move || {
            let stream = listener.accept()?.0;
            while std::io::copy(&mut (&stream).take(16 << 10), &mut file)? > 0 {
                let _ = released.recv_timeout(Duration::from_millis(4));
            }
            Ok(())
        });
        let (mut qmp, capability) =
            (connect(control)?, json!({ "capability": "background-snapshot", "state": true }));
        qmp.execute("migrate-set-capabilities", &json!({ "capabilities": [capability] }))?;
        qmp.execute("migrate", &json!({ "uri": format!("unix:{}", socket.display()) }))?;
        qmp.await_event("RESUME", |_| true)?;
        Ok(Self { qmp, brake, copier, saved })
    }

    /// Returns the guest as it was at the beginning.
    pub fn finish(mut self) -> Result<Saved> {
        drop(self.brake);
        await_status(&mut self.qmp, "completed")?;
        self.copier.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        Ok(self.saved)
    }
}

/// QEMU's side as the destination. `send` runs once it listens.
pub(crate) fn receive(control: &Path, uri: &str, send: impl FnOnce() -> Result<()>) -> Result<()> {
    let mut qmp = connect(control)?;
    qmp.execute("migrate-incoming", &json!({ "uri": uri }))?;
    send()?;
    await_status(&mut qmp, "completed")
}

fn connect(control: &Path) -> Result<Qmp> {
    let (mut qmp, events) =
        (Qmp::connect(control)?, json!({ "capability": "events", "state": true }));
    qmp.execute("migrate-set-capabilities", &json!({ "capabilities": [events] })).map(|_| qmp)
}

fn await_status(qmp: &mut Qmp, wanted: &str) -> Result<()> {
    let ends = ["completed", "cancelled", "failed"];
    let last =
        qmp.await_event("MIGRATION", |data| ends.iter().any(|end| data["status"] == *end))?;
    if last["status"] != wanted {
        bail!(
            "the migration has {}: {}",
            last["status"],
            qmp.execute("query-migrate", &json!({}))?
        );
    }
    Ok(())
}
