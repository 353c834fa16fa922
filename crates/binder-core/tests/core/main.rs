// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Tests of the core alone. Its agreement with Linux is tested in guests.

mod boundary;
mod bridge;
mod foresight;
mod random;
mod snapshots;
mod world;
