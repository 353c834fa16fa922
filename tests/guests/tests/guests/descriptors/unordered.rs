// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Two VMs use one file at once, with no call to put them in order.

use testbed::Bed;

use super::{arrange, cast, command, steps};
use crate::fixture::{Vm, bed, spec};

/// Starts a step, and returns what waits for its result.
fn begin(vm: &mut Vm, step: &str) -> impl FnOnce() -> String + use<> {
    let program = vm.bg(&format!("{} | sed 's/^/gave /'", command(step)));
    move || program.sees("gave ").replacen("gave ", "", 1)
}

/// Runs two steps at once, and returns their results.
fn race(vm: &mut Vm, steps: [&str; 2]) -> [String; 2] {
    steps.map(|step| begin(vm, step)).map(|result| result())
}

#[test]
fn two_vms_that_use_a_file_at_once_lose_nothing() {
    let bed = bed();
    let [a, _b] = &mut cast(&bed, spec);
    small_writes_to_a_pipe_are_not_interleaved(a);
    writes_to_a_file_overwrite_nothing(a);
    an_append_of_512_kib_stays_in_one_piece(a);
    readers_that_race_for_a_socket_get_each_byte_once_or_an_error(&bed, a);
}

fn small_writes_to_a_pipe_are_not_interleaved(a: &mut Vm) {
    // The pipe is first the reader's own, and then the other VM's.
    for passing in ["a r w = pipe, a send b w", "b r w = pipe, b send a r w, b close r"] {
        arrange(a, passing);
        let reader = begin(a, "a tally r 100 100");
        let writers = ["b records w b 100 20000 0", "a records w a 100 20000 0"];
        assert_eq!(race(a, writers), ["ok"; 2]);
        arrange(a, "a close w, b close w");
        assert_eq!(reader(), "20000 20000");
    }
}

fn writes_to_a_file_overwrite_nothing(a: &mut Vm) {
    arrange(a, "a f = open /tmp/file RDWR,CREATE, a send b f");
    assert_eq!(race(a, ["b records f b 70 1000 1", "a records f a 100 2000 1"]), ["ok"; 2]);
    assert_eq!(steps(a, "a seek f 0, a tally f 100 70"), "0, 2000 1000");
}

fn an_append_of_512_kib_stays_in_one_piece(a: &mut Vm) {
    arrange(a, "a f = open /tmp/log RDWR,CREATE,APPEND, a send b f");
    assert_eq!(race(a, ["b records f b 524288 40 50", "a records f a 9 3000 1"]), ["ok"; 2]);
    assert_eq!(steps(a, "a seek f 0, a tally f 9 524288"), "0, 3000 40");
}

fn readers_that_race_for_a_socket_get_each_byte_once_or_an_error(bed: &Bed, a: &mut Vm) {
    let numbers: Vec<String> = (100..250).map(|number| number.to_string()).collect();
    for kind in ["stream", "seqpacket"] {
        arrange(a, &format!("a x y = pair {kind}, a send b y"));
        a.sh("seq 100 249 | sed 's/^/a write x /' | bt files steps >/dev/null");
        arrange(a, "a shutdown x write");
        let views = race(a, ["b sip y 3", "a sip y 3"]).join(" ");
        let mut pieces: Vec<&str> = views.split(' ').filter(|&piece| piece != "end").collect();
        pieces.sort_unstable();
        if pieces != numbers {
            assert!(pieces.contains(&"ECONNRESET"), "{kind}: {views}");
            bed.daemon.wait_for("cut off").unwrap();
        }
    }
}
