// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Snapshots: the guests of the device's target are saved, altered and restored, and then go on.

use vhost_binder::fuzzing::Vmm;

use crate::input::Input;

pub fn run(bytes: &[u8]) -> u64 {
    crate::device::run_with(bytes, meddle)
}

fn meddle(vmm: &Vmm, input: &mut Input<'_>) {
    if input.below(8) != 7 {
        return;
    }
    let edits = input.below(4);
    let alter = |body: &mut Vec<u8>| (0..edits).for_each(|_| edit(body, input));
    let is_accepted = vmm.save_and_restore(alter).expect("a stopped device can be saved");
    assert!(is_accepted || edits > 0, "a snapshot that was not altered is refused");
}

/// Replaces a few bytes with a small number, with any bytes, or with others of the snapshot.
fn edit(body: &mut Vec<u8>, input: &mut Input<'_>) {
    let mut span = |longest: u8| {
        let at = u16::from_le_bytes([input.below(255), input.below(255)]);
        let start = usize::from(at) % (body.len() + 1);
        start..body.len().min(start + usize::from(input.below(longest)))
    };
    let (old, other) = (span(4), span(80));
    let new = match input.below(4) {
        0 => body[other].to_vec(),
        1 => input.bytes(12).to_vec(),
        _ => vec![input.below(4); old.len()],
    };
    body.splice(old, new);
}
