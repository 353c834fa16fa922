// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Which requests are held for their [app's turn](crate::pacing::AppTurns), and how they get it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use binder_abi::{Command, Errno};
use virtio_binder_protocol::{self as wire, Request};

use super::Session;
use super::parking::Parked;
use crate::codec::Body;
use crate::memory::GuestMemoryMmap;

/// A reply in a request up to this size is cheap, unless it has extents.
const SMALL: usize = 2 << 10;

/// Whether a request is for a log, or has a call or a reply that is not small.
fn can_be_costly(op: u32, mut body: Body<'_>) -> Result<bool, Errno> {
    if op != wire::OP_WRITE_READ {
        return Ok(op == wire::OP_LOG);
    }
    let fixed: wire::WriteRead = body.take()?;
    let mut commands = body.padded_bytes(fixed.write_size)?;
    while let Ok((command, rest)) = Command::decode(commands) {
        match command {
            Command::Transaction(_) | Command::TransactionSg(_) => return Ok(true),
            Command::Reply(_) | Command::ReplySg(_) => return is_large(body),
            _ => commands = rest,
        }
    }
    Ok(false)
}

fn is_large(mut segments: Body<'_>) -> Result<bool, Errno> {
    let mut is_large = segments.0.len() > SMALL;
    while !is_large && !segments.0.is_empty() {
        let wire::Segment { length, extent_count } = segments.take()?;
        is_large = extent_count > 0;
        segments.padded_bytes(if is_large { 0 } else { length })?;
    }
    Ok(is_large)
}

impl Session {
    /// Makes the app rest whose request has just been served, if it was an app's.
    pub fn rest(&mut self, time: impl FnOnce() -> Duration) {
        if self.last_user.is_app() {
            self.app_turns.app(self.last_user).rests_until = Instant::now() + time();
        }
    }

    /// Returns whether the request has been held. `others_wait` looks at the request queue.
    ///
    /// Held requests count against `descriptor_bytes`. If the app's part of that is spent, the
    /// request fails with `ENOMEM` where it would have had to wait behind the app's own.
    pub(super) fn hold_if_need_be(
        &mut self,
        request: Request,
        body: &[u8],
        others_wait: impl FnOnce() -> bool,
    ) -> Result<bool, Errno> {
        let user = self.last_user;
        // The driver does not wait for a request with no tag, so the thread's next could overtake it.
        if !user.is_app() || request.tag == 0 {
            return Ok(false);
        }
        let is_taken = self.app_turns.is_taken(user);
        if !(is_taken || others_wait()) || !can_be_costly(request.op, Body(body))? {
            return Ok(false);
        }
        match self.room_to_park(user, body) {
            Ok(()) => self.hold(Parked::new(request, body, 0, user, "".into())),
            Err(_) if self.app_turns.apps.iter().all(|app| app.user != user) => return Ok(false),
            Err(spent) => {
                self.port.vm.warn(format_args!("a request cannot wait for its turn: {spent}"));
                return Err(Errno::ENOMEM);
            }
        }
        Ok(true)
    }

    pub(super) fn hold(&mut self, held: Parked) {
        self.parking.bytes.add(held.user, held.cost());
        self.app_turns.app(held.user).held.push_back(held);
    }

    /// Serves one held request, if one is due. Returns whether it has.
    pub fn give_turn(
        &mut self,
        others_wait: impl FnOnce() -> bool,
        memory: &GuestMemoryMmap,
    ) -> bool {
        if self.app_turns.apps.is_empty() || self.suspended.is_some() {
            return false;
        }
        let start = Instant::now();
        if self.app_turns.yields_until.is_some_and(|end| start < end) && others_wait() {
            return false;
        }
        let Some(held) = self.app_turns.take_next(start) else { return false };
        self.parking.bytes.remove(held.user, held.cost());
        self.last_user = held.user;
        self.dispatch(held.request, &held.body, memory);
        if held.interrupted {
            self.interrupt(held.request.process, held.request.thread);
        }
        self.app_turns.yields_until = Some(start + 2 * start.elapsed());
        true
    }

    /// When the next held request is due, if there is one.
    pub fn next_turn(&self) -> Option<Instant> {
        let waiting = self.app_turns.apps.iter().filter(|app| !app.held.is_empty());
        waiting.map(|app| app.rests_until).min().filter(|_| self.suspended.is_none())
    }

    /// Whether the thread's payload has yet to be copied.
    pub(super) fn is_held(&self, Request { process, thread, .. }: Request) -> bool {
        self.app_turns.held().any(|it| (it.request.process, it.request.thread) == (process, thread))
    }

    /// Answers the held requests of a process that is closing.
    pub(super) fn abandon_held(&mut self, process: u32) {
        let mut abandoned = VecDeque::new();
        for app in &mut self.app_turns.apps {
            let mut own;
            (own, app.held) = app.held.drain(..).partition(|it| it.request.process == process);
            abandoned.append(&mut own);
        }
        for held in abandoned {
            self.parking.bytes.remove(held.user, held.cost());
            self.fail_parked(&held.request, &held.body, Errno::EBADF);
        }
    }
}
