// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The [records](mod@binder_core::records) of a guest's port and devices.

use std::collections::BTreeMap;
use std::sync::Arc;

use binder_core::ContextId;

use super::port::State;
use super::programs::Programs;
use super::vm::BinderDevice;

binder_core::records! {
    enum State { Running, Paused, Closed }

    struct Programs { names: BTreeMap<(i32, u32), Arc<str>>, pids: BTreeMap<u32, i32> }

    struct BinderDevice { name: String, context: ContextId, is_private: bool }
}
