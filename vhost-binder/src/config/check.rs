// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! From the file's values to a configuration that makes sense.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use binder_core::VmConfig;
use toml::Spanned;
use virtio_binder_protocol::window::{LARGEST, MOST_WINDOWS, SMALLEST};

use super::budgets::Budgets;
use super::file::{self, File, NumberOrText, Text};
use super::flag::{Socket, check_group, check_name, is_word};
use super::hidl::Instance;
use super::text::Mistake;
use super::{
    Config, ContextPolicy, HIDL_DEVICE, LONGEST_POLL, STANDARD_DEVICES, ShareName, SharePolicy,
    VmPolicy, WindowPolicy, size,
};
use crate::socket::{Group, LONGEST_PATH};

type Result<T> = std::result::Result<T, Mistake>;

/// The names of a VM's devices have to fit in one event.
const DEVICE_NAME_BYTES: usize = 900;
/// Android's `system`. Its service manager takes no registration from an app's uid or above.
const BROKER_UID: u32 = 1000;

/// Unless the condition holds, returns a mistake at the value, with this formatted text.
macro_rules! require {
    ($holds:expr, $value:expr, $($problem:tt)+) => {
        if !$holds {
            return Err(Mistake::at($value, format_args!($($problem)+)));
        }
    };
}

fn within<T: Copy + Display + PartialOrd>(
    value: &Spanned<T>,
    range: RangeInclusive<T>,
) -> Result<T> {
    let (least, most) = (range.start(), range.end());
    require!(range.contains(value.get_ref()), value, "it must be from {least} to {most}");
    Ok(*value.get_ref())
}

fn word<'a>(text: &'a Text, signs: &str, longest: usize) -> Result<&'a str> {
    let holds = is_word(text.get_ref(), signs, longest);
    require!(holds, text, "it must have 1 to {longest} letters, digits and {signs:?}");
    Ok(text.get_ref())
}

fn device(name: &Text) -> Result<String> {
    let text = word(name, "-_", 64)?;
    require!(
        !["binder-control", "features"].contains(&text),
        name,
        "binderfs has a file of that name"
    );
    let lower = text.to_ascii_lowercase();
    require!(
        lower == text || !STANDARD_DEVICES.contains(&&*lower),
        name,
        "write {lower} in lower case"
    );
    Ok(text.into())
}

fn security_context(text: &Text) -> Result<&str> {
    word(text, ":_.,-", 1024)
}

fn check_service_names(here: &Text, there: &Text, device: &str) -> Result<()> {
    let [own, renamed] = [here, there].map(|name| Instance::parse(name.get_ref()));
    if device != HIDL_DEVICE {
        require!(own.is_none(), here, "a HIDL service needs device = \"hwbinder\"");
        // What Android's service managers allow.
        return [here, there].into_iter().try_for_each(|name| word(name, "_-./", 127).map(drop));
    }
    let form = "on hwbinder, write it like android.hardware.light@2.0::ILight/default";
    require!(own.is_some(), here, "{form}");
    require!(renamed.is_some(), there, "{form}");
    let [own, renamed] = [own, renamed].map(|name| name.map(|name| name.interface.whole));
    require!(own == renamed, there, "only the instance, after the slash, can be renamed");
    Ok(())
}

/// A HIDL service is registered under all its versions.
fn without_version(service: &str) -> String {
    match (service.split_once('@'), service.split_once("::")) {
        (Some((package, _)), Some((_, rest))) => format!("{package}::{rest}"),
        _ => service.into(),
    }
}

fn path(text: &Text, directory: &Path) -> Result<PathBuf> {
    require!(!text.get_ref().is_empty() && !text.get_ref().contains('\0'), text, "this is no path");
    let path = directory.join(text.get_ref());
    require!(
        path.as_os_str().len() <= LONGEST_PATH,
        text,
        "{} is longer than a socket's {LONGEST_PATH} bytes",
        path.display()
    );
    Ok(path)
}

fn foreign_uid(uid: &file::Number) -> Result<NonZeroU32> {
    NonZeroU32::new(within(uid, 0..=u32::MAX - 1)?)
        .ok_or_else(|| Mistake::at(uid, "no caller from another VM may appear as root"))
}

