// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Where other threads leave the effects for a binder process that runs inside the daemon.

use std::time::Duration;

use binder_abi::Return;
use binder_core::{Effect, Effects};
use parking_lot::{Condvar, Mutex};

#[derive(Default)]
struct Mail {
    read: Option<Vec<Return>>,
    news: bool,
}

#[derive(Default)]
pub struct Mailbox {
    mail: Mutex<Mail>,
    arrived: Condvar,
}

impl Mailbox {
    pub fn post(&self, effect: &Effect, effects: &Effects) {
        match effect {
            Effect::Read(result) => {
                self.mail.lock().read =
                    Some(Return::decode_all(effects.returns(result)).unwrap_or_default())
            }
            Effect::Revised | Effect::Pollable(_) => self.mail.lock().news = true,
            _ => return,
        }
        self.arrived.notify_one();
    }

    fn take<T>(
        &self,
        timeout: Option<Duration>,
        take: impl Fn(&mut Mail) -> Option<T>,
    ) -> Option<T> {
        let (mut mail, mut taken) = (self.mail.lock(), None);
        let is_missing = |mail: &mut Mail| {
            taken = take(mail);
            taken.is_none()
        };
        match timeout {
            Some(timeout) => _ = self.arrived.wait_while_for(&mut mail, is_missing, timeout),
            None => self.arrived.wait_while(&mut mail, is_missing),
        }
        taken
    }

    /// Waits until the process may be readable, or something that it observes has happened.
    pub fn take_news(&self, timeout: Option<Duration>) {
        self.take(timeout, |mail| std::mem::take(&mut mail.news).then_some(()));
    }

    /// Waits for the returns of its read.
    pub fn take_read(&self, timeout: Option<Duration>) -> Option<Vec<Return>> {
        self.take(timeout, |mail| mail.read.take())
    }
}
