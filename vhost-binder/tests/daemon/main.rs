// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Tests of the real daemon, through the user-space client.

mod calls;
mod command_line;
mod fixture;
mod lifecycle;
mod misuse;
