// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The threads that wait for calls and notices. Each open device has one that is idle.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use binder_abi::Command;

use crate::log::{fatal, warn};
use crate::open::Open;
use crate::talk::{Event, Talk};
use crate::{Bridge, Error, PORTER, Result};

/// One more than these ends.
const MOST_IDLE: usize = 4;

pub fn spawn(work: impl FnOnce() + Send + 'static) -> Result<()> {
    // A chain has as many calls on one stack as a quota allows.
    let spawned = std::thread::Builder::new().stack_size(4 << 20).spawn(work);
    spawned.map(drop).map_err(|error| Error::System("start a thread", error))
}

/// A worker is sending a call on, which can take any time.
pub struct Busy(Arc<Open>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.idle.fetch_add(1, Relaxed);
    }
}

impl Bridge {
    pub(crate) fn add_worker(&'static self, open: &Arc<Open>) -> Result<()> {
        open.idle.fetch_add(1, Relaxed);
        let open = Arc::clone(open);
        spawn(move || match self.work(&mut Talk::new(&open)) {
            Ok(()) | Err(Error::Closed) => {}
            Err(error) => fatal(format_args!("{}: {error}", self.name)),
        })
    }

    /// Without an idle worker, a call that the bridge makes to itself would wait for ever.
    pub(crate) fn get_busy(&'static self, open: &Arc<Open>) -> Busy {
        if open.idle.fetch_sub(1, Relaxed) == 1
            && let Err(error) = self.add_worker(open)
        {
            fatal(format_args!("{}: {error}", self.name));
        }
        Busy(Arc::clone(open))
    }

    fn work(&'static self, talk: &mut Talk) -> Result<()> {
        talk.queue(Command::EnterLooper);
        loop {
            match talk.next()? {
                Event::Call(call) => {
                    self.serve(call, talk, crate::chains::Role::Idle)?;
                    let leave = |idle: usize| (idle > MOST_IDLE).then(|| idle - 1);
                    if talk.open.idle.fetch_update(Relaxed, Relaxed, leave).is_ok() {
                        return Ok(());
                    }
                }
                Event::Count(count) => self.count(count),
                Event::Died(PORTER) => self.porter.forget_manager()?,
                Event::Died(proxy) => self.bury(proxy),
                Event::Sent | Event::Reply(_) | Event::Failure(_) => {
                    warn(format_args!("{}: {}", self.name, crate::talk::OUT_OF_TURN));
                }
            }
        }
    }
}
