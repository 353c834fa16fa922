// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `metrics`. No label comes from a guest, so none can grow the number of series.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::repeat;

use itertools::Itertools;
use serde::Serialize;
use serde_json::Number;

use super::quoted;
use super::status::Status;

#[derive(Serialize)]
pub struct Metrics {
    metrics: Vec<Family>,
}

#[derive(Serialize)]
struct Family {
    name: String,
    #[serde(rename = "type")]
    kind: &'static str,
    help: &'static str,
    samples: Vec<Sample>,
}

#[derive(Serialize)]
struct Sample {
    labels: BTreeMap<&'static str, String>,
    value: Number,
}

fn sample(labels: &[(&'static str, &str)], value: impl Into<Number>) -> Sample {
    let labels = labels.iter().map(|&(name, value)| (name, value.into())).collect();
    Sample { labels, value: value.into() }
}

/// As is usual, the name of a counter ends in `_total`.
fn family(name: &str, help: &'static str, samples: impl IntoIterator<Item = Sample>) -> Family {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    Family { name: format!("vhost_binder_{name}"), kind, help, samples: Vec::from_iter(samples) }
}

impl Metrics {
    pub fn of(status: &Status) -> Self {
        let vms = || status.vms.iter();
        let of_vms = |name: &str, help: &'static str| {
            let samples = vms().filter_map(|vm| {
                let count = vm.traffic.get(name).or(vm.virtqueues.get(name))?;
                Some(sample(&[("vm", &vm.name)], *count))
            });
            family(&format!("{name}_total"), help, samples)
        };
        let attached =
            vms().map(|vm| sample(&[("vm", &vm.name)], u8::from(vm.state == "attached")));
        let (mut used, mut limits) = (Vec::new(), Vec::new());
        for (vm, (name, budget)) in vms().flat_map(|vm| repeat(&*vm.name).zip(&vm.budgets)) {
            let labels = [("vm", vm), ("budget", name)];
            used.extend(budget.used.map(|used| sample(&labels, used)));
            limits.push(sample(&labels, budget.limit));
        }
        let live = status.shares.iter().map(|share| {
            let labels = [
                ("service", &*share.service),
                ("from", &share.from),
                ("to", &share.to),
                ("as", &share.name_there),
                ("device", &share.device),
            ];
            sample(&labels, u8::from(share.live))
        });
        let [reloads, crashes] = [status.reloads, status.crashes].map(|it| [sample(&[], it)]);
        let locked = Number::from_f64(status.core_lock_seconds).map(|it| sample(&[], it));
        let metrics = vec![
            of_vms("calls", "Synchronous calls sent."),
            of_vms("oneway_calls", "Oneway calls sent."),
            of_vms("replies", "Replies sent."),
            of_vms("bytes", "Bytes sent."),
            of_vms("failures", "Transactions that failed as they were sent."),
            of_vms("over_budget", "Requests that a budget stopped."),
            family("vm_attached", "Whether the VM's driver is attached and running.", attached),
            family("budget_used", "The most that the VM uses of a budget with any one VM.", used),
            family("budget_limit", "The limit of a budget.", limits),
            family("share_live", "Whether a shared service is registered in its target.", live),
            family("reloads_total", "Reloads that have succeeded.", reloads),
            family("crashes_total", "Serving processes that have crashed or been killed.", crashes),
            of_vms("requests", "Requests taken from the request queue."),
            of_vms("kicks", "Wake-ups of the VM's worker by its guest."),
            of_vms("interrupts", "Interrupts sent to the guest."),
            family(
                "core_lock_seconds_total",
                "The time for which the lock that all VMs share has been held.",
                locked,
            ),
        ];
        Self { metrics }
    }
}

impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Family { name, kind, help, samples } in &self.metrics {
            writeln!(f, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
            for Sample { labels, value } in samples {
                let pairs =
                    labels.iter().map(|(name, text)| format!("{name}=\"{}\"", quoted(text)));
                let (open, close) = if labels.is_empty() { ("", "") } else { ("{", "}") };
                writeln!(f, "{name}{open}{}{close} {value}", pairs.format(","))?;
            }
        }
        Ok(())
    }
}
