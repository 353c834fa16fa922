// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What to do about a service manager's refusal.
//!
//! Android's gives a reason in words only since Android 13, so the exception has to be enough.

use binder_service_manager::Error;

use super::broker::CallError;
use crate::config::{ShareName, SharePolicy};

const SECURITY: i32 = -1;
const ILLEGAL_ARGUMENT: i32 = -3;
/// `PERMISSION_DENIED`, which is all that Android 10's manager ever says.
const DENIED: Error = Error::Status(-1);

pub fn cure_for_asking(error: &CallError, policy: &SharePolicy, vm: &str) -> String {
    match error {
        CallError::Reply(Error::Exception(SECURITY) | DENIED, _) => {
            format!("let [broker]'s uid and security_context find it in the policy of VM {vm}")
        }
        CallError::Failed => "`vhost-binder trace` shows why".into(),
        _ if policy.is_hidl() => {
            format!("VM {vm} needs the hwservicemanager of Android 10 or later")
        }
        _ => format!("check the android_api of VM {vm}"),
    }
}

/// The cure for a manager that sees the bridge in the broker's place.
pub fn behind_bridge(error: &CallError, cure: String) -> String {
    match error {
        CallError::Failed => "the log of its bridge shows why".into(),
        _ => cure.replace("[broker]", "the bridge").replace("security_context", "domain"),
    }
}

pub fn cure_for_adding(error: &CallError, policy: &SharePolicy) -> String {
    let ShareName { to, name_there: name, .. } = &policy.name;
    let declare = format!("declare {name} in the VINTF manifest of VM {to}");
    let allow =
        format!("let [broker]'s security_context add {name} in the SELinux policy of VM {to}");
    let uid = "give [broker] a uid that may register it (on Android, one below 10000)";
    match error {
        CallError::Declined => format!("{allow}, and {declare}"),
        CallError::Reply(Error::Exception(ILLEGAL_ARGUMENT), words) => match words {
            Some(words) if !words.contains("VINTF") => "choose another name with `as`".into(),
            _ => declare,
        },
        CallError::Reply(Error::Exception(SECURITY) | DENIED, words) => match words {
            Some(words) if words.contains("SELinux") => allow,
            Some(words) if words.to_lowercase().contains("uid") => uid.into(),
            Some(_) => format!("let [broker] add {name} in the policy of VM {to}"),
            None => format!("{allow}, and {uid}"),
        },
        _ => cure_for_asking(error, policy, to),
    }
}
