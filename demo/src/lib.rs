// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The interfaces in `aidl`, as rsbinder generates them.

#![allow(missing_docs, clippy::all, clippy::pedantic, reason = "generated")]

include!(concat!(env!("OUT_DIR"), "/demo.rs"));
