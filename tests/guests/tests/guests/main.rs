// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Tests that boot guests. The programs that they run there are in `tests/programs`.

mod aosp;
mod apps;
mod beside;
mod binderfs;
mod calls;
mod clock;
mod costs;
mod descriptors;
mod differential;
mod events;
mod firmware;
mod fixture;
mod inspection;
mod jobs;
mod managed_host;
mod memory;
mod module;
mod outages;
mod platforms;
mod releases;
mod reloads;
mod security;
mod sharing;
