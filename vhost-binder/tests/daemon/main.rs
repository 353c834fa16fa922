// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Tests of the real daemon, through the user-space client.

mod agents;
mod apps;
mod attaching;
mod budgets;
mod calls;
mod command_line;
mod config;
mod config_warnings;
mod control;
mod costs;
mod crashes;
mod descriptors;
mod dirty_log;
mod fake_manager;
mod fences;
mod fixture;
mod layers;
mod lifecycle;
mod lost_memory;
mod manual;
mod misuse;
mod peers;
mod policy;
mod reconfiguring;
mod reload;
mod rogue;
mod saved_states;
mod sharing;
mod shortages;
mod snapshots;
mod sockets;
mod vmms;
mod window_rogues;
mod window_setup;
mod windows;
