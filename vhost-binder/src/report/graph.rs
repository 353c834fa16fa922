// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `graph`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{Who, quoted};
use crate::dispatcher::Dispatcher;

#[derive(Serialize, Deserialize)]
pub struct Graph {
    processes: Vec<Who>,
    edges: Vec<Edge>,
    /// The indices of the processes that are service managers.
    managers: Vec<usize>,
}

/// Both ends are indices into the processes.
#[derive(Serialize, Deserialize)]
struct Edge {
    holder: usize,
    owner: usize,
    handles: usize,
}

impl Graph {
    pub fn gather(dispatcher: &Dispatcher) -> Self {
        let shared = dispatcher.lock();
        let processes = shared.core.processes();
        let holdings: Vec<_> =
            processes.iter().map(|info| shared.core.holdings(info.party.process)).collect();
        drop(shared);
        let index: &BTreeMap<_, _> = &processes
            .iter()
            .enumerate()
            .map(|(index, info)| (info.party.process, index))
            .collect();
        let edges = holdings.into_iter().enumerate().flat_map(|(holder, held)| {
            held.into_iter().map(move |(owner, handles)| Edge {
                holder,
                owner: index[&owner],
                handles,
            })
        });
        let managers = processes.iter().positions(|info| info.is_manager).collect();
        let processes = processes.iter().map(|info| (&info.party).into()).collect();
        Self { processes, edges: edges.collect(), managers }
    }
}

impl fmt::Display for Graph {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "digraph binder {{\n  rankdir=LR;\n  node [shape=box];")?;
        for vm in self.processes.iter().map(|who| &who.vm).collect::<BTreeSet<_>>() {
            writeln!(f, "  subgraph \"cluster_{vm}\" {{\n    label=\"{vm}\";")?;
            for (index, who) in self.processes.iter().enumerate().filter(|(_, who)| who.vm == *vm) {
                let (role, border) = if self.managers.contains(&index) {
                    ("\\nservice manager", ", peripheries=2")
                } else {
                    ("", "")
                };
                // Graphviz reads entities even in a plain label.
                let (name, pid) = (quoted(&who.process).replace('&', "&amp;"), who.pid);
                writeln!(f, "    p{index} [label=\"{name}\\npid {pid}{role}\"{border}];")?;
            }
            writeln!(f, "  }}")?;
        }
        for Edge { holder, owner, handles } in &self.edges {
            writeln!(f, "  p{holder} -> p{owner} [label=\"{handles}\"];")?;
        }
        writeln!(f, "}}")
    }
}
