// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The checked configuration, from the file and the command line. `docs/configuration.md` has the keys.

mod budgets;
mod check;
mod doubts;
mod explain;
mod file;
pub mod flag;
pub mod hidl;
mod paths;
mod screen;
pub mod size;
mod text;
mod typos;

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use binder_core::VmConfig;
use smart_default::SmartDefault;

use crate::socket::{self, Group, LONGEST_PATH};
pub use budgets::{Allowance, Budgets};
pub use explain::Explanation;
use flag::{Socket, VmFlag};

/// The devices that every VM has, shared or not.
pub const STANDARD_DEVICES: [&str; 3] = ["binder", "hwbinder", "vndbinder"];
const HIDL_DEVICE: &str = "hwbinder";
pub const LONGEST_POLL: u32 = 10_000;
/// This is room for more VMs than a host can run.
const LARGEST_FILE: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("{}: {source}", path.display())]
    Unreadable { path: PathBuf, source: std::io::Error },
    #[error("{}: a configuration can have at most {}; is this the right file?", .0.display(), size::show(LARGEST_FILE))]
    TooLarge(PathBuf),
    #[error("{}:{line}: {problem}", path.display())]
    Mistake { path: PathBuf, line: usize, problem: String },
    #[error("two VMs are named {0}")]
    SameName(String),
    #[error("two VMs have the socket {0}")]
    SameSocket(Socket),
    #[error("the control socket is also the socket of {0}")]
    ControlTaken(String),
    #[error("VM {name} is refused, because {why}; list it, or set refuse_unlisted_vms = false")]
    Unlisted { name: String, why: String },
    #[error("services could not tell VM {0} from {1} by its security context; name it otherwise")]
    Confusable(String, String),
    #[error(
        "{}, the socket for a window of VM {vm}, is longer than a socket's {LONGEST_PATH} bytes; move that VM's socket to a shorter path", path.display()
    )]
    WindowTooLong { vm: String, path: PathBuf },
    #[error("{}, the socket for a window of VM {vm}, is also the socket of {user}", path.display())]
    WindowTaken { vm: String, path: PathBuf, user: String },
}

#[derive(Clone, Debug, Default)]
pub struct VmPolicy {
    pub name: String,
    /// Without one, the VM waits for `vm add`.
    pub socket: Option<Socket>,
    group: Option<Group>,
    /// `None` stands for all.
    may_call: Option<BTreeSet<String>>,
    pub passes_descriptors: bool,
    security_context: String,
    /// Ranges of its own uids, each with the first that they show as in other VMs.
    uid_map: Vec<(RangeInclusive<u32>, NonZeroU32)>,
    best_nice: i32,
    best_rt_priority: u8,
    pub budgets: Budgets,
    own_manager: BTreeSet<String>,
    pub android_api: u32,
}

impl VmPolicy {
    fn new(name: &str, budgets: &Budgets) -> Self {
        Self {
            name: name.into(),
            passes_descriptors: true,
            security_context: VmConfig::default_security_context(name),
            budgets: budgets.clone(),
            android_api: *binder_service_manager::API_LEVELS.end(),
            ..Self::default()
        }
    }

    fn can_call(&self, other: &str) -> bool {
        other == self.name || self.may_call.as_ref().is_none_or(|names| names.contains(other))
    }

    pub fn core(&self) -> VmConfig {
        let mut config = VmConfig::new(&self.name)
            .security_context(&self.security_context)
            .best_nice(self.best_nice)
            .best_rt_priority(self.best_rt_priority);
        if let Some(names) = &self.may_call {
            config = config.may_call(names.iter().map(String::as_str));
        }
        for (own, there) in &self.uid_map {
            config = config.map_uids(own.clone(), *there);
        }
        self.budgets.apply(config)
    }
}

/// A context that VMs share.
#[derive(Clone, Debug)]
pub struct ContextPolicy {
    pub device: String,
    /// `None` stands for all.
    vms: Option<BTreeSet<String>>,
    pub manager: Option<String>,
}

impl ContextPolicy {
    fn of_all(device: &str) -> Self {
        Self { device: device.into(), vms: None, manager: None }
    }

    fn includes(&self, vm: &VmPolicy) -> bool {
        !vm.own_manager.contains(&self.device)
            && self.vms.as_ref().is_none_or(|vms| vms.contains(&vm.name))
    }
}

/// What makes a share of a new configuration the same as one of the last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShareName {
    pub device: String,
    pub service: String,
    pub from: String,
    pub to: String,
    pub name_there: String,
}

