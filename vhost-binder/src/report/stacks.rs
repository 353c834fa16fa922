// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `stacks`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use binder_core::{CallInfo, ProcessId, ProcessInfo};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{Who, count, deadlock, method, or_gone};
use crate::dispatcher::Dispatcher;

/// How long a process gets to start the thread that it was asked for. Many never start one.
const TIME_TO_GROW: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub struct Stacks {
    /// The oldest first. They are numbered from 1.
    chains: Vec<Chain>,
    used_up_pools: Vec<Pool>,
    /// In each, a chain waits for a thread that the next one holds, and the last for the first.
    deadlocks: Vec<Vec<usize>>,
}

#[derive(Serialize, Deserialize)]
struct Chain {
    number: usize,
    /// It is part of a deadlock, or waits behind one.
    stuck: bool,
    /// The outermost first.
    calls: Vec<Call>,
}

#[derive(Serialize, Deserialize)]
struct Call {
    id: u32,
    from: Option<Who>,
    to: Option<Who>,
    interface: Option<String>,
    code: u32,
    age_us: u64,
}

#[derive(Serialize, Deserialize)]
struct Pool {
    process: Who,
    threads: usize,
    /// The chains that its threads are in.
    held_by: BTreeSet<usize>,
    /// The chains that wait for one.
    awaited_by: Vec<usize>,
}

fn chains(calls: &[CallInfo]) -> Vec<Vec<&CallInfo>> {
    let by_id: BTreeMap<u32, &CallInfo> = calls.iter().map(|call| (call.id, call)).collect();
    let parents: BTreeSet<u32> = calls.iter().filter_map(|call| call.parent).collect();
    let chain = |leaf| {
        // Ids wrap, so a very old call could seem to be its own ancestor.
        let ancestry =
            std::iter::successors(Some(leaf), |call: &&CallInfo| by_id.get(&call.parent?).copied());
        let mut chain: Vec<&CallInfo> = ancestry.take(calls.len()).collect();
        chain.reverse();
        chain
    };
    let leaves = calls.iter().filter(|call| !parents.contains(&call.id));
    leaves.map(chain).sorted_by_key(|chain| chain[0].sent).collect()
}

/// The process of whose pool a chain needs a thread, and since when.
fn awaited_pool(chain: &[&CallInfo]) -> Option<(ProcessId, Duration)> {
    let last = chain.last()?;
    let target = last.to.as_ref().filter(|to| to.tid.is_none())?.process;
    // A nested call goes to the thread that waits in the chain.
    let is_nested = chain[..chain.len() - 1]
        .iter()
        .filter_map(|call| call.from.as_ref())
        .any(|from| from.process == target && from.tid.is_some());
    (!is_nested).then_some((target, last.sent))
}

impl Stacks {
    pub fn gather(dispatcher: &Dispatcher) -> Self {
        let shared = dispatcher.lock();
        let (calls, processes) = (shared.core.calls(), shared.core.processes());
        drop(shared);
        Self::analyse(&calls, &processes, dispatcher.now())
    }