fn group(value: Option<&Spanned<NumberOrText>>) -> Result<Option<Group>> {
    let Some(value) = value else { return Ok(None) };
    let checked = match value.get_ref() {
        NumberOrText::Number(number) => check_group(&number.to_string()),
        NumberOrText::Text(name) => check_group(name),
    };
    checked.map(Some).map_err(|error| Mistake::at(value, error))
}

fn window_size(value: &Spanned<NumberOrText>) -> Result<u64> {
    let bytes = match value.get_ref() {
        NumberOrText::Number(number) => u64::try_from(*number).unwrap_or(0),
        NumberOrText::Text(text) => size::parse(text).ok_or_else(|| {
            Mistake::at(value, format!("{text:?} is no size; write one such as \"256 MiB\""))
        })?,
    };
    let [least, most] = [SMALLEST, LARGEST].map(size::show);
    require!(
        bytes.is_power_of_two() && (SMALLEST..=LARGEST).contains(&bytes),
        value,
        "it must be a power of two from {least:?} to {most:?}"
    );
    Ok(bytes)
}

struct Checker<'a> {
    file: &'a File,
    directory: &'a Path,
    config: Config,
    /// The index of each VM by its name.
    vms: BTreeMap<&'a str, usize>,
    /// By a VM's index and a device: the context that lists that VM.
    members: BTreeMap<(usize, String), usize>,
    /// By device: the first context on it.
    devices: BTreeMap<String, usize>,
    /// What shares register: the manager, its device and the service.
    registered: BTreeSet<(ManagerId, String, String)>,
}

/// Which service manager a VM has on a device.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ManagerId {
    OfContext(usize),
    OfVm(usize),
}

pub fn check(file: &File, directory: &Path) -> Result<Config> {
    let mut config = Config {
        budgets: Budgets::default().with(&file.budgets)?,
        group: group(file.socket_group.as_ref())?,
        refuses_unlisted: file.refuse_unlisted_vms.unwrap_or(!file.vm.is_empty()),
        listed: file.vm.iter().map(|vm| vm.name.get_ref().clone()).collect(),
        ..Config::default()
    };
    if let Some(poll) = &file.poll_us {
        config.poll = Duration::from_micros(within(poll, 0..=LONGEST_POLL)?.into());
    }
    config.control = file.control.as_ref().map(|text| path(text, directory)).transpose()?;
    if !file.context.is_empty() {
        config.contexts.clear();
    }
    let mut broker = VmConfig::new("(broker)").security_context("u:r:vhost_binder:s0");
    if let Some(context) = &file.broker.security_context {
        broker = broker.security_context(security_context(context)?);
    }
    let uid = file.broker.uid.clone().unwrap_or_else(|| Spanned::new(0..0, BROKER_UID));
    broker = broker.map_uids(0..=0, foreign_uid(&uid)?);

    let (vms, members, registered) = Default::default();
    let devices = config.contexts.iter().map(|context| context.device.clone()).zip(0..).collect();
    let mut checker = Checker { file, directory, config, vms, members, devices, registered };
    file.vm.iter().try_for_each(|vm| checker.add_vm(vm))?;
    checker.separate_security_contexts();
    file.window.iter().try_for_each(|window| checker.add_window(window))?;
    if let Some(text) = &file.control {
        checker.config.check_control().map_err(|error| Mistake::at(text, error))?;
    }
    file.context.iter().try_for_each(|context| checker.add_context(context))?;
    checker.check_device_names()?;
    file.share.iter().try_for_each(|share| checker.add_share(share, &broker))?;
    Ok(checker.config)
}

impl<'a> Checker<'a> {
    fn declared(&self, name: &Text) -> Result<String> {
        let listed = self.config.listed.get(name.get_ref()).cloned();
        listed.ok_or_else(|| Mistake::at(name, self.config.not_listed(name.get_ref())))
    }

    fn names(&self, names: &[Text]) -> Result<BTreeSet<String>> {
        names.iter().map(|name| self.declared(name)).collect()
    }

    /// A VM's index and its policy, once all VMs have been added.
    fn vm(&self, name: &Text) -> Result<(usize, &VmPolicy)> {
        let index = self.vms[&*self.declared(name)?];
        Ok((index, &self.config.vms[index]))
    }