/// One service, from one VM to one other.
#[derive(Clone, Debug)]
pub struct SharePolicy {
    pub name: ShareName,
    /// Who the managers see asking.
    pub broker: VmConfig,
    /// The source's manager is asked to start it, if it is not running.
    pub starts_service: bool,
}

impl SharePolicy {
    pub fn is_hidl(&self) -> bool {
        self.name.device == HIDL_DEVICE
    }
}

/// Memory that two VMs share.
#[derive(Clone, Debug)]
pub struct WindowPolicy {
    /// Sorted, so that their order in the file means nothing.
    pub vms: [String; 2],
    pub size: u64,
    /// Whether each VM's kernel is relied on to keep read-only memory read-only.
    pub trusted: [bool; 2],
}

/// The other VM of a window, if `vm` is one of its two.
pub fn peer_in<'a>([first, second]: &'a [String; 2], vm: &str) -> Option<&'a str> {
    (first == vm).then_some(&**second).or((second == vm).then_some(first))
}

#[derive(Debug, SmartDefault)]
pub struct Config {
    #[default(Duration::from_micros(300))]
    pub poll: Duration,
    pub control: Option<PathBuf>,
    /// For the socket of each VM that has no group of its own.
    pub group: Option<Group>,
    /// The VMs that the file has.
    listed: BTreeSet<String>,
    refuses_unlisted: bool,
    /// By canonical path.
    socket_users: BTreeMap<PathBuf, String>,
    doubts: Vec<String>,
    budgets: Budgets,
    pub vms: Vec<VmPolicy>,
    #[default(STANDARD_DEVICES.map(ContextPolicy::of_all).into())]
    pub contexts: Vec<ContextPolicy>,
    pub shares: Vec<SharePolicy>,
    pub windows: Vec<WindowPolicy>,
    /// By VM: those with which it has windows.
    peers: BTreeMap<String, BTreeSet<String>>,
}

