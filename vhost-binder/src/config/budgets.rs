// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The tables of budgets.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use binder_core::{Parts, Resource, VmConfig};
use itertools::Itertools;
use smart_default::SmartDefault;
use toml::Spanned;

use super::file::{self, NumberOrText};
use super::size;
use super::text::Mistake;

const DESCRIPTOR_BYTES: u32 = 256 << 20;

/// How the host memory is divided that a VM may take, in bytes.
pub struct Allowance {
    pub core: usize,
    /// For the descriptors that it passes, and for the messages that it sends to agents.
    pub links: usize,
    /// For its requests that wait for an agent.
    pub parked: usize,
}

#[derive(Clone, Debug, SmartDefault)]
pub struct Budgets {
    #[default(Resource::all().map(|resource| (resource, resource.default_limit())).collect())]
    core: BTreeMap<Resource, usize>,
    /// A request has room for a full mapping's worth of the smallest buffer objects.
    #[default(4 << 20)]
    pub request_bytes: u32,
    #[default(1024)]
    pub private_devices: u32,
    #[default(512)]
    pub descriptors: u32,
    #[default(DESCRIPTOR_BYTES)]
    pub descriptor_bytes: u32,
    #[default(50)]
    pub memory_percent: u32,
    pub parts: Parts,
}

impl Budgets {
    pub(super) fn counts_bytes(name: &str) -> bool {
        name.ends_with("_bytes")
    }

    /// Each one's name and limit.
    pub(super) fn limits(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let own = [
            ("request_bytes", self.request_bytes.into()),
            ("private_devices", self.private_devices.into()),
            ("descriptors", self.descriptors.into()),
            ("descriptor_bytes", self.descriptor_bytes.into()),
            ("memory_percent", self.memory_percent.into()),
            ("first_app_uid", self.parts.first_app_uid.into()),
            ("all_apps_percent", self.parts.all_apps_percent as u64),
            ("app_percent", self.parts.app_percent as u64),
            ("system_percent", self.parts.system_percent as u64),
        ];
        self.core.iter().map(|(resource, &limit)| (resource.name(), limit as u64)).chain(own)
    }

    pub fn limit(&self, resource: Resource) -> usize {
        self.core[&resource]
    }

    /// That of a VM with so many bytes of memory.
    pub fn allowance(&self, memory: u64) -> Allowance {
        let whole = (memory / 100).saturating_mul(self.memory_percent.into());
        let whole = usize::try_from(whole).unwrap_or(usize::MAX);
        // Whoever raises a budget above its default has chosen a bound for it.
        let is_raised = self.descriptor_bytes > DESCRIPTOR_BYTES;
        let sixteenth = if is_raised { usize::MAX / 16 } else { whole / 16 };
        Allowance { core: whole / 2, links: 7 * sixteenth, parked: sixteenth }
    }

    /// More bytes than the snapshot of a VM with these budgets can have.
    pub fn largest_snapshot(&self) -> u64 {
        // What involves other VMs can fill each budget a second time.
        let bytes_for_each = |resource: Resource| match resource {
            Resource::Processes => 32 << 10,
            Resource::Threads => 2 << 10,
            Resource::Buffers | Resource::Calls => 512,
            Resource::StagedBytes => 2,
            _ => 128,
        };
        let of_core =
            Resource::all().map(|it| (self.limit(it) as u64).saturating_mul(bytes_for_each(it)));
        of_core.fold(4 * u64::from(self.descriptor_bytes) + (16 << 20), u64::saturating_add)
    }

    pub(super) fn apply(&self, config: VmConfig) -> VmConfig {
        self.core.iter().fold(config.parts(self.parts), |config, (&resource, &limit)| {
            config.limit(resource, limit)
        })
    }

    /// These, with the changes that a table makes.
    pub(super) fn with(&self, table: &file::BudgetsTable) -> Result<Self, Mistake> {
        let mut budgets = self.clone();
        for (key, value) in table {
            let name = key.get_ref().as_str();
            let limit = |range: RangeInclusive<u32>| limit(name, value, range);
            let percent = || limit(1..=100).map(|percent| percent as usize);
            match (name, Resource::all().find(|resource| resource.name() == name)) {
                ("request_bytes", _) => budgets.request_bytes = limit(8 << 10..=64 << 20)?,
                ("private_devices", _) => budgets.private_devices = limit(0..=65536)?,
                ("descriptors", _) => budgets.descriptors = limit(1..=65536)?,
                ("descriptor_bytes", _) => budgets.descriptor_bytes = limit(512 << 10..=u32::MAX)?,
                ("memory_percent", _) => budgets.memory_percent = limit(1..=100_000)?,
                ("first_app_uid", _) => budgets.parts.first_app_uid = limit(1..=u32::MAX)?,
                ("all_apps_percent", _) => budgets.parts.all_apps_percent = percent()?,
                ("app_percent", _) => budgets.parts.app_percent = percent()?,
                ("system_percent", _) => budgets.parts.system_percent = percent()?,
                (_, Some(resource)) => {
                    let most = if resource == Resource::MappingPercent { 100 } else { u32::MAX };
                    budgets.core.insert(resource, limit(1..=most)? as usize);
                }
                (_, None) => {
                    let known = self.limits().map(|(name, _)| name).join(", ");
                    return Err(Mistake::at(key, format!("the budgets are {known}")));
                }
            }
        }
        Ok(budgets)
    }
}

fn limit(
    name: &str,
    value: &Spanned<NumberOrText>,
    range: RangeInclusive<u32>,
) -> Result<u32, Mistake> {
    let is_size = Budgets::counts_bytes(name);
    let mistake = |problem: String| Mistake::at(value, problem);
    let number = match value.get_ref() {
        NumberOrText::Number(number) => u32::try_from(*number).ok(),
        NumberOrText::Text(text) if is_size => {
            let problem = || mistake(format!("{text:?} is no size; write one such as \"4 MiB\""));
            u32::try_from(size::parse(text).ok_or_else(problem)?).ok()
        }
        NumberOrText::Text(_) => return Err(mistake("it must be a number, with no quotes".into())),
    };
    let show = |limit: u32| {
        if is_size && limit > 1 { size::show(limit.into()) } else { limit.to_string() }
    };
    number.filter(|number| range.contains(number)).ok_or_else(|| {
        mistake(format!("it must be from {} to {}", show(*range.start()), show(*range.end())))
    })
}