    /// Fails if the VM has no such device.
    fn manager(&self, name: &Text, device: &str) -> Result<ManagerId> {
        let (index, vm) = self.vm(name)?;
        let context = self.members.get(&(index, device.into())).or(self.devices.get(device));
        if let Some(&context) = context.filter(|&&it| self.config.contexts[it].includes(vm)) {
            return Ok(ManagerId::OfContext(context));
        }
        let exists = STANDARD_DEVICES.contains(&device) || vm.own_manager.contains(device);
        require!(exists, name, "that VM has no device {device}");
        Ok(ManagerId::OfVm(index))
    }

    /// `a-b` and `a_b` would get one context by default, so there the hyphens stay.
    fn separate_security_contexts(&mut self) {
        let mut users: BTreeMap<String, usize> = BTreeMap::new();
        let is_default = |index: usize| self.file.vm[index].security_context.is_none();
        for (_, vm) in self.config.vms.iter().enumerate().filter(|(index, _)| is_default(*index)) {
            *users.entry(vm.security_context.clone()).or_default() += 1;
        }
        for (index, vm) in self.config.vms.iter_mut().enumerate() {
            if is_default(index) && users[&vm.security_context] > 1 {
                vm.security_context = format!("u:r:vm_{}:s0", vm.name);
            }
        }
    }

    fn add_vm(&mut self, vm: &'a file::VmTable) -> Result<()> {
        let name = check_name(vm.name.get_ref()).map_err(|error| Mistake::at(&vm.name, error))?;
        require!(
            self.vms.insert(vm.name.get_ref(), self.config.vms.len()).is_none(),
            &vm.name,
            "two VMs are named {name}"
        );
        let mut policy = VmPolicy::new(&name, &self.config.budgets.with(&vm.budgets)?);
        if let Some(text) = &vm.socket {
            let path = path(text, self.directory)?;
            if let Some(user) = self.config.claim(&path, format!("VM {name}")) {
                return Err(Mistake::at(text, format_args!("{user} has that socket too")));
            }
            policy.socket = Some(Socket::Path(path));
        }
        policy.group = group(vm.socket_group.as_ref())?;
        policy.passes_descriptors = vm.pass_descriptors.unwrap_or(true);
        self.identity(vm, &mut policy)?;
        policy.own_manager = vm.own_manager.iter().map(device).collect::<Result<_>>()?;
        if let Some(level) = &vm.android_api {
            policy.android_api = within(level, binder_service_manager::API_LEVELS)?;
        }
        self.config.vms.push(policy);
        Ok(())
    }

    fn identity(&self, vm: &file::VmTable, policy: &mut VmPolicy) -> Result<()> {
        policy.may_call = vm.may_call.as_deref().map(|names| self.names(names)).transpose()?;
        if let Some(context) = &vm.security_context {
            policy.security_context = security_context(context)?.into();
        }
        if let Some(nice) = &vm.best_nice {
            policy.best_nice = within(nice, -20..=19)?;
        }
        if let Some(priority) = &vm.best_rt_priority {
            policy.best_rt_priority = within(priority, 0..=99)?.try_into().unwrap_or(0);
        }
        let mut ends: BTreeMap<u32, u32> = BTreeMap::new();
        for range in &vm.uid_map {
            let (first, there) = (within(&range.from, 0..=u32::MAX - 1)?, foreign_uid(&range.to)?);
            let count = range
                .count
                .as_ref()
                .map_or(Ok(1), |count| within(count, 1..=u32::MAX - first.max(there.get())))?;
            let own = first..=first + (count - 1);
            let is_apart = ends.range(..=own.end()).next_back().is_none_or(|(_, &end)| end < first);
            ends.insert(first, *own.end());
            require!(is_apart, &range.from, "this range overlaps an earlier one");
            policy.uid_map.push((own, there));
        }
        Ok(())
    }

    fn add_window(&mut self, window: &file::WindowTable) -> Result<()> {
        let [one, other] = &window.vms.get_ref()[..] else {
            return Err(Mistake::at(&window.vms, "it must name exactly two VMs"));
        };
        let mut vms = [self.declared(one)?, self.declared(other)?];
        require!(one != other, other, "a window is between two different VMs");
        self.add_peer(one, other.get_ref())?;
        self.add_peer(other, one.get_ref())?;
        vms.sort();
        for name in &window.trusted {
            require!(vms.contains(&self.declared(name)?), name, "that VM is not in this window");
        }
        let trusted = vms.each_ref().map(|vm| window.trusted.iter().any(|it| it.get_ref() == vm));
        let size = window.size.as_ref().map_or(Ok(SMALLEST), window_size)?;
        self.config.windows.push(WindowPolicy { vms, size, trusted });
        Ok(())
    }

