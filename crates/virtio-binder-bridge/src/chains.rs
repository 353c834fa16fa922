// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Keeps a chain of nested calls on the threads that wait in it.
//!
//! A driver knows a chain only within one open device. So the worker that sends a chain's first call
//! on is its *owner*, and sends all later ones, through the same two devices. A later call may come
//! to a worker of another device, though. That one then *knocks* at the door of each device where an
//! owner waits. The driver gives a knock to the owner if it is in the same chain, and otherwise to a
//! worker, which does nothing.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use binder_abi::TransactionFlags;
use binder_abi::bridge::Alias;
use binder_service_manager::{Call, Parcel};
use zerocopy::{FromBytes, IntoBytes};

use crate::calls::Job;
use crate::open::{Open, Reference};
use crate::talk::{Event, Received, Talk};
use crate::{Bridge, BySide, Error, Result, Side, lock, serial};

/// What a thread was doing when a call came to it.
pub enum Role<'a> {
    Idle,
    Knocking,
    /// It waits for a reply in a chain that has this on the other side.
    Owner(&'a mut Talk),
}

/// A call that is offered to the owners, and its outcome once one has sent it on.
type Errand = Mutex<Option<(Job, Option<Result<Received>>)>>;

#[derive(Default)]
pub struct Chains {
    /// A device is in here once for each call that an owner has sent through it.
    waiting: BySide<Mutex<Vec<Arc<Open>>>>,
    /// By the serial that a knock has.
    errands: Mutex<BTreeMap<u64, Arc<Errand>>>,
}

pub struct Waiting<'a>(&'a Mutex<Vec<Arc<Open>>>, u64);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut waiting = lock(self.0);
        waiting.iter().rposition(|open| open.serial == self.1).map(|it| waiting.swap_remove(it));
    }
}

impl Chains {
    pub fn wait_on(&self, open: &Arc<Open>) -> Waiting<'_> {
        lock(&self.waiting[open.side]).push(Arc::clone(open));
        Waiting(&self.waiting[open.side], open.serial)
    }

    /// The devices where the owner of this call's chain may be waiting. Only the host says whether
    /// a call is nested at all.
    fn suspects(&self, call: &Received) -> BTreeMap<u64, Arc<Open>> {
        if call.open.side == Side::Remote && !Alias::from(call.header.cookie).flag {
            return BTreeMap::new();
        }
        let waiting = lock(&self.waiting[call.open.side]);
        let others = waiting.iter().filter(|open| open.serial != call.open.serial);
        others.map(|open| (open.serial, Arc::clone(open))).collect()
    }
}

impl Bridge {
    /// Has a call sent on by the owner of its chain, which may be this thread.
    pub(crate) fn send_in_chain(
        &'static self,
        mut job: Job,
        talk: &mut Talk,
        role: Role<'_>,
    ) -> (Job, Result<Received>) {
        let mut outcome = None;
        if let Role::Owner(far) = role {
            outcome = Some(self.send(&mut job, talk, far));
        } else if let suspects = self.chains.suspects(&job.call)
            && !suspects.is_empty()
        {
            (job, outcome) = self.offer(job, &suspects, talk);
        }
        let outcome = outcome.unwrap_or_else(|| {
            let mut far = Talk::new(self.back_of(&job));
            self.send(&mut job, talk, &mut far)
        });
        (job, outcome)
    }

    fn offer(
        &'static self,
        job: Job,
        suspects: &BTreeMap<u64, Arc<Open>>,
        talk: &mut Talk,
    ) -> (Job, Option<Result<Received>>) {
        let (ticket, errand) = (serial(), Arc::new(Mutex::new(Some((job, None)))));
        lock(&self.chains.errands).insert(ticket, Arc::clone(&errand));
        lock(&talk.open.doors).retain(|serial, _| suspects.contains_key(serial));
        for suspect in suspects.values() {
            let knocked = self.knock(suspect, ticket, talk);
            // If the suspect has been closed, this waits for an owner that is still at it.
            let Some((_, outcome @ None)) = &mut *lock(&errand) else { break };
            if let Err(error) = knocked
                && !suspect.is_closed()
            {
                *outcome = Some(Err(error));
                break;
            }
        }
        lock(&self.chains.errands).remove(&ticket);
        let taken = lock(&errand).take();
        taken.unwrap_or_else(|| unreachable!("only this thread takes its errand"))
    }

    fn door_of(&self, suspect: &Arc<Open>, open: &Arc<Open>) -> Result<Arc<Reference>> {
        if let Some(known) = lock(&open.doors).get(&suspect.serial) {
            return Ok(Arc::clone(known));
        }
        let door = Arc::new(self.door(suspect, open)?);
        lock(&open.doors).insert(suspect.serial, Arc::clone(&door));
        Ok(door)
    }

    fn knock(&'static self, suspect: &Arc<Open>, ticket: u64, talk: &mut Talk) -> Result<()> {
        let door = self.door_of(suspect, &talk.open)?;
        let message = Parcel::bytes(ticket.as_bytes()).into();
        let call = Call { target: door.handle, code: 0, message };
        let _sent = talk.post_own(call, TransactionFlags::empty())?;
        let reply = talk.await_reply(|talk, event| match event {
            Event::Call(nested) => self.serve(nested, talk, Role::Knocking),
            _ => Ok(()),
        })?;
        talk.free(reply);
        Ok(())
    }

    pub(crate) fn answer_knock(
        &'static self,
        knock: Received,
        talk: &mut Talk,
        role: Role<'_>,
    ) -> Result<()> {
        let ticket = u64::read_from_bytes(&knock.contents.message.parcel.data);
        let ticket = ticket.or(Err(Error::Invalid("a knock has no serial")))?;
        let errand = lock(&self.chains.errands).get(&ticket).cloned();
        if let (Role::Owner(far), Some(errand)) = (role, errand)
            && let Some((job, outcome @ None)) = &mut *lock(&errand)
        {
            *outcome = Some(self.send(job, talk, far));
        }
        talk.free(knock);
        talk.answer(Parcel::default(), TransactionFlags::empty())
    }
}
