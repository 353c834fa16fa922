// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The command line's grammar and help.

use std::ffi::OsString;
use std::os::fd::RawFd;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::attach;
use crate::config::LONGEST_POLL;
use crate::config::flag::{VmFlag, check_group, check_name};
use crate::socket::Group;

const EXAMPLES: &str = "\
Examples:
  vhost-binder --vm name=a,socket=a.sock --vm name=b,socket=b.sock
  vhost-binder attach-args --vmm qemu --memory 2G a
  vhost-binder stacks";

/// Carries Android's binder between virtual machines, as a vhost-user back end.
///
/// With no subcommand this is the daemon. It stays in the foreground and logs to standard error.
/// RUST_LOG=debug adds the reason for each failed call. Unless --config says otherwise, all VMs
/// share the devices binder, hwbinder and vndbinder.
#[derive(Debug, Parser)]
#[command(name = "vhost-binder", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(flatten)]
    pub daemon: DaemonArgs,
    /// Read VMs, policy and shared services from this TOML file
    #[arg(long, value_name = "FILE", global = true)]
    pub config: Option<PathBuf>,
    /// The control socket [default: vhost-binder/control.sock in /run, or in XDG_RUNTIME_DIR]
    #[arg(
        long,
        value_name = "PATH",
        env = "VHOST_BINDER_CONTROL",
        hide_env_values = true,
        global = true
    )]
    pub control: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Debug, Default, PartialEq, Args)]
pub struct DaemonArgs {
    /// A VM, and the socket to create for its VMM, or fd=FD. Repeat it for each VM
    #[arg(long = "vm", value_name = "name=NAME,socket=PATH")]
    pub vms: Vec<VmFlag>,
    /// A socket to create, for a VM named vm0, vm1 and so on
    #[arg(long, value_name = "PATH")]
    pub socket_path: Vec<PathBuf>,
    /// An inherited listening socket, for a VM named likewise
    #[arg(long, value_name = "FD")]
    pub fd: Vec<RawFd>,
    /// Let this group, given by name or number, open the VMs' sockets too
    #[arg(long, value_name = "GROUP", value_parser = check_group)]
    pub socket_group: Option<Group>,
    /// The longest that a busy VM's worker polls while a core is spare; 0 for never [default: 300]
    #[arg(long, value_name = "MICROSECONDS", value_parser = clap::value_parser!(u32).range(..=i64::from(LONGEST_POLL)))]
    pub poll_us: Option<u32>,
    /// Keep privileges and run without the seccomp filter
    #[arg(long)]
    pub no_sandbox: bool,
    /// Check the configuration, print what it means and what looks wrong, and exit
    #[arg(long)]
    pub check: bool,
    /// Describe this back end in JSON, and exit
    #[arg(long)]
    pub print_capabilities: bool,
    /// Be the serving process of the supervisor on standard input
    #[arg(long, hide = true)]
    pub supervised: bool,
}

#[derive(Debug, Args)]
pub struct Form {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Print the arguments, or the XML for libvirt, that attach a VMM to one VM's socket and windows
    AttachArgs(AttachArgs),
    /// Start cloud-hypervisor or crosvm with one VM's windows on the descriptors from 200 up
    WithWindows(WithWindowsArgs),
    /// Show VMs, managers, processes, traffic, budgets and shared services
    Status(Form),
    /// Show every chain of calls in flight, and point out deadlocks and used-up thread pools
    Stacks(Form),
    /// Show who holds handles to whom, for Graphviz
    Graph(Form),
    /// Show calls and failures as they happen
    Trace(TraceArgs),
    /// Print counters in Prometheus's text format
    Metrics(Form),
    /// Add a VM to the running daemon, or remove one
    #[command(subcommand)]
    Vm(VmCommand),
    /// Have the daemon read its configuration again, and hand over to the program now at its path
    Reload(Form),
    /// Print the man page
    Man,
    /// Print completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, Args)]
#[command(group = clap::ArgGroup::new("which").required(true))]
pub struct AttachArgs {
    /// The VM. Its socket is looked up in --config, or else asked of the daemon
    #[arg(value_parser = check_name, group = "which")]
    pub name: Option<String>,
    /// The same as NAME
    #[arg(long, value_name = "NAME", value_parser = check_name, group = "which")]
    pub vm: Option<String>,
    #[command(flatten)]
    pub options: attach::Options,
}

#[derive(Debug, Args)]
#[command(group = clap::ArgGroup::new("which").required(true))]
pub struct WithWindowsArgs {
    /// The VM. Its socket is looked up in --config, or else asked of the daemon
    #[arg(value_parser = check_name, group = "which")]
    pub name: Option<String>,
    /// The VM's socket, for a user who can reach neither of those
    #[arg(long, value_name = "PATH", group = "which")]
    pub socket: Option<PathBuf>,
    /// The VMM and its arguments
    #[arg(last = true, required = true, value_name = "PROGRAM")]
    pub command: Vec<OsString>,
}

#[derive(Debug, Args)]
pub struct TraceArgs {
    /// Only what this VM sends or receives
    #[arg(long, value_name = "NAME")]
    pub vm: Option<String>,
    /// Only what a process with this name or pid sends or receives
    #[arg(long, value_name = "NAME|PID")]
    pub process: Option<String>,
    /// Write a file that Perfetto opens
    #[arg(long, value_name = "FILE", conflicts_with = "json")]
    pub perfetto: Option<PathBuf>,
    /// Stop after this long, and not at Ctrl-C
    #[arg(long, value_name = "SECONDS")]
    pub duration: Option<u32>,
    #[command(flatten)]
    pub form: Form,
}

#[derive(Debug, Subcommand)]
pub enum VmCommand {
    /// Listen for one more VM. It gets the policy that the daemon's file has for its name
    Add {
        /// The VM
        #[arg(value_parser = check_name)]
        name: String,
        /// The socket to create for its VMM
        #[arg(long, value_name = "PATH")]
        socket: PathBuf,
        /// Let this group open it too [default: the daemon's group for this VM]
        #[arg(long, value_name = "GROUP", value_parser = check_group)]
        socket_group: Option<Group>,
    },
    /// Drop a VM and its socket. Its processes die
    Remove {
        /// The VM
        name: String,
    },
}
