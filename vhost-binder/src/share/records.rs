// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The [records](mod@binder_core::records) of a share.

use binder_abi::{FlatObject, Handle};
use binder_core::{ProcessId, ThreadId, VmId};
use binder_service_manager::{Service, Stability};

use super::Held;
use super::broker::BrokerState;
use crate::config::ShareName;
use crate::dispatcher::Mail;

binder_core::records! {
    struct Held {
        #[serde(getter = "service")]
        service: Option<(Handle, FlatObject, Option<Stability>)>,
        registered: Option<Handle>,
    } => |it| Held { service: it.service.map(restore_service), registered: it.registered };

    struct ShareName {
        device: String,
        service: String,
        from: String,
        to: String,
        name_there: String,
    }

    struct Mail {
        read: Option<Vec<u8>>,
        news: bool,
        #[serde(skip)]
        readable: bool,
    }

    struct BrokerState {
        vm: VmId,
        process: ProcessId,
        thread: ThreadId,
        watched: Option<(Handle, bool)>,
        is_calling: bool,
    }
}

fn service(held: &Held) -> Option<(Handle, FlatObject, Option<Stability>)> {
    held.service.map(|(handle, service)| (handle, service.object, service.stability))
}

fn restore_service(
    (handle, object, stability): (Handle, FlatObject, Option<Stability>),
) -> (Handle, Service) {
    let mut service = Service::from(object);
    service.stability = stability;
    (handle, service)
}
