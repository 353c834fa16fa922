// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! One process's part of `stats`.

use std::fmt::{self, Write};

use crate::node::Strength::{Strong, Weak};
use crate::process::Process;
use crate::work::Work;

/// Android's `system_server` finds the free space by counting lines from `proc`.
pub(super) fn write(process: &Process, to: &mut dyn Write) -> fmt::Result {
    let Process { identity, pool, handles, mapping, .. } = process;
    let (oneway_room, buffers) =
        mapping.as_ref().map_or((0, 0), |mapping| (mapping.oneway_room, mapping.buffers.len()));
    let (requested, most) = (u8::from(pool.spawn_requested), pool.max_spawned.cast_signed());
    let [strong, weak] = [Strong, Weak].map(|strength| {
        handles.iter().map(|(_, it)| it.counts[strength]).fold(0, u64::saturating_add)
    });
    let pending = process.todo.iter().filter(|work| matches!(work, Work::Deliver(_))).count();

    writeln!(to, "proc {}\ncontext {}", identity.pid, identity.device)?;
    writeln!(to, "  threads: {}", process.threads.len())?;
    writeln!(to, "  requested threads: {requested}+{}/{most}", pool.spawned)?;
    writeln!(to, "  ready threads {}", pool.idle.len())?;
    writeln!(to, "  free async space {oneway_room}")?;
    writeln!(to, "  nodes: {}", process.nodes.len())?;
    writeln!(to, "  refs: {} s {strong} w {weak}", handles.len())?;
    writeln!(to, "  buffers: {buffers}")?;
    writeln!(to, "  pending transactions: {pending}")
}
