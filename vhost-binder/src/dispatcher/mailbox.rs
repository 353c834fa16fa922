// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Where other threads leave the effects for a binder process that runs inside the daemon.
//!
//! Waiting takes nothing out, so all mail is in here when the state is saved.

use std::time::Duration;

use binder_core::{Effect, Effects};
use parking_lot::{Condvar, Mutex};

#[derive(Clone, Default)]
pub struct Mail {
    /// The returns of its read.
    pub read: Option<Vec<u8>>,
    /// Something that it observes or watches has happened.
    pub news: bool,
    /// It may have become readable since it last polled. After a reload it polls anew.
    pub readable: bool,
}

pub struct Mailbox {
    pub mail: Mutex<Mail>,
    arrived: Condvar,
}

impl Mailbox {
    pub fn new(mail: Mail) -> Self {
        Self { mail: Mutex::new(mail), arrived: Condvar::new() }
    }

    pub fn post(&self, effect: &Effect, effects: &Effects) {
        match effect {
            Effect::Read(result) => self.mail.lock().read = Some(effects.returns(result).into()),
            Effect::Revised => self.mail.lock().news = true,
            Effect::Pollable(_) => self.mail.lock().readable = true,
            _ => return,
        }
        self.arrived.notify_one();
    }

    pub fn wait(&self, timeout: Option<Duration>, is_there: impl Fn(&Mail) -> bool) {
        let (mail, is_missing) = (&mut self.mail.lock(), |mail: &mut Mail| !is_there(mail));
        match timeout {
            Some(timeout) => _ = self.arrived.wait_while_for(mail, is_missing, timeout),
            None => self.arrived.wait_while(mail, is_missing),
        }
    }
}
