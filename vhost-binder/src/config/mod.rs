// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The checked configuration, from the file and the command line. `docs/configuration.md` has the keys.

mod check;
mod file;
pub mod flag;
mod text;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use binder_core::{Resource, VmConfig};

use flag::{Socket, VmFlag};

/// The devices that every VM has, shared or not.
pub const STANDARD_DEVICES: [&str; 3] = ["binder", "hwbinder", "vndbinder"];
pub const LONGEST_POLL: u32 = 10_000;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("{}: {source}", path.display())]
    Unreadable { path: PathBuf, source: std::io::Error },
    #[error("{}:{line}: {problem}", path.display())]
    Mistake { path: PathBuf, line: usize, problem: String },
    #[error("two VMs are named {0}")]
    SameName(String),
    #[error("two VMs have the socket {0}")]
    SameSocket(Socket),
}

#[derive(Clone, Debug)]
pub struct Budgets {
    core: BTreeMap<Resource, usize>,
    pub request_bytes: u32,
    pub private_devices: u32,
}

impl Default for Budgets {
    fn default() -> Self {
        // A request has room for a full mapping's worth of the smallest buffer objects.
        Self { core: BTreeMap::new(), request_bytes: 4 << 20, private_devices: 1024 }
    }
}

#[derive(Clone, Debug)]
pub struct VmPolicy {
    pub name: String,
    /// Without one, the VM waits for `vm add`.
    pub socket: Option<Socket>,
    identity: VmConfig,
    pub budgets: Budgets,
    own_manager: Vec<String>,
    pub android_api: u32,
}

impl VmPolicy {
    fn new(name: &str, budgets: &Budgets) -> Self {
        Self {
            name: name.into(),
            socket: None,
            identity: VmConfig::new(name),
            budgets: budgets.clone(),
            own_manager: Vec::new(),
            android_api: *binder_service_manager::API_LEVELS.end(),
        }
    }

    pub fn core(&self) -> VmConfig {
        self.budgets.core.iter().fold(self.identity.clone(), |config, (&resource, &limit)| {
            config.limit(resource, limit)
        })
    }
}

/// A context that VMs share.
#[derive(Clone, Debug)]
pub struct ContextPolicy {
    pub device: String,
    /// `None` stands for all.
    vms: Option<Vec<String>>,
    pub manager: Option<String>,
}

impl ContextPolicy {
    fn includes(&self, vm: &VmPolicy) -> bool {
        !vm.own_manager.contains(&self.device)
            && self.vms.as_ref().is_none_or(|vms| vms.contains(&vm.name))
    }
}

/// One service, from one VM to one other.
#[derive(Clone, Debug)]
pub struct SharePolicy {
    pub device: String,
    pub service: String,
    pub from: String,
    pub to: String,
    pub name_there: String,
    /// Who the managers see asking.
    pub broker: VmConfig,
}

#[derive(Debug)]
pub struct Config {
    pub poll: Duration,
    pub control: Option<PathBuf>,
    budgets: Budgets,
    pub vms: Vec<VmPolicy>,
    pub contexts: Vec<ContextPolicy>,
    pub shares: Vec<SharePolicy>,
}

impl Default for Config {
    fn default() -> Self {
        let shared =
            |device: &str| ContextPolicy { device: device.into(), vms: None, manager: None };
        Self {
            poll: Duration::from_micros(300),
            control: None,
            budgets: Budgets::default(),
            vms: Vec::new(),
            contexts: STANDARD_DEVICES.map(shared).into(),
            shares: Vec::new(),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let bytes = std::fs::read(path)
            .map_err(|source| ConfigError::Unreadable { path: path.into(), source })?;
        Self::parse(&bytes, path)
    }

    pub fn parse(bytes: &[u8], path: &Path) -> Result<Self, ConfigError> {
        let mistake = |(line, problem): (usize, String)| ConfigError::Mistake {
            path: path.into(),
            line,
            problem,
        };
        let text = text::decode(bytes).map_err(mistake)?;
        let directory = path.parent().unwrap_or(path);
        file::parse(&text)
            .and_then(|file| check::check(file, directory))
            .map_err(|found| mistake(found.locate(&text)))
    }

    /// Adds a VM from the command line. The file may have its policy, but not its socket.
    pub fn add(&mut self, VmFlag { name, socket }: VmFlag) -> Result<(), ConfigError> {
        let policy = self.policy(&name);
        if policy.socket.is_some() {
            return Err(ConfigError::SameName(name));
        }
        if self.vms.iter().any(|vm| vm.socket.as_ref() == Some(&socket)) {
            return Err(ConfigError::SameSocket(socket));
        }
        self.vms.retain(|vm| vm.name != name);
        self.vms.push(VmPolicy { socket: Some(socket), ..policy });
        Ok(())
    }

    /// That of the VM with this name, or else the default.
    pub fn policy(&self, name: &str) -> VmPolicy {
        self.vms
            .iter()
            .find(|vm| vm.name == name)
            .cloned()
            .unwrap_or_else(|| VmPolicy::new(name, &self.budgets))
    }

    /// The index of the shared context behind one of a VM's devices.
    fn context_of(&self, vm: &VmPolicy, device: &str) -> Option<usize> {
        self.contexts.iter().position(|context| context.device == device && context.includes(vm))
    }

    /// A VM's devices, each with the index of its context unless that is private.
    pub fn devices(&self, vm: &VmPolicy) -> Vec<(String, Option<usize>)> {
        let shared = self
            .contexts
            .iter()
            .filter(|context| context.includes(vm))
            .map(|context| &context.device);
        let further = shared
            .chain(&vm.own_manager)
            .map(String::as_str)
            .filter(|name| !STANDARD_DEVICES.contains(name));
        STANDARD_DEVICES
            .into_iter()
            .chain(further)
            .map(|name| (name.into(), self.context_of(vm, name)))
            .collect()
    }
}