    fn analyse(calls: &[CallInfo], processes: &[ProcessInfo], now: Duration) -> Self {
        let chains = chains(calls);
        let chain_of: BTreeMap<u32, usize> = (1..)
            .zip(&chains)
            .flat_map(|(number, chain)| chain.iter().map(move |call| (call.id, number)))
            .collect();
        let awaits: BTreeMap<usize, (ProcessId, Duration)> = (1..)
            .zip(&chains)
            .filter_map(|(number, chain)| Some((number, awaited_pool(chain)?)))
            .collect();
        let mut queues = awaits.iter().map(|(&chain, it)| (it.0, chain)).into_group_map();

        let (mut pools, mut waits) = (BTreeMap::new(), BTreeMap::new());
        for info in processes.iter().filter(|info| info.idle == 0) {
            let Some(awaited_by) = queues.remove(&info.party.process) else { continue };
            let holders: Vec<Option<usize>> =
                info.pool.iter().map(|top| chain_of.get(top.as_ref()?).copied()).collect();
            if !info.is_growing
                || awaited_by.iter().any(|chain| now.saturating_sub(awaits[chain].1) > TIME_TO_GROW)
            {
                let awaited = holders.iter().map(|chain| Some(awaits.get(chain.as_ref()?)?.0));
                waits.insert(info.party.process, awaited.collect());
            }
            let pool = Pool {
                process: (&info.party).into(),
                threads: holders.len(),
                held_by: holders.into_iter().flatten().collect(),
                awaited_by,
            };
            pools.insert(info.party.process, pool);
        }
        let stuck = deadlock::stuck(&waits);
        let blocked = awaits.iter().filter(|(_, (process, _))| stuck.contains(process));
        let next = blocked
            .filter_map(|(&chain, (process, _))| Some((chain, *pools[process].held_by.first()?)))
            .collect();

        let describe = |call: &&CallInfo| Call {
            id: call.id,
            from: call.from.as_ref().map(Who::from),
            to: call.to.as_ref().map(Who::from),
            interface: call.interface.clone(),
            code: call.code,
            age_us: u64::try_from(now.saturating_sub(call.sent).as_micros()).unwrap_or(u64::MAX),
        };
        let deadlocks = deadlock::cycles(&next);
        let chains = (1..).zip(&chains).map(|(number, chain)| Chain {
            number,
            stuck: next.contains_key(&number),
            calls: chain.iter().map(describe).collect(),
        });
        Self { chains: chains.collect(), used_up_pools: pools.into_values().collect(), deadlocks }
    }
}

fn numbers<'a>(chains: impl IntoIterator<Item = &'a usize>, between: &str) -> String {
    chains.into_iter().map(|number| format!("chain {number}")).join(between)
}

impl fmt::Display for Stacks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.chains.is_empty() {
            return writeln!(f, "no calls are in flight");
        }
        for Chain { number, stuck, calls } in &self.chains {
            writeln!(f, "chain {number}{}", if *stuck { " (stuck)" } else { "" })?;
            let caller = calls.first().and_then(|call| call.from.as_ref());
            writeln!(f, "  {}", or_gone(caller, "a caller that has died"))?;
            for Call { to, interface, code, age_us, .. } in calls {
                let age = Duration::from_micros(*age_us);
                let queued = to.as_ref().is_some_and(|to| to.tid.is_none());
                let method = method(interface.as_deref(), *code);
                let note = if queued { ": queued, no thread has taken it" } else { "" };
                let to = or_gone(to.as_ref(), "a process that has died");
                writeln!(f, "    -> {method}, sent {age:.1?} ago\n  {to}{note}")?;
            }
            writeln!(f)?;
        }
        for Pool { process, threads, held_by, awaited_by } in &self.used_up_pools {
            let why = match (*threads, held_by.is_empty()) {
                (0, _) => "it has started no thread pool".into(),
                (threads, true) => format!("{} busy outside any chain", count(threads, "thread")),
                (threads, false) => {
                    format!("{} held by {}", count(threads, "thread"), numbers(held_by, ", "))
                }
            };
            writeln!(f, "pool used up: {process}: {why}; waiting: {}", numbers(awaited_by, ", "))?;
        }
        for cycle in &self.deadlocks {
            writeln!(f, "DEADLOCK: {}", numbers(cycle.iter().chain(cycle.first()), " -> "))?;
            for (chain, holder) in cycle.iter().circular_tuple_windows() {
                let last =
                    self.chains.get(chain.wrapping_sub(1)).and_then(|chain| chain.calls.last());
                let to = or_gone(last.and_then(|call| call.to.as_ref()), "?");
                writeln!(f, "  chain {chain} needs a thread of {to}, which chain {holder} holds")?;
            }
        }
        Ok(())
    }
}
