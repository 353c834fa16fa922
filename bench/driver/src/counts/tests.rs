// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The counters, on a loop whose length is known.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::{Duration, Instant};

use stopwatch::Counted;
use testbed::{Arch, Bed, GuestSpec, KernelChoice, host, programs};

use super::guests::GuestCounts;
use super::tracer::Tracer;
use crate::recorder::Recorder;
use crate::site::{self, Killed};

const SPIN: &str = "bench spin 5000";
const LENGTH: u32 = 2 * 5000;

#[test]
fn a_loop_in_a_guest_counts_as_its_length_and_its_pauses_as_next_to_nothing() {
    let bed = Bed::new(&KernelChoice::default(), &["a"], "").unwrap();
    for qemu_10 in [false, true] {
        let mut recorder = Recorder::new().unwrap();
        let mut spec = GuestSpec { qemu_10, ..GuestSpec::new("a").with(programs::bt) };
        recorder.attach(&mut spec, 0).unwrap();
        let mut guests = [bed.boot(&spec).unwrap()];
        recorder.learn_symbols(&mut guests, false).unwrap();
        let pace = Counted { calls: 100, pauses: 100, naps: 1, nap_ms: 10 };
        let job = site::begin(&mut guests[0], &format!("{pace} bt {SPIN}")).unwrap();
        recorder.start().unwrap();
        site::end(&mut guests[0], &job, || ()).unwrap().unwrap();
        let counts = GuestCounts::of(recorder.stop().unwrap(), &recorder.symbols, false).unwrap();
        assert!((counts.user_instructions - f64::from(LENGTH)).abs() < 50.0, "{counts:?}");
        // A pause alone takes about 8,000.
        assert!(counts.kernel_instructions.abs() < 2000.0, "{counts:?}");
    }
}

#[test]
fn a_loop_on_the_host_counts_as_its_length() {
    let pace = Counted { calls: 10_000, pauses: 0, naps: 1, nap_ms: 1 };
    let mut command = host::command("sh");
    command.args(["-c", &format!("{pace} exec \"$0\" {SPIN}")]);
    command.arg(programs::bt(Arch::X86_64).unwrap()).stdout(Stdio::piped());
    let mut program = Killed(command.spawn().unwrap());
    BufReader::new(program.0.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    let (sender, counts) = std::sync::mpsc::channel();
    let step = |tracer: &mut Tracer| Ok(sender.send(tracer.step()?)?);
    let stretches: Vec<[u32; 2]> = Tracer::during(program.0.id(), &[], step, || {
        let deadline = host::deadline(Duration::from_secs(120));
        let counts = std::iter::from_fn(|| counts.recv_timeout(Duration::from_secs(60)).ok());
        let counts = counts.take_while(|_| Instant::now() < deadline);
        Ok(counts.filter(|counts| *counts != [0; 2]).take(9).collect())
    })
    .unwrap();
    // From one sleep to the next there is the loop, and the reading of the clock around it.
    let is_loop = |[instructions, _]: &[u32; 2]| (LENGTH..LENGTH + 1500).contains(instructions);
    assert!(stretches.iter().any(is_loop), "{stretches:?}");
    assert!(stretches.iter().all(|[count, _]| *count < 2 * LENGTH), "{stretches:?}");
    assert!(program.0.try_wait().unwrap().is_none(), "it did not survive being traced");
}
