// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The dispatcher's [records](mod@binder_core::records).

use std::collections::BTreeMap;

use binder_core::{ContextId, Tally, User};

use super::mailbox::Mail;
use super::private_devices::PrivateDevices;

binder_core::records! {
    struct Mail {
        read: Option<Vec<u8>>,
        news: bool,
        #[serde(skip)]
        readable: bool,
    }

    struct PrivateDevices { contexts: BTreeMap<u32, (ContextId, User)>, tally: Tally }
}