    /// Checks one VM's end of a window.
    fn add_peer(&mut self, name: &Text, peer: &str) -> Result<()> {
        let vm = self.vm(name)?.1;
        let (passes, socket) = (vm.passes_descriptors, vm.socket.clone());
        require!(passes, name, "{name} has pass_descriptors = false, so it could share no memory");
        let peers = self.config.peers.entry(name.get_ref().clone()).or_default();
        require!(peers.insert(peer.into()), name, "{name} and {peer} already have a window");
        require!(
            peers.len() <= MOST_WINDOWS,
            name,
            "{name} can have at most {MOST_WINDOWS} windows"
        );
        let Some(Socket::Path(socket)) = socket else { return Ok(()) };
        let claimed = self.config.claim_window(name.get_ref(), &socket, peer);
        claimed.map_err(|error| Mistake::at(name, error))
    }

    fn add_context(&mut self, context: &file::ContextTable) -> Result<()> {
        let vms = context.vms.as_deref().map(|names| self.names(names)).transpose()?;
        let manager = context.manager.as_ref().map(|name| name.get_ref().clone());
        let policy = ContextPolicy { device: device(&context.device)?, vms, manager };
        let index = self.config.contexts.len();
        let first = *self.devices.entry(policy.device.clone()).or_insert(index);
        require!(
            first == index || (policy.vms.is_some() && self.config.contexts[first].vms.is_some()),
            &context.device,
            "two contexts on one device must each list their vms"
        );
        for name in context.vms.iter().flatten() {
            let ((member, vm), device) = (self.vm(name)?, &policy.device);
            require!(policy.includes(vm), name, "{name} has {device} in own_manager");
            let is_new = *self.members.entry((member, device.clone())).or_insert(index) == index;
            require!(is_new, name, "{name} is already in a context on {device}");
        }
        if let Some(name) = &context.manager {
            require!(policy.includes(self.vm(name)?.1), name, "that VM is not in this context");
        }
        self.config.contexts.push(policy);
        Ok(())
    }

    fn check_device_names(&self) -> Result<()> {
        let listed = self.file.context.iter().map(|context| &context.device);
        let mut names = BTreeSet::new();
        for name in listed.chain(self.file.vm.iter().flat_map(|vm| &vm.own_manager)) {
            names.insert(name.get_ref());
            let bytes: usize = names.iter().map(|name| name.len() + 1).sum();
            require!(
                bytes <= DEVICE_NAME_BYTES,
                name,
                "the devices' names exceed {DEVICE_NAME_BYTES} bytes"
            );
        }
        Ok(())
    }

    fn add_share(&mut self, share: &file::ShareTable, broker: &VmConfig) -> Result<()> {
        let device = share.device.as_ref().map_or(Ok("binder".into()), device)?;
        let renamed = share.name_there.as_ref().unwrap_or(&share.service);
        check_service_names(&share.service, renamed, &device)?;
        let (service, name_there) = (share.service.get_ref(), renamed.get_ref().clone());
        let (from, source) = (share.from.get_ref(), self.manager(&share.from, &device)?);
        require!(!share.to.get_ref().is_empty(), &share.to, "it names no VM");

        for target in share.to.get_ref() {
            let (to, there) = (target.get_ref(), self.manager(target, &device)?);
            require!(to != from, target, "the service comes from that VM");
            require!(
                there != source,
                target,
                "{from} and {to} have the same manager; give one own_manager = [{device:?}]"
            );
            require!(
                self.vm(target)?.1.can_call(from),
                target,
                "{to} could not call it; add {from:?} to its may_call"
            );
            let is_new =
                self.registered.insert((there, device.clone(), without_version(&name_there)));
            require!(
                is_new,
                target,
                "the manager of {to} already gets a service named {name_there}"
            );
            let name = ShareName {
                device: device.clone(),
                service: service.clone(),
                from: from.clone(),
                to: to.clone(),
                name_there: name_there.clone(),
            };
            let (broker, starts_service) = (broker.clone(), share.start);
            self.config.shares.push(SharePolicy { name, broker, starts_service });
        }
        Ok(())
    }
}