impl Config {
    /// The bytes for [`Self::parse`].
    pub fn read(path: &Path) -> Result<Vec<u8>, ConfigError> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
            .map_err(|source| ConfigError::Unreadable { path: path.into(), source })?;
        if bytes.len() as u64 > LARGEST_FILE {
            return Err(ConfigError::TooLarge(path.into()));
        }
        Ok(bytes)
    }

    pub fn parse(bytes: &[u8], path: &Path) -> Result<Self, ConfigError> {
        let mistake = |(line, problem)| ConfigError::Mistake { path: path.into(), line, problem };
        let text = text::decode(bytes).map_err(mistake)?;
        let locate = |found: text::Mistake| mistake(found.locate(&text));
        let file = file::parse(&text).map_err(locate)?;
        let mut config = check::check(&file, path.parent().unwrap_or(path)).map_err(locate)?;
        let doubts = doubts::find(&file, &config);
        config.doubts = doubts.into_iter().map(|found| locate(found).to_string()).collect();
        Ok(config)
    }

    /// Adds a VM from the command line. The file may have its policy, but not its socket.
    pub fn add(&mut self, VmFlag { name, socket }: VmFlag) -> Result<(), ConfigError> {
        let policy = self.policy(&name);
        if policy.socket.is_some() {
            return Err(ConfigError::SameName(name));
        }
        let is_taken = match &socket {
            Socket::Path(path) => {
                self.doubts
                    .extend(paths::unexpanded(path).map(|doubt| format!("VM {name}: {doubt}")));
                self.claim(path, format!("VM {name}")).is_some()
            }
            Socket::Fd(_) => self.vms.iter().any(|vm| vm.socket.as_ref() == Some(&socket)),
        };
        if is_taken {
            return Err(ConfigError::SameSocket(socket));
        }
        if let Socket::Path(path) = &socket {
            self.peers(&name).iter().try_for_each(|peer| self.claim_window(&name, path, peer))?;
        }
        self.doubts.extend(self.admit(&name)?);
        self.require_distinct(&name, [])?;
        self.vms.retain(|vm| vm.name != name);
        self.vms.push(VmPolicy { socket: Some(socket), ..policy });
        Ok(())
    }

    /// Notes who has a socket, and returns who had it already, however that was spelled.
    fn claim(&mut self, socket: &Path, user: String) -> Option<String> {
        self.socket_users.insert(paths::canonical(socket), user)
    }

    /// Likewise for the socket that gives `vm`, whose own is `socket`, its window to `peer`.
    fn claim_window(&mut self, vm: &str, socket: &Path, peer: &str) -> Result<(), ConfigError> {
        let (vm, path) = (vm.to_string(), socket::window_path(socket, peer));
        if path.as_os_str().len() > LONGEST_PATH {
            return Err(ConfigError::WindowTooLong { vm, path });
        }
        let user = self.claim(&path, format!("the window of VM {vm} to {peer}"));
        user.map_or(Ok(()), |user| Err(ConfigError::WindowTaken { vm, path, user }))
    }

    /// The VMs with which one has windows, sorted.
    pub fn peers(&self, vm: &str) -> BTreeSet<String> {
        self.peers.get(vm).cloned().unwrap_or_default()
    }

    /// Fails if a VM has the control socket.
    pub fn check_control(&self) -> Result<(), ConfigError> {
        let user =
            self.control.as_ref().and_then(|path| self.socket_users.get(&paths::canonical(path)));
        user.map_or(Ok(()), |user| Err(ConfigError::ControlTaken(user.clone())))
    }

    /// Decides whether a VM of this name may be served, and returns the warning that it earns.
    pub fn admit(&self, name: &str) -> Result<Option<String>, ConfigError> {
        if self.listed.contains(name) {
            return Ok(None);
        }
        let why = self.not_listed(name);
        if self.refuses_unlisted {
            return Err(ConfigError::Unlisted { name: name.into(), why });
        }
        Ok((!self.listed.is_empty())
            .then(|| format!("VM {name}: {why}, so it has the defaults and may call every VM")))
    }

    /// Fails if a VM that the file does not list would get the security context of another. `added`
    /// are those that `vm add` has made.
    pub fn require_distinct<'a>(
        &'a self,
        name: &str,
        added: impl IntoIterator<Item = &'a VmPolicy>,
    ) -> Result<(), ConfigError> {
        let context = VmConfig::default_security_context(name);
        let mut others = self.vms.iter().chain(added).filter(|_| !self.listed.contains(name));
        let twin = others.find(|vm| vm.name != name && vm.security_context == context);
        twin.map_or(Ok(()), |twin| Err(ConfigError::Confusable(name.into(), twin.name.clone())))
    }

    fn not_listed(&self, name: &str) -> String {
        let nearest = typos::nearest(name, self.listed.iter().map(String::as_str));
        let hint =
            nearest.map_or(String::new(), |nearest| format!(" (the nearest is {nearest:?})"));
        format!("no [[vm]] is named {name:?}{hint}")
    }

    /// What cannot work on this host, or is surely unmeant.
    pub fn warnings(&self) -> Vec<String> {
        let groups = self.vms.iter().filter_map(|vm| vm.group.as_ref()).chain(&self.group);
        let unknown: BTreeSet<String> =
            groups.filter_map(|group| Some(group.id().err()?.to_string())).collect();
        let mut first_users: BTreeMap<&str, &str> = BTreeMap::new();
        let shared = self.vms.iter().find_map(|vm| {
            let (name, group) = (&vm.name, self.socket_group(vm)?);
            let other = first_users.insert(&group.0, name)?;
            Some(format!(
                "the group {group} may open the sockets of both {other} and {name}, so the VMM of \
                 either can pose as the other; give each VM a socket_group of its own"
            ))
        });
        self.doubts.iter().cloned().chain(unknown).chain(shared).collect()
    }

    /// The group that may open a VM's socket.
    pub fn socket_group<'a>(&'a self, vm: &'a VmPolicy) -> Option<&'a Group> {
        vm.group.as_ref().or(self.group.as_ref())
    }

    /// That of the VM with this name, or else the default.
    pub fn policy(&self, name: &str) -> VmPolicy {
        let listed = self.vms.iter().find(|vm| vm.name == name);
        listed.cloned().unwrap_or_else(|| VmPolicy::new(name, &self.budgets))
    }

    /// The index of the shared context behind one of a VM's devices.
    fn context_of(&self, vm: &VmPolicy, device: &str) -> Option<usize> {
        self.contexts.iter().position(|context| context.device == device && context.includes(vm))
    }

    /// A VM's devices, each with the index of its context unless that is private.
    pub fn devices(&self, vm: &VmPolicy) -> Vec<(String, Option<usize>)> {
        let shared = self.contexts.iter().filter(|it| it.includes(vm)).map(|it| &it.device);
        let further = shared.chain(&vm.own_manager).map(String::as_str);
        let further = further.filter(|name| !STANDARD_DEVICES.contains(name));
        let names = STANDARD_DEVICES.into_iter().chain(further);
        names.map(|name| (name.into(), self.context_of(vm, name))).collect()
    }
}
