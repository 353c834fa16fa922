// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A bystander's calls beside a greedy app, in two fresh guests that are fully preemptible.

use std::time::Duration;

use anyhow::{Context, Result};
use testbed::{Bed, Driver, Guest, GuestSpec, KernelChoice, programs};

use crate::case::{GREEDY_APPS, Path};
use crate::site::{self, Sample};
use crate::usage::Meter;

const ROUND: Duration = Duration::from_millis(700);

pub struct GreedyRig {
    /// Ours and Linux's, each with the pids of its disturbers. Those run only while it is measured.
    guests: [(Guest, String); 2],
    /// What the bystander and its service are run with.
    launcher: &'static str,
    /// Has the peer `b`, for an app that spends a budget between VMs.
    _neighbour: Option<Guest>,
    bed: Bed,
}

impl GreedyRig {
    pub fn new(kernel: &KernelChoice, app: &str) -> Result<Self> {
        let (_, arguments) =
            GREEDY_APPS.iter().find(|(name, _)| *name == app).context("no such app")?;
        // This one tries for a real-time pair's interrupt, by being preempted while it polls.
        let polls = app == "ioctls";
        let (launcher, niceness) = if polls { ("bt fifo 50", 19) } else { ("", 0) };
        // By default these two budgets run out together.
        let config = match app {
            "descriptors" => "budgets = { descriptor_bytes = '1 GiB' }",
            "descriptor_bytes" => "budgets = { descriptors = 2048 }",
            _ => "",
        };
        let bed = Bed::new(kernel, &["a", "b"], config)?;
        let is_far = arguments.ends_with(" b");
        let neighbour = is_far.then(|| bed.boot(&GuestSpec::new("b").with(programs::bt)));
        let mut neighbour = neighbour.transpose()?;
        let mut boot = |driver: Driver| {
            let spec = GuestSpec { driver, preemptible: true, memory: 1024, ..GuestSpec::new("a") };
            let mut guest = bed.boot(&spec.with(programs::bt))?;
            guest.run("chmod 666 /dev/binder; dmesg -n 1; mkdir /mnt")?;
            for service in ["manager", "peer a 2"] {
                guest.spawn(&format!("{launcher} bt {service}"))?.expect("ready")?;
            }
            if is_far {
                let place = neighbour.as_mut().filter(|_| driver == Driver::Ours);
                place.unwrap_or(&mut guest).spawn("bt peer b 2")?.expect("ready")?;
            }
            let mut command = format!("bt greedy {app} {arguments}");
            if app == "private_devices" {
                command =
                    format!("unshare -U -r -m sh -c 'mount -t binder binder /mnt; exec {command}'");
            }
            let greedy = guest.spawn(&format!("bt nice {niceness} bt as 10001 {command}"))?;
            greedy.expect("ready")?;
            let mut pids = greedy.pid();
            if polls {
                pids = format!("{pids} {}", guest.spawn("sh -c 'while :; do :; done'")?.pid());
            }
            guest.run(&format!("kill -STOP {pids}"))?;
            anyhow::Ok((guest, pids))
        };
        let guests = [boot(Driver::Ours)?, boot(Driver::Linux)?];
        Ok(Self { guests, launcher, _neighbour: neighbour, bed })
    }

    pub fn measure(&mut self, path: Path) -> Result<Sample> {
        let is_linux = path == Path::Linux;
        let (guest, pids) = &mut self.guests[usize::from(is_linux)];
        let meter =
            Meter { ends: vec![guest.pid()], back_end: (!is_linux).then(|| self.bed.daemon.pid()) };
        guest.run(&format!("kill -CONT {pids}"))?;
        let command = format!("{} bt bench call a 16 1 {} 1", self.launcher, ROUND.as_millis());
        let sample = site::time(guest, &command, &meter)?;
        guest.run(&format!("kill -STOP {pids}"))?;
        sample.context("a bystander's call failed")
    }
}
