// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Tests that boot guests. The programs that they run there are in `tests/guests/programs`.

mod aosp;
mod apps;
mod beside;
mod binderfs;
mod bridge;
mod builds;
mod calls;
mod costs;
mod descriptors;
mod differential;
mod events;
mod firmware;
mod fixture;
mod hals;
mod hidl;
mod inspection;
mod logs;
mod managed_host;
mod memory;
mod module;
mod outages;
mod platforms;
mod priorities;
mod releases;
mod reloads;
mod security;
mod sharing;
mod snapshots;
mod test_bed;
mod windows;
