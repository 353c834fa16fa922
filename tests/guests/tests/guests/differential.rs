// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Plays the same scripts on Linux's driver and on ours, and compares the traces.

use std::time::Duration;

use testbed::{Bed, GuestSpec, KernelChoice, host};

use crate::fixture::{MOUNT_LOGS, Vm, bed_with, is_long_run, reference, spec};

struct Pair {
    linux: Vm,
    ours: Vm,
    /// The modes in which they play.
    modes: [&'static str; 2],
    _others: Vec<Vm>,
    _beds: [Bed; 2],
}

fn patient(spec: GuestSpec) -> GuestSpec {
    GuestSpec { timeout: Duration::from_secs(if is_long_run() { 7200 } else { 600 }), ..spec }
}

impl Pair {
    fn new(spread: bool) -> Self {
        // Linux knows of no VMs, and lets any caller fill a mapping.
        let beds = [
            Bed::new(&KernelChoice::inherited().for_reference(), &[], "").unwrap(),
            bed_with("budgets.mapping_percent = 100"),
        ];
        let (mut linux, mut ours) =
            (Vm::boot(&beds[0], &patient(reference())), Vm::boot(&beds[1], &patient(spec("a"))));
        // Linux's driver remarks on many mistakes, and the console is slow.
        linux.sh("dmesg -n 1");
        let mut others = Vec::new();
        if spread {
            others.extend(["b", "c"].map(|name| Vm::boot(&beds[1], &patient(spec(name)))));
            ours.serve("BINDER=/dev/vndbinder bt manager");
            others
                .iter_mut()
                .zip(["b", "c"])
                .for_each(|(vm, name)| drop(vm.bg(&format!("bt script agent {name}"))));
        }
        let modes = if spread { ["portable", "spread"] } else { ["local"; 2] };
        Self { linux, ours, modes, _others: others, _beds: beds }
    }

    fn play(&mut self, task: &str) -> [Vec<String>; 2] {
        self.linux.start(&format!("bt script {} {task}", self.modes[0])).unwrap();
        let ours = self.ours.sh(&format!("bt script {} {task}", self.modes[1]));
        [self.linux.finish().unwrap(), ours]
    }

    /// Returns the trace.
    fn agree_on(&mut self, task: &str) -> Vec<String> {
        let [linux, ours] = self.play(task);
        if let Some(step) =
            (0..linux.len().max(ours.len())).find(|&step| linux.get(step) != ours.get(step))
        {
            let before = linux[step.saturating_sub(40)..step].join("\n");
            let [linux, ours] =
                [&linux, &ours].map(|trace| trace.get(step).map_or("nothing", String::as_str));
            panic!(
                "{before}\n`{task}` differs first at step {step}:\nLinux: {linux}\nours:  {ours}"
            );
        }
        linux
    }

    fn agree_on_seeds(&mut self, count: usize) {
        let mut differing = Vec::new();
        for first in (0..count).step_by(100) {
            let end = count.min(first + 100);
            let [linux, ours] = self.play(&format!("hashes {first} {end}"));
            assert_eq!([linux.len(), ours.len()], [end - first; 2]);
            differing.extend((first..end).filter(|seed| linux[seed - first] != ours[seed - first]));
            if is_long_run() {
                host::progress(&format!(
                    "{end} of {count} scripts played; differing: {differing:?}"
                ));
            }
        }
        if let Some(seed) = differing.first() {
            println!("these seeds differ: {differing:?}");
            self.agree_on(&format!("trace {seed}"));
            panic!("seed {seed} did not differ when it was played again");
        }
    }

    fn agree_on_files(&mut self, directory: &str) -> String {
        let files =
            host::walk(&host::repository().join("tests/guests/scripts").join(directory)).unwrap();
        assert!(!files.is_empty());
        let names = files.iter().map(|file| file.file_name().unwrap().to_str().unwrap());
        names
            .flat_map(|name| self.agree_on(&format!("file /scripts/{directory}/{name}")))
            .collect::<Vec<_>>()
            .join("\n")
    }
}

#[test]
fn written_and_random_scripts_agree_with_linux() {
    let mut pair = Pair::new(false);
    written_scripts_agree_with_linux(&mut pair);
    pair.agree_on_seeds(if is_long_run() { 10_000 } else { 100 });
}

fn written_scripts_agree_with_linux(pair: &mut Pair) {
    let trace = pair.agree_on_files("portable") + &pair.agree_on_files("local");
    // Two drivers would also agree on scripts that had stopped reaching anything.
    let outcomes = "BR_TRANSACTION BR_TRANSACTION_SEC_CTX BR_REPLY BR_DEAD_REPLY BR_TRANSACTION_COMPLETE BR_INCREFS \
        BR_ACQUIRE BR_RELEASE BR_DECREFS BR_NOOP BR_SPAWN_LOOPER BR_DEAD_BINDER BR_CLEAR_DEATH_NOTIFICATION_DONE \
        BR_FAILED_REPLY BR_FROZEN_REPLY BR_ONEWAY_SPAM_SUSPECT EINVAL EFAULT EAGAIN EINTR EBUSY EPERM wiped=true \
        released held";
    let newer = match KernelChoice::inherited().series() {
        "5.10" | "6.1" => "",
        _ => "BR_TRANSACTION_PENDING_FROZEN BR_FROZEN_BINDER BR_CLEAR_FREEZE_NOTIFICATION_DONE",
    };
    for outcome in outcomes.split_whitespace().chain(newer.split_whitespace()) {
        assert!(
            trace.split([' ', ':', '\n']).any(|word| word == outcome),
            "no script leads to {outcome}"
        );
    }
}

#[test]
fn scripts_spread_over_three_vms_agree_with_linux() {
    let mut pair = Pair::new(true);
    pair.agree_on_files("portable");
    pair.agree_on_seeds(if is_long_run() { 2000 } else { 30 });
}

#[test]
fn the_logs_agree_with_linuxs_after_each_step() {
    let mut pair = Pair::new(false);
    pair.modes = ["logged"; 2];
    [&mut pair.linux, &mut pair.ours].into_iter().for_each(|vm| drop(vm.sh(MOUNT_LOGS)));
    let play = |name| pair.agree_on(&format!("file /scripts/portable/{name}"));
    let trace = ["calls", "deaths", "freezing"].map(play).concat().join("\n");
    let states = [" l 12 ", " dead node ", " d yes", " proc P1.0", "incoming code", "pending code"];
    let stats = ["threads: 1+", "ready threads 1", "async space 65528", "transactions: 1"];
    for text in states.into_iter().chain(stats) {
        assert!(trace.contains(text), "no log has {text:?}");
    }
    pair.agree_on_seeds(if is_long_run() { 1000 } else { 20 });
}
