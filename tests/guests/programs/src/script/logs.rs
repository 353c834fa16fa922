// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the driver's logs say of a script's processes, without the numbers that differ by chance.

use std::collections::HashMap;

use anyhow::{Context, Result};

/// Where the test has put them. That is binderfs's `binder_logs`, or debugfs's `binder`.
const LOGS: &str = "/logs";

/// Names for the pids, the tids and the ids of nodes.
#[derive(Default)]
struct Names {
    tasks: HashMap<String, String>,
    nodes: HashMap<String, String>,
}

impl Names {
    fn learn(&mut self, process: usize, pid: &str, log: &str) -> Result<()> {
        let tasks = std::fs::read_dir(format!("/proc/{pid}/task"))?;
        let mut tids: Vec<u32> =
            tasks.filter_map(|task| task.ok()?.file_name().to_str()?.parse().ok()).collect();
        tids.sort_unstable();
        for (thread, tid) in tids.iter().enumerate() {
            self.tasks.insert(tid.to_string(), format!("P{process}.{thread}"));
        }
        for line in log.lines() {
            if let ["node", id, pointer, ..] = line.split_whitespace().collect::<Vec<_>>()[..] {
                self.nodes.insert(id.trim_end_matches(':').into(), format!("P{process}/{pointer}"));
            }
        }
        Ok(())
    }

    /// Returns `None` for a line that libbinderdebug does not parse, unless it is of a transaction.
    fn rewrite(&self, line: &str) -> Option<String> {
        let mut words: Vec<&str> = line.split(' ').collect();
        let indent = words.iter().take_while(|word| word.is_empty()).count();
        let task = |id: &str| self.tasks.get(id.trim_end_matches(':')).map_or("?", String::as_str);
        let node = |id: &str| self.nodes.get(id.trim_end_matches(':')).map_or("?", String::as_str);
        match &mut words[indent..] {
            ["binder" | "context", ..] => {}
            ["proc" | "thread", id, ..] => *id = task(id),
            ["node", "work", ..] => return None,
            ["node", id, rest @ ..] => {
                *id = node(id);
                let holders = rest.iter_mut().skip_while(|word| **word != "proc").skip(1);
                holders.for_each(|pid| *pid = task(pid));
            }
            ["ref", id, .., object, "s", _, "w", _, "d", watch] => {
                let is_watched = !watch.trim_start_matches('0').is_empty();
                (*id, *object, *watch) = ("#", node(object), if is_watched { "yes" } else { "no" });
            }
            ["incoming" | "outgoing" | "pending", ..] => {
                let place = |name: &str| words.iter().position(|word| *word == name);
                let (kind, code) = (place("transaction")?, place("code")?);
                return Some([&words[..kind], words.get(code..code + 4)?].concat().join(" "));
            }
            _ => return None,
        }
        Some(words.join(" "))
    }
}

/// The lines of each process's own file and of its part of `stats`, and the pids in `state` and in
/// `transactions`.
pub fn read(pids: &[String]) -> Result<Vec<String>> {
    let (mut names, mut text) = (Names::default(), String::new());
    for (process, pid) in pids.iter().enumerate() {
        let log = std::fs::read_to_string(format!("{LOGS}/proc/{pid}")).unwrap_or_default();
        names.learn(process, pid, &log)?;
        text += &log;
    }
    let mut lines: Vec<String> = text.lines().filter_map(|line| names.rewrite(line)).collect();
    for name in ["state", "transactions"] {
        let log = std::fs::read_to_string(format!("{LOGS}/{name}")).context(name)?;
        let own = log.lines().filter_map(|line| names.tasks.get(line.strip_prefix("proc ")?));
        let header = log.lines().next().unwrap_or_default();
        lines.push(own.fold(header.into(), |line: String, name| line + " " + name));
    }
    let stats = std::fs::read_to_string(format!("{LOGS}/stats")).context("stats")?;
    let mut parts = stats.split("\nproc ");
    lines.extend(parts.next().and_then(|head| head.lines().next()).map(String::from));
    for (pid, part) in parts.filter_map(|part| part.split_once('\n')) {
        // Linux also counts pages, and goes on with each command and return.
        let shared = part.lines().filter(|line| !line.starts_with("  pages")).take(9);
        let name = names.tasks.get(pid).cloned();
        lines.extend(name.map(|name| shared.fold(name, |all, line| all + " |" + line)));
    }
    Ok(lines)
}
