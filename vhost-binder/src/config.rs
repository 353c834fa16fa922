// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The command line, and the checked configuration that it becomes.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::Parser;

/// The binder devices that every VM gets, and shares with the others.
pub const SHARED_DEVICES: [&str; 3] = ["binder", "hwbinder", "vndbinder"];

/// Carries Android's binder between virtual machines, as a vhost-user back end.
///
/// All VMs share the contexts binder, hwbinder and vndbinder. The daemon stays in the foreground
/// and logs to standard error. RUST_LOG=debug adds the reason for each failed call.
#[derive(Debug, Parser)]
#[command(version)]
pub struct Args {
    /// A VM, and the socket to create for its VMM. Repeat it for each VM.
    #[arg(long = "vm", value_name = "name=NAME,socket=PATH", required = true)]
    vms: Vec<VmSpec>,
    /// The longest that a busy VM's worker polls for its next request while a core is spare.
    /// 0 turns polling off.
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 300, value_parser = clap::value_parser!(u32).range(..=10_000))]
    poll_us: u32,
}

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum ConfigError {
    #[error("expected key=value, found {0:?}")]
    NotAPair(String),
    #[error("unknown key {0:?}: the keys are name and socket")]
    UnknownKey(String),
    #[error("{0} is given twice")]
    RepeatedKey(String),
    #[error("{0}= is missing or empty")]
    MissingKey(&'static str),
    #[error("a name has at most 64 letters, digits, '-' and '_'")]
    BadName,
    #[error("two VMs are named {0}")]
    SameName(String),
    #[error("two VMs have the socket {}", .0.display())]
    SameSocket(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VmSpec {
    pub name: String,
    pub socket: PathBuf,
}

impl FromStr for VmSpec {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let (mut name, mut socket) = (None, None);
        for pair in text.split(',') {
            let (key, value) =
                pair.split_once('=').ok_or_else(|| ConfigError::NotAPair(pair.into()))?;
            let slot = match key {
                "name" => &mut name,
                "socket" => &mut socket,
                _ => return Err(ConfigError::UnknownKey(key.into())),
            };
            if slot.replace(value).is_some() {
                return Err(ConfigError::RepeatedKey(key.into()));
            }
        }
        let name = name.filter(|name| !name.is_empty()).ok_or(ConfigError::MissingKey("name"))?;
        let socket =
            socket.filter(|path| !path.is_empty()).ok_or(ConfigError::MissingKey("socket"))?;
        // The name goes into log lines and into a security context.
        if name.len() > 64
            || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            return Err(ConfigError::BadName);
        }
        Ok(Self { name: name.into(), socket: socket.into() })
    }
}

#[derive(Debug)]
pub struct Config {
    pub vms: Vec<VmSpec>,
    pub poll: Duration,
}

impl TryFrom<Args> for Config {
    type Error = ConfigError;

    fn try_from(Args { vms, poll_us }: Args) -> Result<Self, ConfigError> {
        for (index, vm) in vms.iter().enumerate() {
            if vms[..index].iter().any(|earlier| earlier.name == vm.name) {
                return Err(ConfigError::SameName(vm.name.clone()));
            }
            if vms[..index].iter().any(|earlier| earlier.socket == vm.socket) {
                return Err(ConfigError::SameSocket(vm.socket.clone()));
            }
        }
        Ok(Self { vms, poll: Duration::from_micros(poll_us.into()) })
    }
}
