// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Sends a call on, and its reply back.

use std::sync::Arc;

use binder_abi::{Handle, TransactionData, TransactionFlags};

use crate::chains::Role;
use crate::log::warn;
use crate::open::Open;
use crate::porter::own_object;
use crate::quota::{CALLS, Charge, FILES, Payer};
use crate::table::{Link, Party, Passage, Pin};
use crate::talk::{Event, Received, Talk};
use crate::{Bridge, DOOR, Error, PORTER, Result, lock, serial};

/// A call that is to be sent on. Its buffer stays until that is over, so that its sender is held
/// back as it would be by the real receiver.
pub struct Job {
    pub call: Received,
    /// `None` stands for the local service manager.
    link: Option<Arc<Link>>,
    pub payer: Payer,
    _files: Option<Charge>,
}

fn charge_files(received: &Received, payer: Payer) -> Result<Option<Charge>> {
    let count = received.file_count();
    (count > 0).then(|| FILES.charge(payer, count)).transpose()
}

/// What is sent on of a header. The host has the app pay for it. All calls have the same sender on
/// the far side, so one that replaces its like could replace another process's.
fn header_for(received: &Received, payer: Payer) -> TransactionData {
    TransactionData {
        code: received.header.code,
        flags: received.header.flags.difference(TransactionFlags::UPDATE_TXN),
        sender_euid: payer.local_app().unwrap_or(0),
        ..TransactionData::default()
    }
}

impl Bridge {
    /// Deals with any call. Fails only if `talk` cannot be used any more.
    pub(crate) fn serve(
        &'static self,
        call: Received,
        talk: &mut Talk,
        role: Role<'_>,
    ) -> Result<()> {
        match call.header.target {
            DOOR => return self.answer_knock(call, talk, role),
            PORTER if self.porter.keeps(&call) => return self.porter.serve(talk, call),
            _ => {}
        }
        let (is_oneway, is_outermost) = (call.is_oneway(), matches!(role, Role::Idle));
        let (payer, code) = (Payer::of(&call), call.header.code);
        let done = self.accept(call, payer).and_then(|job| {
            if is_oneway {
                self.serve_oneway(job, talk);
                return Ok(());
            }
            let _charge = CALLS.charge(payer, 1)?;
            let _busy = is_outermost.then(|| self.get_busy(&talk.open));
            let (job, reply) = self.send_in_chain(job, talk, role);
            self.reply(job, reply?, talk)
        });
        let Err(error) = done else { return Ok(()) };
        if error.is_news() {
            self.report(payer, code, if is_oneway { "is lost" } else { "has failed" }, &error);
        }
        match error {
            _ if is_oneway => Ok(()),
            Error::Dead if is_outermost => talk.answer_dead(),
            // libbinder gives this to the program as it does a dead reply.
            Error::Dead => talk.answer_status(libc::EPIPE),
            _ => talk.answer_failed(),
        }
    }

    pub(crate) fn report(&self, payer: Payer, code: u32, fate: &str, error: &Error) {
        let name = &self.name;
        warn(format_args!("{name}: a call from {payer} with code {code} {fate}: {error}"));
    }

    fn accept(&self, call: Received, payer: Payer) -> Result<Job> {
        let link = match call.header.target {
            PORTER => None,
            proxy => Some(lock(&self.links).get(&proxy).cloned().ok_or(Error::Dead)?),
        };
        Ok(Job { _files: charge_files(&call, payer)?, call, link, payer })
    }

    /// The device that has the handle to a call's target.
    pub(crate) fn back_of<'a>(&'a self, job: &'a Job) -> &'a Arc<Open> {
        job.link.as_ref().map_or(&self.porter.opens[!job.call.open.side], |link| &link.back.open)
    }

    /// Turns a message's objects into what `to` knows.
    fn translate(
        &'static self,
        received: &mut Received,
        to: &Arc<Open>,
        payer: Payer,
        party: Option<Party>,
    ) -> Result<Vec<Pin>> {
        let mut pins = Vec::new();
        if received.contents.objects.is_empty() {
            return Ok(pins);
        }
        let pid = Some(received.header.sender_pid).filter(|&pid| pid != 0).map(Party::Process);
        let party = Payer::of(received).local_app().map(Party::App).or(pid).or(party);
        let party = party.unwrap_or_else(|| Party::Unknown(serial()));
        let way = Passage { from: &received.open, to, party, payer };
        for nth in 0..received.contents.objects.len() {
            let pin = self.pass(received.contents.objects[nth].1, &way)?;
            received.contents.replace(nth, pin.object);
            pins.push(pin);
        }
        Ok(pins)
    }

    /// Queues a call on `far`. The result must last until the call's outcome is read.
    pub(crate) fn post(&'static self, job: &mut Job, far: &mut Talk) -> Result<Vec<Pin>> {
        if job.link.is_none() {
            self.porter.meet_manager().and_then(|()| self.make_ferries())?;
        }
        let mut pins = self.translate(&mut job.call, &far.open, job.payer, None)?;
        let target = match &job.link {
            None => Handle::MANAGER,
            Some(link) if Arc::ptr_eq(&link.back.open, &far.open) => link.original.handle,
            Some(link) => {
                let (from, to) = (&job.call.open, &far.open);
                let way = Passage { from, to, party: link.party, payer: job.payer };
                let pin = self.pass(own_object(job.call.header.target), &way)?;
                let handle = pin.object.handle().ok_or(crate::talk::MALFORMED)?;
                pins.push(pin);
                handle
            }
        };
        far.post(Some(target), header_for(&job.call, job.payer), &mut job.call.contents);
        Ok(pins)
    }

    /// Sends a call on, and serves those that come back to this thread until it has the reply.
    pub(crate) fn send(
        &'static self,
        job: &mut Job,
        near: &mut Talk,
        far: &mut Talk,
    ) -> Result<Received> {
        let _pins = self.post(job, far)?;
        let _waiting = self.chains.wait_on(&far.open);
        if job.call.file_count() > 0 {
            // The receiver may wait for an end that comes only when the last descriptor is closed.
            far.flush()?;
            job.call.close_files();
        }
        let reply = far.await_reply(|far, event| match event {
            Event::Call(nested) => self.serve(nested, far, Role::Owner(near)),
            Event::Count(count) => {
                self.count(count);
                Ok(())
            }
            _ => Ok(()),
        });
        far.flush().and(reply)
    }

    /// Fails only if the reply has not been written.
    fn reply(&'static self, job: Job, mut reply: Received, talk: &mut Talk) -> Result<()> {
        let payer = Payer::of_reply(job.payer, Payer::of(&reply));
        let _files = charge_files(&reply, payer)?;
        let party = job.link.as_ref().map(|link| link.party);
        let _pins = self.translate(&mut reply, &talk.open, payer, party)?;
        talk.free(job.call);
        talk.post(None, header_for(&reply, payer), &mut reply.contents);
        // If the driver refuses it, the caller is told.
        let _ = talk.await_sent(|count| self.count(count)).and_then(|()| talk.flush());
        Ok(())
    }
}
